"""How the cost of a STAC search grows: python -m benchmarks.catalogue [--items 20000] [--method fast]

The items imitate Earth Search's Sentinel-2. Tiles of 109.8 km in three UTM zones cover 2,000 × 2,000 km, and
each is seen every five days, on the days of its own orbit. They are read on one grid of 10 m. More items mean
more dates. Every asset is a small VRT over the same few GeoTIFFs, so only the catalogue has its full size.
Each size runs in a process of its own, on one thread.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import dask
import numpy as np
import rasterio
from pyproj import Transformer

import xr_nllrtc
from benchmarks.tables import print_table

CRS, WEST, SOUTH, SIDE = "EPSG:3035", 3_700_000, 2_000_000, 2_000_000
TILE, STEP, ACROSS = 109_800, 100_000, 20
LAYERS = {"red": (10, "uint16"), "nir": (10, "uint16"), "scl": (20, "uint8")}
UNREAD = ("blue", "green", "coastal", "rededge1", "rededge2", "rededge3", "nir08", "swir16", "swir22", "aot")
VARIANTS = 3
COG = "image/tiff; application=geotiff; profile=cloud-optimized"


def write_images(folder: Path) -> None:
    """A few cloudy scenes of a ninth of a tile's side, which the VRTs stretch."""
    rng = np.random.default_rng(0)
    ground = rng.integers(500, 3000, (1220, 1220))
    for variant in range(VARIANTS):
        cloud = np.kron(rng.random((61, 61)) < 0.3, np.ones((20, 20), bool))
        band = np.where(cloud, 7000, ground + 50 * variant)
        for name, image in {"red": band // 2, "nir": band, "scl": np.where(cloud, 9, 4)}.items():
            profile = {"width": 1220, "height": 1220, "count": 1, "dtype": LAYERS[name][1], "tiled": True}
            transform = rasterio.Affine.scale(90, -90)
            with rasterio.open(folder / f"{name}{variant}.tif", "w", transform=transform, **profile) as file:
                file.write(image, 1)


def tiles(folder: Path) -> Iterator[dict[str, Any]]:
    """Each tile's column, footprint, and assets in each variant."""
    to_degrees = Transformer.from_crs(CRS, 4326, always_xy=True)
    for row, column in np.ndindex(ACROSS, ACROSS):
        lon, lat = to_degrees.transform(WEST + (column + 0.5) * STEP, SOUTH + (row + 0.5) * STEP)
        epsg = 32632 + int(np.clip((lon - 6) // 6, 0, 2))
        x, y = (
            np.round(np.array(Transformer.from_crs(4326, epsg, always_xy=True).transform(lon, lat)) / 60) * 60
        )
        left, top = x - TILE / 2, y + TILE / 2
        variants = [
            {name: asset(folder, f"{row}_{column}", name, variant, epsg, left, top) for name in LAYERS}
            for variant in range(VARIANTS)
        ]
        box = [lon - 0.7, lat - 0.5, lon + 0.7, lat + 0.5]
        yield {"name": f"{row}_{column}", "orbit": column // 2, "epsg": epsg, "bbox": box, "assets": variants}


def asset(folder: Path, tile: str, name: str, variant: int, epsg: int, left: float, top: float) -> dict:
    metres, dtype = LAYERS[name]
    side, path = TILE // metres, folder / f"{tile}_{name}{variant}.vrt"
    path.write_text(
        f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>EPSG:{epsg}</SRS>'
        f"<GeoTransform>{left},{metres},0,{top},0,{-metres}</GeoTransform>"
        f'<VRTRasterBand dataType="{"Byte" if dtype == "uint8" else "UInt16"}" band="1"><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{name}{variant}.tif</SourceFilename>'
        f'<SrcRect xOff="0" yOff="0" xSize="1220" ySize="1220"/>'
        f'<DstRect xOff="0" yOff="0" xSize="{side}" ySize="{side}"/>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )
    scaling = {} if name == "scl" else {"scale": 1e-4, "offset": 0}
    return {
        "href": str(path),
        "type": COG,
        "gsd": metres,
        "proj:shape": [side, side],
        "proj:transform": [metres, 0, left, 0, -metres, top],
        "raster:bands": [{"nodata": 0, "data_type": dtype, **scaling}],
    }


def search(places: list[dict[str, Any]], count: int) -> Iterator[dict[str, Any]]:
    for number in range(count):
        visit, tile = number // len(places), places[number % len(places)]
        when = datetime(2021, 1, 1, 10) + timedelta(days=5 * visit + tile["orbit"] % 5, seconds=number % 400)
        assets = tile["assets"][visit % VARIANTS]
        assets = {name: dict(assets.get(name, assets["red"])) for name in (*UNREAD, *LAYERS)}
        properties = {
            "datetime": f"{when.isoformat()}Z",
            "proj:epsg": tile["epsg"],
            "s2:processing_baseline": "03.01",
        }
        name = f"S2A_{tile['name']}_{when:%Y%m%d}_L2A"
        yield {
            "type": "Feature",
            "id": name,
            "bbox": tile["bbox"],
            "properties": properties,
            "assets": assets,
        }


def measure(places: list[dict[str, Any]], count: int, store: Path, method: str) -> tuple[Any, ...]:
    xr_nllrtc.load_sample().isel(time=slice(8)).nllrtc.fill("SCL", method=method)  # loads the kernel
    options: dict[str, Any] = {"mask": "scl", "times": "10D", "method": method}
    clock = [time.process_time()]
    with dask.config.set(num_workers=1):
        box = (WEST, SOUTH, WEST + SIDE, SOUTH + SIDE)
        cube = xr_nllrtc.open_cube(search(places, count), bands=list(LAYERS), crs=CRS, bbox=box)
        clock.append(time.process_time())
        cube.nllrtc.plan(**options)
        clock.append(time.process_time())
        # In the middle of a tile, and then where four overlap.
        for middle in (105_000, 100_000):
            pixel = slice(middle, middle + 1)
            filled = cube.nllrtc.fill_to_zarr(
                store, region={"y": pixel, "x": pixel}, progress=False, **options
            )
            assert filled.nir[:, middle, middle].max() > 0
            clock.append(time.process_time())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    opening, plan, first, overlap = np.diff(clock).tolist()
    return f"{count:,}", cube.sizes["time"], opening, plan, first, overlap, peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, nargs="+", default=[5_000, 10_000, 20_000])
    parser.add_argument("--method", default="fast")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_images(folder)
        places = list(tiles(folder))

        def rows() -> Iterator[tuple[Any, ...]]:
            for count in arguments.items:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    yield pool.submit(
                        measure, places, count, folder / f"{count}.zarr", arguments.method
                    ).result()

        steps = ["`open_cube`", "`plan()`", "First window", "A window under four tiles"]
        print_table(["Items", "Dates", *(f"{step}, CPU s" for step in steps), "Peak memory, GB"], rows())


if __name__ == "__main__":
    main()
