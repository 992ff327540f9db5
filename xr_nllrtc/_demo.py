"""`xr-nllrtc demo`: the bundled sample, from clouds to a filled store."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image, ImageDraw, ImageFont

from xr_nllrtc._sample import load_sample

_RGB = ["B04", "B03", "B02"]
_ROWS = {"2017-08-30": "a cloud that SCL marks", "2017-06-21": "clouds and a shadow that SCL missed"}
_WITHOUT_SNOW = slice("2017-04", "2017-10")
_SIDE, _MARGIN, _LINE = 300, 6, 24  # pixels of the picture
_WHITE = 1500  # reflectance × 10,000


def run_demo(folder: Path) -> None:
    """Write `filled.zarr` and `before_after.png` in `folder`, and print the fill's error."""
    folder.mkdir(parents=True, exist_ok=True)
    store, picture = folder / "filled.zarr", folder / "before_after.png"
    sample = load_sample()
    print(
        f"Filling {sample.sizes['time']} Sentinel-2 dates. A first run compiles for about a minute.",
        flush=True,
    )
    filled = sample.chunk(time=1).nllrtc.fill_to_zarr(
        store, mask="SCL", missed_clouds="replace", progress=False
    )
    print(f"Wrote {store} ({filled.rio.crs})")

    _draw(sample, filled).save(picture)
    print(f"Wrote {picture}: two dates, before and after")

    scores = sample.sel(time=_WITHOUT_SNOW).nllrtc.validate(mask="SCL")
    print(f"Error on {int(scores.hidden.sum()):,} clear values of April to October, hidden under clouds:")
    for method, name in (("fast", "NL-LRTC"), ("linear", "interpolation in time")):
        rmse = float(scores.rmse_overall.sel(fill_method=method)) / 10_000
        print(f"  {name:22} RMSE {rmse:.4f} in reflectance, PSNR {-20 * np.log10(rmse):.1f} dB")
    print(sample.attrs["credit"])


def _draw(before: xr.Dataset, after: xr.Dataset) -> Image.Image:
    """Through Pillow, since matplotlib may not be installed."""
    width, row_height = 2 * _SIDE + 3 * _MARGIN, _SIDE + _LINE
    picture = Image.new("RGB", (width, len(_ROWS) * row_height + _LINE), "white")
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(12)
    for row, (date, subject) in enumerate(_ROWS.items()):
        panels = {f"{date}: {subject}": before, "Filled": after}
        for column, (label, cube) in enumerate(panels.items()):
            left, top = _MARGIN + column * (_SIDE + _MARGIN), row * row_height
            pen.text((left, top + _MARGIN), label, "black", font)
            picture.paste(_true_colour(cube.sel(time=date, method="nearest")), (left, top + _LINE))
    credit = before.attrs["credit"].replace("–", "-")
    pen.text((_MARGIN, len(_ROWS) * row_height + _MARGIN), credit, "grey", ImageFont.load_default(11))
    return picture


def _true_colour(image: xr.Dataset) -> Image.Image:
    shades = (
        np.clip(image[_RGB].to_dataarray("band").transpose("y", "x", "band").values / _WHITE, 0, 1) ** 0.8
    )
    small = Image.fromarray(np.rint(255 * shades).astype(np.uint8))
    return small.resize((_SIDE, _SIDE), Image.Resampling.NEAREST)
