"""The series that the judge learns from: real clouds, made clouds, and ground that only looks like them.

Labels on real clouds are model-labelled: they come from the range of the clear dates around, as in
`cloud_left`, and the flags of those clear dates are a model's too. Labels on made clouds are exact.
"""

from __future__ import annotations

import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage

from benchmarks import cloud_left
from benchmarks.cases import gap_shape, scene_files
from benchmarks.made_clouds import clear_dates, fractal, overcast
from benchmarks.twins import as_scene

UNKNOWN, GROUND, FAINT, PLAIN = -1, 0, 1, 2
"""Labels. The last two are cloud or shadow."""

# The two Portuguese scenes are left out, since their source may forbid commercial use. So is sea temperature.
REAL_CLOUDS = [
    "s2_thurgau",
    "s2_okavango",
    "s2_italy",
    "s2_sweden_forest",
    "s2_belgium_fields",
    "s2_flanders",
    "s2_romania",
    "l7_provence_coast",
    "hls_missouri",
]
CLEAR_GROUND = [*REAL_CLOUDS, "s2_california", "s2_belgium"]
ONE_BAND = ["modis_lst_madrid", "modis_ndvi_alaska"]
SYNTHETIC = "synthetic"
_WIDEST = 320


@dataclass(frozen=True)
class Example:
    scene: str
    kind: str
    values: np.ndarray  # (time, band, y, x), NaN under the mask
    times: np.ndarray
    labels: np.ndarray  # (time, y, x)
    truth: dict[int, np.ndarray]  # the ground on some dates, or a twin of it


def examples(data: Path, seed: int, without: Collection[str] = ()) -> Iterator[Example]:
    files = scene_files(data)
    for name in [*CLEAR_GROUND, *ONE_BAND, SYNTHETIC]:
        if name in without:
            continue
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        if name == SYNTHETIC:
            yield from (_spoilt(_random_fields(rng), data, rng, cloudy=turn % 3 == 0) for turn in range(36))
        elif name in ONE_BAND:
            yield from _one_band(name, xr.load_dataset(files[name]), data, rng)
        else:
            scene = xr.load_dataset(files[name])
            if name in REAL_CLOUDS:
                yield from _real(name, scene, data, rng)
            cube = clear_dates(scene)
            for turn in range(min(cube[0, 0].size // 2500 + 20, 100)):
                ground = _some_ground(name, cube, rng, with_lake=rng.random() < 0.15)
                yield _some_bands(_spoilt(ground, data, rng, cloudy=turn % 5 < 3), rng)


def _real(name: str, scene: xr.Dataset, data: Path, rng: np.random.Generator) -> Iterator[Example]:
    """The series without the twins of its cloudy dates; and parts of it, with gaps on the clear dates."""
    labels, series = _labels_by_range(scene), [as_scene(name, scene, dilation) for dilation in (4, 0, 8)]
    for masked in series[:2]:
        numbered = masked.cube.assign_coords(number=("time", np.arange(len(labels))))
        for cube, twins in replace(masked, cube=numbered).trials():
            example = Example(name, "twins", cube.values, _days(cube), labels[cube.number.values], twins)
            yield example if masked is series[0] else _some_bands(example, rng)
    for turn in range(24):
        cube, clear = series[rng.integers(3)].cube, series[0].clear
        kept = np.flatnonzero(rng.random(len(cube)) < rng.choice([1, 0.5, 0.25]))
        kept = np.union1d(kept, rng.choice(np.flatnonzero(clear), 3, replace=False))
        length = rng.choice([6, 12, 30, 60])
        kept = kept[rng.integers(max(len(kept) - length, 0) + 1) :][:length]
        example = Example(name, "real", cube.values[kept], _days(cube)[kept], labels[kept], {})
        if turn % 4 and clear[kept].any():
            example = _spoilt(example, data, rng, cloudy=turn % 4 == 1, among=np.flatnonzero(clear[kept]))
        yield _some_bands(example, rng)


def _labels_by_range(scene: xr.Dataset) -> np.ndarray:
    planes = cloud_left.blue_and_mean(cloud_left.reflectance(scene).values)
    masked = as_scene("", scene).cube.isnull().all("band").values
    labels = np.full(planes.shape[1:], UNKNOWN, "i1")
    labels[scene.clear.values > 0] = GROUND
    for date, limits in cloud_left.ranges(planes, scene.clear.values):
        cloudy = cloud_left.outside(planes[:, date], limits, 0.016, 0.76)
        unsure = ndimage.binary_dilation(
            cloud_left.outside(planes[:, date], limits, 0.007, 0.9), iterations=3
        )
        # Haze over dark ground can lie within the range, so the scraps of a cloudy date prove nothing.
        if np.mean(cloudy | masked[date]) < 0.7:
            labels[date][~unsure] = GROUND
        if np.mean(cloudy | masked[date]) > 0.05:  # on a fair day it may well be a harvest
            labels[date][cloudy] = FAINT
            labels[date][cloud_left.outside(planes[:, date], limits, 0.04, 0.6)] = PLAIN
    return labels


def _days(cube: xr.DataArray) -> np.ndarray:
    time = cube.time.values
    return (time - time[0]) / np.timedelta64(1, "D") if time.dtype.kind == "M" else time * 30.0


def _clean(name: str, values: np.ndarray, times: np.ndarray) -> Example:
    return Example(name, "clean", values, times, np.full(values[:, 0].shape, GROUND, "i1"), {})


def _some_ground(name: str, cube: xr.DataArray, rng: np.random.Generator, with_lake: bool) -> Example:
    """Some clear dates of a part of a scene, at times with a change that lasts."""
    count = min(rng.choice([3, 4, 4, 5, 8, 12, 16, 20]), len(cube))
    dates = np.sort(rng.permutation(len(cube))[:count])
    if rng.random() < 0.5:
        dates = rng.integers(len(cube) - count + 1) + np.arange(count)
    top, left = (rng.integers(max(side - _WIDEST, 0) + 1) for side in cube.shape[2:])
    values = cube.values[dates, :, top : top + _WIDEST, left : left + _WIDEST].copy()
    for _ in range(rng.integers(2) * (2 + values[:, 0].size // 15_000)):
        _work_a_field(values, rng)
    if with_lake:
        _add_lake(values, rng)
    if count > 4 and rng.random() < 0.4:
        changed = fractal(values.shape[2:], 150, rng) > rng.uniform(0, 1.5)
        values[rng.integers(2, count - 2) :, :, changed] *= rng.choice([0.3, 0.4, 0.6, 1.6, 3])
    step = rng.choice([1, -1])  # played backwards, growth becomes decay
    return _clean(name, values[::step], step * _days(cube)[dates][::step])


def _work_a_field(values: np.ndarray, rng: np.random.Generator) -> None:
    """For a date or two, one patch of like ground turns to dry soil, or is watered."""
    date, reach = rng.integers(len(values)), rng.integers(8, 30)
    y, x = (rng.integers(side) for side in values.shape[2:])
    top, left = max(y - reach, 0), max(x - reach, 0)
    window = values[..., top : y + reach, left : x + reach]
    unlikeness = np.nan_to_num(np.abs(window - values[..., y, x, None, None])).mean((0, 1))
    patches = ndimage.label(unlikeness <= np.quantile(unlikeness, rng.uniform(0.15, 0.4)))[0]
    field = ndimage.gaussian_filter((patches == patches[y - top, x - left]).astype("f4"), 0.6)
    images = window[date : date + rng.integers(1, 3)]
    soil = rng.uniform(0.08, 0.18) * np.linspace(1, rng.uniform(2, 3), values.shape[1])[:, None, None] ** 0.9
    images += field * (rng.uniform(0.5, 1) * (soil - images) if rng.random() < 0.85 else -0.3 * images)


def _add_lake(values: np.ndarray, rng: np.random.Generator) -> None:
    """Water is dark, and its silt and glint change from day to day."""
    shape, bands = values.shape[2:], values.shape[1]
    water, spectrum = fractal(shape, 800, rng) > rng.uniform(-3, 0), np.geomspace(0.04, 0.01, bands)[:, None]
    for image in values:
        silt = np.exp(0.15 * fractal(shape, 300, rng)[water] + rng.normal(0, 0.15))
        image[:, water] = (
            spectrum * silt + rng.uniform(0, 0.008) + rng.normal(0, 0.001, image[:, water].shape)
        )


def _random_fields(rng: np.random.Generator) -> Example:
    """Fields that change at will from date to date. However large, such change has sharp edges."""
    dates, bands, side, size = (
        rng.integers(3, 12),
        rng.integers(1, 7),
        rng.integers(40, 200),
        rng.integers(5, 30),
    )
    crops = rng.integers(rng.integers(4, 12), size=(side // size + 1,) * 2).repeat(size, 0).repeat(size, 1)
    levels = rng.uniform(0.05, 0.45, (dates, bands, crops.max() + 1))
    levels += rng.choice([0, 0.7]) * (levels[:1] - levels)
    values = levels[:, :, crops[:side, :side]] * (1 + 0.05 * fractal((side, side), 8, rng))
    values += rng.normal(0, rng.choice([0.002, 0.02]), values.shape)
    return _clean(SYNTHETIC, values.astype("f4"), np.arange(dates) * 5.0)


def _one_band(name: str, scene: xr.Dataset, data: Path, rng: np.random.Generator) -> Iterator[Example]:
    """Weather is blotchy by nature, and is ground."""
    cube = scene.value.where(scene.cloud == 0).astype("f4").transpose("time", "band", "y", "x").values
    for turn in range(32):
        dates = np.sort(rng.permutation(len(cube))[: rng.choice([5, 10, 20, 50])])
        values = cube[dates] if turn % 4 else np.concatenate([cube[dates], cube[dates - 1]], axis=1)
        example = _spoilt(_clean(name, values, dates * 1.0), data, rng, cloudy=False)
        yield replace(example, kind="one band")


def _spoilt(
    ground: Example, data: Path, rng: np.random.Generator, cloudy: bool, among: np.ndarray | None = None
) -> Example:
    """Some of its dates get made clouds under a faulty mask, or else gaps with clean rims."""
    values, labels = ground.values.copy(), ground.labels.copy()
    among = np.arange(len(values)) if among is None else among
    dates = rng.permutation(among)[: max(round(rng.uniform(0.15, 0.7) * len(among)), 1)].tolist()
    for date in dates:
        if cloudy:
            values[date], mask = _made_cloud(ground.values[date], data, rng)
            change = np.abs(values[date] - ground.values[date]).mean(0)
            labels[date] = np.select(
                [change > 0.025, change > 0.007, change > 0.002], [PLAIN, FAINT, UNKNOWN]
            )
        else:
            kind = rng.choice(["cloud", "deep-cloud", "slc-off", "columns"], p=[0.55, 0.25, 0.1, 0.1])
            mask = gap_shape(kind, *values.shape[2:], data, rng)
        values[date][:, mask] = np.nan
    truth = {date: ground.values[date] for date in dates}
    return Example(ground.scene, "made" if cloudy else "clean", values, ground.times, labels, truth)


def _made_cloud(ground: np.ndarray, data: Path, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """An image and its mask. There are several kinds, so that the judge does not learn one simulator."""
    shape, kind = (
        ground.shape[1:],
        rng.choice(["cumulus", "unmasked", "hazy rim", "puffs", "veil"], p=[0.55, 0.1, 0.1, 0.15, 0.1]),
    )
    if kind in ("cumulus", "unmasked"):
        image, mask, _ = overcast(ground, rng, (40, 120, 300, 800), rng.choice([0, 2, 4, 4, 8]))
        return image, mask & (kind == "cumulus")
    mask = gap_shape("cloud", *shape, data, rng) & (kind == "hazy rim" or rng.random() < 0.5)
    white = rng.uniform(0.3, 0.7) * np.geomspace(1, rng.uniform(0.6, 1.1), len(ground))[:, None, None]
    if kind == "hazy rim":
        opacity = 10 ** rng.uniform(-1.5, -0.4) * np.exp(
            -ndimage.distance_transform_edt(~mask) / rng.uniform(3, 10)
        )
    elif kind == "veil":
        opacity = 10 ** rng.uniform(-1.2, -0.1) * np.exp(rng.uniform(0.1, 0.7) * fractal(shape, 300, rng))
    else:
        (rows, columns), centres = np.indices(shape), rng.random((1 + shape[0] * shape[1] // 8000, 2)) * shape
        puffs = (np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / rng.uniform(20, 300)) for y, x in centres)
        opacity = 10 ** rng.uniform(-1.3, 0.1) * sum(puffs)
        white = white * (opacity.max() < 0.3 or rng.random() < 0.6)  # or else they are shadows
    return (ground + np.minimum(opacity, 0.95) * (white - ground)).astype("f4"), mask


def _some_bands(example: Example, rng: np.random.Generator) -> Example:
    """Users bring any of the bands."""
    count = rng.choice([1, 2, 3, 4, 99], p=[0.08, 0.14, 0.13, 0.15, 0.5])
    bands = np.sort(rng.permutation(example.values.shape[1])[:count])
    truth = {date: image[bands] for date, image in example.truth.items()}
    return replace(example, values=example.values[:, bands], truth=truth)
