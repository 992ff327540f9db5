"""What empty dates cost with `times=`: python -m benchmarks.orbits [DATA]"""

from __future__ import annotations

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from benchmarks.mosaics import Mosaic
from benchmarks.scale import isolated, peak_bytes, warm_up
from benchmarks.tables import print_table, timed

ORBITS = 5
DAY = np.timedelta64(1, "D")


def on_own_days(shared: xr.DataArray) -> xr.DataArray:
    """The same pixels in five strips side by side, each imaged a day after the one before."""
    orbit = xr.DataArray(np.arange(shared.sizes["x"]) * ORBITS // shared.sizes["x"], dims="x")
    passes = [
        shared.where(orbit == day, 0).assign_coords(time=shared.time + day * DAY) for day in range(ORBITS)
    ]
    return xr.concat(passes, "time").sortby("time").assign_attrs(nodata=0)


def cloudy(mosaic: Mosaic) -> xr.DataArray:
    cube = mosaic.open()
    return cube.reflectance.clip(1).where(~cube.cloud, 0).assign_attrs(nodata=0)


def side_by_side(mosaic: Mosaic, to_store: bool) -> tuple[str, str, str]:
    shared = cloudy(mosaic).compute()
    times = shared.time.values[:-1:2] + 2 * DAY  # between the shared days

    def seconds(cube: xr.DataArray) -> float:
        if not to_store:
            return timed(lambda: cube.nllrtc.fill(times=times))[1]
        lazy = cube.chunk(time=1, y=1024, x=1024)
        with tempfile.TemporaryDirectory() as out:
            return timed(lambda: lazy.nllrtc.fill_to_zarr(out, times=times, progress=False))[1]

    cubes = shared, on_own_days(shared)
    together, apart = np.median([list(map(seconds, cubes)) for _ in range(3)], axis=0)
    return (
        f"Five orbits on their own days against shared days, {'to a store' if to_store else 'in memory'}",
        f"{apart / together:.2f}× the CPU time",
        f"{apart:.1f} and {together:.1f} s; {mosaic.rows} × {mosaic.columns} px, {mosaic.dates} passes, "
        f"{mosaic.bands} bands",
    )


def year(mosaic: Mosaic) -> tuple[str, str, str]:
    warm_up("uint16")
    start = time.process_time()
    with tempfile.TemporaryDirectory() as out, dask.config.set(num_workers=1):
        on_own_days(cloudy(mosaic)).nllrtc.fill_to_zarr(out, times="10D", progress=False)
    return (
        f"{ORBITS * mosaic.dates} dates of ten uint16 bands, a fifth of them present at any place",
        f"{peak_bytes() / 1e9:.2f} GB",
        f"the whole process, on one thread; {mosaic.rows} × {mosaic.columns} px in "
        f"{time.process_time() - start:.0f} s of CPU",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="folder of scenes; default: the bundled sample")
    parser.add_argument("--only", choices=["time", "memory"])
    parser.add_argument("--strip", type=int, default=500, help="the width of each orbit, in pixels")
    options = parser.parse_args()
    mosaic = Mosaic(options.data, 24, 4, 256, ORBITS * options.strip, chunk=1024)
    warm_up("uint16")

    def rows():
        if options.only != "memory":
            yield from (side_by_side(mosaic, to_store) for to_store in (False, True))
        if options.only != "time":
            yield isolated(year, replace(mosaic, dates=73, bands=10, rows=384, columns=2048))

    print_table(("What", "Measured", "Details"), rows())


if __name__ == "__main__":
    main()
