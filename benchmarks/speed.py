"""How the time of `fill()` grows with dates and area, and what the dask path and the quality layers add."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.cases import argument_parser, load_cases
from benchmarks.tables import print_table, timed

_PAIRS = 3


def grow(cube: xr.DataArray, **sizes: int) -> xr.DataArray:
    """Mirror a cube and its gaps out to other sizes."""
    padding = [(0, max(sizes.get(str(dim), 0) - size, 0)) for dim, size in cube.sizes.items()]
    grown = xr.DataArray(np.pad(cube.values, padding, mode="symmetric"), dims=cube.dims)
    grown = grown.isel({dim: slice(size) for dim, size in sizes.items()})
    return grown.assign_coords(time=np.arange(grown.sizes["time"]))


def ratio(changed: Callable[[], Any], plain: Callable[[], Any]) -> float:
    """The median over pairs of runs, since a machine's speed drifts."""

    def seconds(fill: Callable[[], Any]) -> float:
        return timed(lambda: fill().compute())[1]

    return float(np.median([seconds(changed) / seconds(plain) for _ in range(_PAIRS)]))


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    cube = next(load_cases(options.data, ["series"], options.seed)).cube
    small, middle, large = (grow(cube, y=side, x=side, time=12) for side in (256, 512, 1024))
    small.nllrtc.fill_with_quality()  # compile outside the timings
    changes = {
        "Ten times the dates": (grow(small, time=120).nllrtc.fill, small),
        "Ten times the area of 256 × 256 px": (grow(small, y=512, x=1280).nllrtc.fill, small),
        "Ten times the area of 512 × 512 px": (grow(middle, y=1024, x=2560).nllrtc.fill, middle),
        "With source and uncertainty": (small.nllrtc.fill_with_quality, small),
    }
    for side in (1024, 512, 256):
        chunked = large.chunk(y=side, x=side, time=1)
        changes[f"1024 px through dask in {side} px blocks, against NumPy"] = (chunked.nllrtc.fill, large)
    rows = ([name, f"{ratio(fill, plain.nllrtc.fill):.2f}×"] for name, (fill, plain) in changes.items())
    print_table(["Change", "Time"], rows)


if __name__ == "__main__":
    main()
