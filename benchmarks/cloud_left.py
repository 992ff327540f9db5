"""How much cloud, shadow and hole is left under real clouds, and how much good ground is given up.

Nobody knows the ground under a cloud, but it seldom leaves the range of the two clear dates on either side. A
place is *blemished* if its bluest band is well above that range, if the mean of its bands is well below, or
if it is still a gap. An observation that lies far from the mask and well inside the range is *good*, and
should come back unchanged. Smoothing in time leaves no blemish and keeps nothing, and doing nothing keeps
everything.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import ndimage

import xr_nllrtc
from benchmarks.cases import argument_parser, named_scenes
from benchmarks.tables import print_table

SCENES = [
    "s2_thurgau",
    "s2_okavango",
    "s2_italy",
    "s2_sweden_forest",
    "s2_portugal_hills",
    "s2_belgium_fields",
    "s2_flanders",
]
HEADER = ["Blemished", "Dates spoilt", "Holes", "Good kept"]
_BLUR = 2.0  # pixels, since clouds are wider than a pixel, and noise and misregistration are not
_FEWEST_GOOD = 500  # pixels, to give a share of them
_SPOILT = 0.05  # of a date's area


def reflectance(scene: xr.Dataset) -> xr.DataArray:
    """(time, band, y, x), with its clouds."""
    counts = scene.reflectance.where(scene.reflectance != scene.attrs.get("nodata", 0))
    cube = (counts.astype("f4") * np.float32(1e-4)).transpose("time", "band", "y", "x")
    return cube.reset_coords(drop=True).drop_attrs()


def filled(scene: xr.Dataset, **options: str) -> xr.DataArray:
    """The fill, with the mask as a user would pass it."""
    cube = reflectance(scene).to_dataset(name="reflectance")
    if "SCL" not in scene:
        return cube.nllrtc.fill(scene.cloud.reset_coords(drop=True) > 0, **options).reflectance
    cube["SCL"] = scene.SCL.reset_coords(drop=True).drop_attrs()
    return cube.nllrtc.fill("SCL", **options).reflectance


def blue_and_mean(images: np.ndarray) -> np.ndarray:
    """(channel, time, y, x), blurred. The first band of every scene is its bluest."""
    planes = np.stack([images[:, 0], images.mean(1)])
    seen, widths = np.isfinite(planes), (0, 0, _BLUR, _BLUR)
    sums, counts = (
        ndimage.gaussian_filter(a, widths) for a in (np.where(seen, planes, 0), seen.astype("f4"))
    )
    return np.where(seen, sums / np.maximum(counts, 1e-6), np.nan)


def ranges(planes: np.ndarray, is_clear: np.ndarray) -> Iterator[tuple[int, tuple[np.ndarray, np.ndarray]]]:
    """Each date between clear dates, with the highest blue and the lowest mean of those around it."""
    clear = np.flatnonzero(is_clear)
    for date in np.setdiff1d(np.arange(clear[0], clear[-1]), clear):
        around = planes[:, [*clear[clear < date][-2:], *clear[clear > date][:2]]]
        yield date, (np.fmax.reduce(around[0]), np.fmin.reduce(around[1]))


def outside(
    planes: np.ndarray, limits: tuple[np.ndarray, np.ndarray], brighter: float, darker: float
) -> np.ndarray:
    """Where a date is above the range by some reflectance, or below a share of its bottom."""
    return (planes[0] > limits[0] + brighter) | (planes[1] < darker * limits[1])


def score(scene: xr.Dataset, result: xr.DataArray) -> list[float]:
    """The shares that `HEADER` names."""
    given, values = reflectance(scene).values, result.values
    before, after = blue_and_mean(given), blue_and_mean(values)
    if "SCL" in scene:
        masked = xr_nllrtc.masks.from_scl(scene.SCL, [0, 1, 3, 7, 8, 9, 10], dilation=12).values
    else:
        masked = scene.cloud.values > 0
    blemished, holes, kept, good = [], [], 0, 0
    for date, limits in ranges(before, scene.clear.values):
        ground, hole = np.isfinite(limits[0]), np.isnan(values[date]).any(0)
        blemished.append((hole | outside(after[:, date], limits, 0.02, 0.7))[ground].mean())
        holes.append(hole[ground].mean())
        unsure = ndimage.binary_dilation(outside(before[:, date], limits, 0.005, 0.92), iterations=4)
        sound = ~unsure & ~masked[date] & ground & np.isfinite(given[date]).all(0)
        good += sound.sum()
        kept += (sound & (values[date] == given[date]).all(0)).sum()
    spoilt = np.array(blemished) > _SPOILT
    return [
        np.mean(blemished),
        spoilt.mean(),
        np.mean(holes),
        kept / good if good >= _FEWEST_GOOD else np.nan,
    ]


def as_cells(shares: list[float]) -> list[str]:
    return [f"{share:.{digits}%}" for share, digits in zip(shares, (2, 1, 2, 1), strict=True)]


def main() -> None:
    ours, linear = {}, []
    for name, scene in named_scenes(argument_parser(__doc__).parse_args().data, SCENES):
        ours[name] = score(scene, filled(scene, missed_clouds="replace"))
        linear.append(score(scene, filled(scene, method="linear")))
    rows = ours | {"**Mean**": np.nanmean(list(ours.values()), 0), 'Mean of "linear"': np.nanmean(linear, 0)}
    print_table(["Scene", *HEADER], ([name, *as_cells(shares)] for name, shares in rows.items()))


if __name__ == "__main__":
    main()
