"""How the time of `fill()` grows with dates and area, and what the dask path and the quality layers add."""

from __future__ import annotations

import numpy as np
import xarray as xr

from benchmarks.cases import argument_parser, load_cases
from benchmarks.tables import print_table, timed


def grow(cube: xr.DataArray, **sizes: int) -> xr.DataArray:
    """Mirror a cube and its gaps out to other sizes."""
    padding = [(0, max(sizes.get(str(dim), 0) - size, 0)) for dim, size in cube.sizes.items()]
    grown = xr.DataArray(np.pad(cube.values, padding, mode="symmetric"), dims=cube.dims)
    grown = grown.isel({dim: slice(size) for dim, size in sizes.items()})
    return grown.assign_coords(time=np.arange(grown.sizes["time"]))


def seconds(cube: xr.DataArray, quality: bool = False, **options: object) -> float:
    fill = cube.nllrtc.fill_with_quality if quality else cube.nllrtc.fill
    return min(timed(lambda: fill(**options).compute())[1] for _ in range(5))


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    cube = next(load_cases(options.data, ["series"], options.seed)).cube
    base, large = grow(cube, y=256, x=256, time=12), grow(cube, y=1024, x=1024, time=12)
    base.nllrtc.fill_with_quality()  # compile outside the timings
    plain, in_memory = seconds(base), seconds(large)
    ratios = {
        "Ten times the dates": seconds(grow(base, time=120)) / plain,
        "Ten times the area": seconds(grow(base, y=512, x=1280)) / plain,
        "With source and uncertainty": seconds(base, quality=True) / plain,
    }
    for side in (1024, 512, 256):
        chunked = large.chunk(y=side, x=side, time=1)
        ratios[f"1024 px through dask in {side} px blocks, against NumPy"] = seconds(chunked) / in_memory
    print_table(["Change", "Time"], ([name, f"{ratio:.2f}×"] for name, ratio in ratios.items()))


if __name__ == "__main__":
    main()
