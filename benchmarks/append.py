"""What `append=True` loses and costs: python -m benchmarks.append FOLDER [DATA]

Each period is filled with the 90 days before it and the 30 after. The costs are those of the cube of
`benchmarks.pipeline`, whose COGs stay in FOLDER.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.pipeline import Run
from benchmarks.real_clouds import filling
from benchmarks.scale import isolated, peak_bytes, warm_up
from benchmarks.tables import print_table
from benchmarks.twins import load_scenes

BEFORE, AFTER = pd.Timedelta("90D"), pd.Timedelta("30D")
_MONTH = 6  # dates


def in_quarters(cube: xr.DataArray) -> xr.DataArray:
    """The values that an append of each quarter would store."""
    times, filled = cube.indexes["time"], cube.copy()
    for quarter in times.to_period("Q").unique():
        loaded = (times >= quarter.start_time - BEFORE) & (times <= quarter.end_time + AFTER)
        stored = times.to_period("Q") == quarter
        if loaded.sum() > 1:
            filled.values[stored] = cube[loaded].nllrtc.fill().values[stored[loaded]]
    return filled


def accuracy(data: Path | None) -> None:
    methods, rows, every = (filling(), in_quarters), [], []
    for scene in load_scenes(data):
        linear = scene.psnr_by_date(filling(method="linear"))
        gains = np.array([scene.psnr_by_date(method) - linear for method in methods])
        gains = gains[:, np.isfinite(gains).all(0)]  # a pixel may be seen in none of a quarter's dates
        rows.append([scene.name, gains.shape[1], *gains.mean(1)])
        every.append(gains)
    rows.append(["**All**", np.hstack(every).shape[1], *np.hstack(every).mean(1)])
    print_table(['Gain on "linear", dB', "Dates", "One fill", "In quarters"], rows)


def write(run: Run, store: Path, first: int, stop: int) -> tuple[float, float]:
    """The CPU seconds and the peak bytes of adding some of the cube's dates to a store."""
    warm_up("uint16")
    cube = run.load()
    dates = cube.indexes["time"][first:stop]
    cube = cube.sel(time=slice(dates[0] - BEFORE, dates[-1] + AFTER))
    with dask.config.set(num_workers=1):
        start = time.process_time()
        cube.nllrtc.fill_to_zarr(store, mask="SCL", times=dates, append=True, progress=False)
    return time.process_time() - start, peak_bytes()


def cost(run: Run) -> None:
    run.write_cogs()
    with tempfile.TemporaryDirectory(dir=run.folder) as name:
        year, _ = isolated(write, run, Path(name) / "year.zarr", 0, 73)
        # The first months have less before them, so the count starts once the context is whole.
        ends = [0, *range(2 * _MONTH, 13 * _MONTH, _MONTH)]
        store = Path(name) / "months.zarr"
        months = [isolated(write, run, store, *span) for span in pairwise(ends)]
    second, tenth, mean = months[2], months[10], np.mean(months[2:], axis=0)
    rows = {
        "A month over the year, CPU time": f"{mean[0] / year:.2f}× ({mean[0]:.0f} s against {year:.0f} s)",
        "The tenth append over the second": f"{tenth[0] / second[0]:.2f}× the time, "
        f"{tenth[1] / second[1]:.2f}× the memory",
    }
    print_table([f"{run.side} × {run.side} px, {run.bands} bands", "Measured"], rows.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("data", nargs="?", type=Path, help="folder of scenes; default: the bundled sample")
    parser.add_argument("--side", type=int, default=1024)
    options = parser.parse_args()
    accuracy(options.data)
    cost(Run(options.folder.resolve() / str(options.side), options.data, options.side, 13 * _MONTH, 10))


if __name__ == "__main__":
    main()
