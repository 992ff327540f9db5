"""`xr-nllrtc demo`: the bundled sample, from clouds to a filled store."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr

from xr_nllrtc._sample import load_sample

_RGB = ["B04", "B03", "B02"]
_DATES_SHOWN = 4
_ZOOM = 2
_BORDER = 4
_WHITE = 1500  # reflectance × 10,000


def run_demo(folder: Path) -> None:
    """Write `filled.zarr` and `before_after.png` in `folder`, and print the fill's error."""
    folder.mkdir(parents=True, exist_ok=True)
    store, picture = folder / "filled.zarr", folder / "before_after.png"
    sample = load_sample()
    print(
        f"Filling {sample.sizes['time']} Sentinel-2 dates. A first run compiles for half a minute.",
        flush=True,
    )
    filled = sample.chunk(time=1).nllrtc.fill_to_zarr(store, mask="SCL", progress=False)
    print(f"Wrote {store} ({filled.rio.crs or 'no CRS'})")

    dates = _partly_cloudy_dates(sample)
    _write_png(
        picture, _side_by_side(sample.isel(time=dates), filled.isel(time=dates)), sample.attrs["credit"]
    )
    days = ", ".join(np.datetime_as_string(sample.time.values[dates], "D"))
    print(f"Wrote {picture} (before above, after below: {days})")

    scores = sample.nllrtc.validate(mask="SCL")
    print(f"Error on {int(scores.hidden.sum()):,} clear values hidden under the sample's own cloud shapes:")
    for method, name in (("fast", "NL-LRTC"), ("linear", "interpolation in time")):
        rmse = float(scores.rmse_overall.sel(fill_method=method)) / 10_000
        print(f"  {name:22} RMSE {rmse:.4f} in reflectance, PSNR {-20 * np.log10(rmse):.1f} dB")
    print(sample.attrs["credit"])


def _partly_cloudy_dates(sample: xr.Dataset) -> np.ndarray:
    """The dates nearest to a third under cloud."""
    cloudy = sample.SCL.isin([8, 9, 10]).mean(("y", "x")).values
    return np.sort(np.argsort(np.abs(cloudy - 1 / 3))[:_DATES_SHOWN])


def _side_by_side(*cubes: xr.Dataset) -> np.ndarray:
    """True colour as (band, y, x) bytes, with a row of dates for each cube."""
    rows = []
    for cube in cubes:
        images = cube[_RGB].to_dataarray("band").transpose("time", "band", "y", "x").values
        images = np.clip(images / _WHITE, 0, 1) ** 0.8
        images = images.repeat(_ZOOM, 2).repeat(_ZOOM, 3)
        rows.append(list(np.pad(images, [(0, 0), (0, 0), *[(_BORDER, _BORDER)] * 2], constant_values=1)))
    return np.rint(255 * np.block(rows)).astype(np.uint8)


def _write_png(path: Path, image: np.ndarray, credit: str) -> None:
    """Through GDAL, which is always installed, unlike matplotlib."""
    count, height, width = image.shape
    with warnings.catch_warnings(), rasterio.Env(GDAL_PAM_ENABLED="NO"):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(
            path, "w", "PNG", width, height, count, dtype="uint8", COPYRIGHT=credit.replace("–", "-")
        ) as file:
            file.write(image)
