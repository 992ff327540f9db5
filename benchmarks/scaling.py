"""How many cores one cluster can keep busy, worked out from the costs of its scheduler and its driver.

A scheduler and a worker run on loopback, each in a process of its own. Windows are 64 px, so that filling
costs next to nothing, but their graphs are those of a real cube. The store imitates a bucket: each request
takes 75 ms, and a process has 10 connections. Costs are for each further window, beyond a run of two.

    python -m benchmarks.scaling
"""

from __future__ import annotations

import argparse
import asyncio
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import xarray as xr
from affine import Affine
from distributed import Client
from zarr.abc.store import Store
from zarr.storage import LocalStore

import xr_nllrtc  # noqa: F401

SIDE = 64
WINDOW_SECONDS = 86  # of a real window: 1024 × 1024 px, 73 dates and 10 bands
LATENCY, CONNECTIONS = 0.075, 10
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
CALL: dict[str, Any] = {"mask": "SCL", "method": "linear", "block_size": SIDE, "progress": False}


class Bucket(Store):
    """A folder that answers slowly. `waited` is the time in which this process had requests under way."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, folder: Path) -> None:
        super().__init__(read_only=False)
        self.folder, self.files, self.pool = folder, LocalStore(folder), asyncio.Semaphore(CONNECTIONS)
        self.under_way, self.since, self.waited = 0, 0.0, 0.0

    def __reduce__(self) -> Any:
        return Bucket, (self.folder,)

    def __eq__(self, other: object) -> bool:
        return getattr(other, "folder", None) == self.folder

    def with_read_only(self, read_only: bool = False) -> Store:
        return LocalStore(self.folder, read_only=read_only)

    @asynccontextmanager
    async def request(self) -> Any:
        self.since = self.since if self.under_way else time.perf_counter()
        self.under_way += 1
        try:
            async with self.pool:
                await asyncio.sleep(LATENCY)
            yield self.files
        finally:
            self.under_way -= 1
            self.waited += 0 if self.under_way else time.perf_counter() - self.since

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        async with self.request() as files:
            return await files.get(key, prototype, byte_range)

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.get(key) is not None

    async def set(self, key: str, value: Any) -> None:
        async with self.request() as files:
            await files.set(key, value)

    async def delete(self, key: str) -> None:
        async with self.request() as files:
            await files.delete(key)

    def list(self) -> Any:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> Any:
        async with self.request() as files:
            for key in [key async for key in files.list_prefix(prefix)]:
                yield key

    async def list_dir(self, prefix: str) -> Any:
        async with self.request() as files:
            for key in [key async for key in files.list_dir(prefix)]:
                yield key


def layers(bands: int) -> dict[str, tuple[int, str]]:
    return {f"B{n + 2:02}": (1000 + n, "uint16") for n in range(bands)} | {"SCL": (4, "uint8")}


def plain_cube(dates: int, bands: int, grid: tuple[int, int]) -> xr.Dataset:
    """One chunk for each date, layer and window, in a graph that does not list them."""
    chunks, variables = ((1,) * dates, (SIDE,) * grid[0], (SIDE,) * grid[1]), {}
    for name, (value, dtype) in layers(bands).items():
        read = partial(np.full, (1, SIDE, SIDE), value, dtype)
        lazy = da.map_blocks(read, chunks=chunks, meta=np.empty((0, 0, 0), dtype), dtype=dtype)
        variables[name] = (("time", "y", "x"), lazy, {"nodata": 0})
    return xr.Dataset(variables, {"time": pd.date_range("2024", periods=dates, freq="5D")})


def odc_cube(folder: Path, grid: tuple[int, int]) -> xr.Dataset:
    """A year of ten bands from local GeoTIFFs through odc-stac, whose graph lists every chunk."""
    import odc.stac
    import pystac
    import rasterio
    from odc.geo.geobox import GeoBox

    shape, transform = (SIDE * grid[0], SIDE * grid[1]), Affine(10, 0, 600_000, 0, -10, 4_200_000)
    extensions = [
        f"https://stac-extensions.github.io/{n}/v1.1.0/schema.json" for n in ("projection", "raster")
    ]
    items = [
        pystac.Item(
            str(n), None, None, datetime(2024, 1, 1) + timedelta(5 * n), {}, stac_extensions=extensions
        )
        for n in range(73)
    ]
    for name, (value, dtype) in layers(10).items():
        path = folder / f"{name}-{shape[0]}-{shape[1]}.tif"
        form = {"height": shape[0], "width": shape[1], "crs": "EPSG:32610", "transform": transform}
        with rasterio.open(path, "w", driver="GTiff", count=1, dtype=dtype, tiled=True, **form) as file:
            file.write(np.full(shape, value, dtype), 1)
        fields = {"proj:epsg": 32610, "proj:shape": list(shape), "proj:transform": list(transform)[:6]}
        fields["raster:bands"] = [{"nodata": 0, "data_type": dtype}]
        for item in items:
            item.add_asset(
                name, pystac.Asset(str(path), media_type=pystac.MediaType.COG, extra_fields=fields)
            )
    geobox = GeoBox(shape, transform, "EPSG:32610")
    return odc.stac.load(items, geobox=geobox, chunks={"time": 1, "y": SIDE, "x": SIDE})


@contextmanager
def cluster(folder: Path, threads: int) -> Iterator[psutil.Process]:
    """Gives the scheduler's process."""
    file = str(folder / "scheduler.json")
    with ExitStack() as stack:

        def start(role: str, *more: str) -> psutil.Process:
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--scheduler-file", file]
            process = subprocess.Popen([*command, *LOOPBACK, *more], stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return psutil.Process(process.pid)

        scheduler = start("scheduler", "--port", "0")
        start("worker", "--nthreads", str(threads), "--no-nanny", "--memory-limit", "0")
        stack.enter_context(Client(scheduler_file=file)).wait_for_workers(1)
        yield scheduler


def measure(
    folder: Path, threads: int, cube_of: Callable[[Any], xr.Dataset], large: tuple[int, int], side: int
) -> tuple[float, float]:
    """The seconds that a window costs the driver and the scheduler. It fills a corner of a `large` grid."""
    with cluster(folder, threads) as scheduler:
        plain_cube(2, 1, (2, 2)).nllrtc.fill_to_zarr(Bucket(folder / "warm"), **CALL)
        cube, costs = cube_of(large), []
        for rows, columns in ((1, 2), (side, side)):
            store, region = (
                Bucket(folder / f"{rows}.zarr"),
                {"y": slice(SIDE * rows), "x": slice(SIDE * columns)},
            )
            before = np.array([time.process_time(), sum(scheduler.cpu_times()[:2])])
            cube.nllrtc.fill_to_zarr(store, region=region, **CALL)
            costs.append([time.process_time() + store.waited, sum(scheduler.cpu_times()[:2])] - before)
    # A region also stages the tiles on its rim, and those count as windows.
    staged = [
        min(rows + 1, large[0]) * min(columns + 1, large[1]) for rows, columns in ((1, 2), (side, side))
    ]
    driver, scheduling = (costs[1] - costs[0]) / min(staged[1] - staged[0], side**2 - 2)
    return driver, scheduling


def main() -> None:
    cases = {
        "year": ("A year, in a graph that does not list its chunks", 8, (4, 4), 4),
        "light": ("Two dates of one band", 64, (16, 16), 16),
        "odc": ("A year through odc-stac, 16 windows", 8, (4, 4), 4),
        "odc-large": ("A year through odc-stac, 16 of 400 windows", 8, (20, 20), 4),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    print("| Source | Driver, s | Scheduler, s | Cores |\n|---|---|---|---|")
    for case in parser.parse_args().cases:
        title, threads, grid, side = cases[case]
        with tempfile.TemporaryDirectory() as name:
            sources = {"year": partial(plain_cube, 73, 10), "light": partial(plain_cube, 2, 1)}
            cube_of = sources.get(case, partial(odc_cube, Path(name)))
            driver, scheduler = measure(Path(name), threads, cube_of, grid, side)
        cores = WINDOW_SECONDS / max(driver, scheduler)
        print(f"| {title} | {driver:.3f} | {scheduler:.3f} | {cores:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
