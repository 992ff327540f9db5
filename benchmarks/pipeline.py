"""A whole run, from COGs through a STAC loader to Zarr: python -m benchmarks.pipeline FOLDER [DATA]

The first table sets the run beside its floor, which is a plain copy of the cube to Zarr plus the fill of the
same pixels in memory. The second counts reads, scratch space and requests in other settings, on a cube with
fewer dates and bands. The COGs are stored as public Sentinel-2 COGs are, and stay in FOLDER for the next run.
"""

from __future__ import annotations

import argparse
import os
import shutil
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
import odc.stac
import pandas as pd
import rasterio
import stackstac
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from benchmarks.mosaics import Mosaic
from benchmarks.scale import isolated, local_cluster, peak_bytes, warm_up, watching_size
from benchmarks.tables import print_table
from tests.stac import make_item
from tests.store.s3 import serve_bucket
from xr_nllrtc._store.request import prepare
from xr_nllrtc._store.run.forecast import forecast

BANDS = ["B02", "B03", "B04", "B08", "B05", "B06", "B07", "B8A", "B11", "B12"]
GRID = {"crs": "EPSG:32610", "transform": Affine(10, 0, 600_000, 0, -10, 4_200_000)}
CODEC = {"driver": "COG", "compress": "deflate", "predictor": 2, "blocksize": 1024, "overviews": "none"}
SCL_CLEAR, SCL_CLOUD = 4, 9
DISTINCT = (12, 4)  # dates and bands; the rest are hard links to these, under clouds of their own
THREADS = 2


@dataclass(frozen=True)
class Run:
    folder: Path
    data: Path | None
    side: int
    dates: int
    bands: int
    loader: str = "odc-stac"
    chunk: int = 1024
    where: str = "threads"

    def files(self, date: int) -> dict[str, Path]:
        return {band: self.folder / f"{date}_{band}.tif" for band in [*BANDS[: self.bands], "SCL"]}

    def write_cogs(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        mosaic = Mosaic(self.data, self.dates, self.bands, self.side, self.side, chunk=self.side).open()
        for date in range(self.dates):
            for index, (band, path) in enumerate(self.files(date).items()):
                if path.exists():
                    continue
                if band == "SCL":
                    write_cog(path, np.where(mosaic.cloud[date], SCL_CLOUD, SCL_CLEAR).astype("u1"))
                elif date < DISTINCT[0] and index < DISTINCT[1]:
                    write_cog(path, mosaic.reflectance[date, index].values.clip(1))
                else:
                    os.link(self.files(date % DISTINCT[0])[BANDS[index % DISTINCT[1]]], path)

    def load(self) -> Any:
        days = pd.date_range("2021-01-01", periods=self.dates, freq="5D")
        items = [make_item(day, self.files(date)) for date, day in enumerate(days)]
        if self.loader == "stackstac":
            integers = {"dtype": "uint16", "fill_value": np.uint16(0), "rescale": False}
            return stackstac.stack(items, chunksize=self.chunk, **integers)
        grid = GeoBox((self.side, self.side), GRID["transform"], GRID["crs"])
        return odc.stac.load(items, geobox=grid, chunks={"time": 1, "y": self.chunk, "x": self.chunk})


def write_cog(path: Path, image: np.ndarray) -> None:
    shape = {"count": 1, "height": image.shape[0], "width": image.shape[1]}
    with rasterio.open(path, "w", dtype=image.dtype, nodata=0, **shape, **GRID, **CODEC) as file:
        file.write(image, 1)


def note_read(chunk: np.ndarray, log: Path) -> np.ndarray:
    with log.open("ab") as file:
        file.write(b".")
    return chunk


def fill(run: Run) -> dict[str, Any]:
    """Fill into a store, and measure that."""
    warm_up("uint16")
    cube, log, out = run.load(), run.folder / "reads", run.folder / "out.zarr"
    layers = [cube] if isinstance(cube, xr.DataArray) else list(cube.data_vars.values())
    for layer in layers:
        layer.data = layer.data.map_blocks(note_read, log, meta=np.empty((0,) * layer.ndim, layer.dtype))
    options: dict[str, Any] = {"mask": "SCL", "nodata": 0, "progress": False}
    store, bucket = out, None
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(num_workers=THREADS))
        stack.callback(shutil.rmtree, out, ignore_errors=True)
        if "LocalCluster" in run.where:
            stack.enter_context(local_cluster(THREADS, 3e9))
        if "S3" in run.where:
            bucket = stack.enter_context(serve_bucket())
            store, options["storage_options"] = bucket.url("out.zarr"), bucket.access
            options["scratch"] = bucket.url("scratch") if "scratch" in run.where else None
            bucket.requests.clear()
        log.write_bytes(b"")
        with watching_size(out, "_nllrtc/nllrtc-scratch-*/*/*") as sizes:
            start = time.process_time()
            cube.nllrtc.fill_to_zarr(store, **options)
            seconds = time.process_time() - start
    return {
        "seconds": seconds,
        "reads": log.stat().st_size / sum(layer.data.npartitions for layer in layers),
        "peak": peak_bytes() / THREADS,
        "scratch": max(sizes),
        "requests": bucket and dict(bucket.requests),
    }


def floor(run: Run) -> tuple[float, float, Any]:
    """CPU seconds of a plain copy and of the fill in memory, scaled from a square; and the forecast."""
    warm_up("uint16")
    cube, out = run.load(), run.folder / "copy.zarr"
    with dask.config.set(num_workers=THREADS):
        expected = forecast(*prepare(cube, None, "SCL"))
        start = time.process_time()
        cube.to_zarr(out, mode="w", consolidated=False)
        copy = time.process_time() - start
        shutil.rmtree(out)
        square = cube.isel(y=slice(1024), x=slice(1024)).compute()
        start = time.process_time()
        square.nllrtc.fill(mask="SCL", memory_budget="16GB")
    return copy, (time.process_time() - start) * cube.SCL.size / square.SCL.size, expected


def cost(run: Run) -> None:
    found, (copy, in_memory, expected) = isolated(fill, run), isolated(floor, run)
    seconds = found["seconds"]
    rows = {
        "CPU time over the floor": f"{seconds / (copy + in_memory):.2f}× ({seconds:.0f} s, against "
        f"{copy:.0f} s to copy and {in_memory:.0f} s to fill)",
        "Reads of each source chunk": f"{found['reads']:.2f}",
        "Peak memory for each thread": f"{found['peak'] / 1e9:.2f} GB",
        "Peak scratch space": f"{found['scratch'] / 1e9:.2f} GB",
        "Core-hours for a tile-year": f"{seconds * (10_980 / run.side) ** 2 * 73 / run.dates / 3600:.1f}",
        "The forecast over the measured": f"{expected.core_seconds / seconds:.2f}× the CPU time, "
        f"{expected.scratch_bytes / max(found['scratch'], 1):.2f}× the scratch space",
    }
    print_table(
        (f"{run.side} × {run.side} px, {run.dates} dates, {run.bands} bands", "Measured"), rows.items()
    )


def reads(run: Run) -> None:
    runs = [replace(run, chunk=chunk) for chunk in (512, 1024, 2048)]
    runs += [replace(run, loader="stackstac"), replace(run, where="LocalCluster")]
    runs += [
        replace(run, where=where) for where in ("threads, store on S3", "threads, store and scratch on S3")
    ]

    def row(case: Run) -> tuple[object, ...]:
        found = isolated(fill, case)
        requests = ", ".join(f"{count} {kind}" for kind, count in sorted((found["requests"] or {}).items()))
        return case.loader, case.chunk, case.where, found["reads"], requests

    print_table(("Loader", "Chunk", "Run on", "Reads of each chunk", "Requests to S3"), map(row, runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("data", nargs="?", type=Path, help="folder of scenes; default: the bundled sample")
    parser.add_argument("--only", choices=["cost", "reads"])
    parser.add_argument("--side", type=int, default=2048)
    parser.add_argument("--dates", type=int, default=73)
    parser.add_argument("--bands", type=int, default=10)
    options = parser.parse_args()
    folder = options.folder.resolve() / str(options.side)
    run = Run(folder, options.data, options.side, options.dates, options.bands)
    isolated(warm_up, "uint16")  # compiling takes memory that no later process needs
    for table, case in ((cost, run), (reads, replace(run, dates=4, bands=2))):
        if options.only in (None, table.__name__):
            case.write_cogs()
            table(case)


if __name__ == "__main__":
    main()
