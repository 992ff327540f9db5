"""Gap-filling cases with known answers: real scenes, with clear pixels hidden under real gap shapes.

A data folder holds `scenes/*.nc` and `masks/`, as docs/scenes.md describes. Without one, cases are
cut from the bundled sample.
"""

from __future__ import annotations

import argparse
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

import xr_nllrtc


@dataclass(frozen=True)
class Recipe:
    """Its repr seeds the gaps, so renaming anything here moves them."""

    scene: str
    gap: str  # "cloud", "deep-cloud", "slc-off" or "columns"
    dates: tuple[int, ...] | None = None  # among the clear dates; None: the whole series, real clouds too
    bands: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Case:
    name: str
    group: str
    cube: xr.DataArray  # (y, x, band, time) float32 reflectance, NaN in every gap
    truth: np.ndarray
    hidden: np.ndarray

    @property
    def days(self) -> np.ndarray:
        """Days since the first date. Plain numbers count months."""
        time = self.cube.time.values
        return (time - time[0]) / np.timedelta64(1, "D") if time.dtype.kind == "M" else time * 30.0

    def psnr(self, filled: np.ndarray) -> float:
        """PSNR in dB over the hidden values, with a peak of 1. NaN if any is left unfilled."""
        error = np.asarray(filled, "f8")[self.hidden] - self.truth[self.hidden]
        return float(-10 * np.log10(np.mean(error**2)))


RECIPES = {
    "four-date": {
        "california-cloud": Recipe("s2_california", "cloud", (2, 4, 6, 8), (0, 1, 2)),
        "california-slc-off": Recipe("s2_california", "slc-off", (3, 5, 7, 9)),
        "hills-cloud": Recipe("s2_portugal_hills", "cloud", (1, 7, 12, 18)),
        "fields-columns": Recipe("s2_portugal_fields", "columns", (0, 4, 8, 13)),
        "belgium-cloud": Recipe("s2_belgium", "cloud", (1, 3, 5, 7)),
        "romania-cloud": Recipe("s2_romania", "cloud", (21, 25, 26, 28)),
    },
    "series": {
        "california-series": Recipe("s2_california", "cloud"),
        "hills-series": Recipe("s2_portugal_hills", "cloud"),
        "fields-series": Recipe("s2_portugal_fields", "cloud"),
        "belgium-series": Recipe("s2_belgium", "cloud"),
        "missouri-series": Recipe("hls_missouri", "cloud"),
        "romania-series": Recipe("s2_romania", "cloud"),
    },
    "deep": {
        "california-deep": Recipe("s2_california", "deep-cloud", (1, 3, 5, 7)),
        "california-deep-series": Recipe("s2_california", "deep-cloud"),
    },
}
GROUPS = tuple(RECIPES)


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the arguments that choose the cases."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", nargs="?", type=Path, help="folder of scenes; default: the bundled sample")
    parser.add_argument("--seed", type=int, default=0, help="moves the gaps")
    return parser


def load_cases(data: Path | None, groups: Iterable[str] = GROUPS, seed: int = 0) -> Iterator[Case]:
    """The named cases whose scenes are in `data`. A folder with none of them gets plain cases of its own."""
    scenes = scene_files(data)
    for group in groups:
        for name, recipe in _recipes(list(scenes) or ["sample"])[group].items():
            scene = xr.load_dataset(scenes[recipe.scene]) if scenes else sample_scene()
            yield _build(name, group, scene, recipe, data, seed)


def scene_files(data: Path | None) -> dict[str, Path]:
    if data is None:
        return {}
    files = sorted((data / "scenes" if (data / "scenes").is_dir() else data).glob("*.nc"))
    if not files:
        raise SystemExit(f"No scenes (*.nc) in {data} or {data / 'scenes'}.")
    return {file.stem: file for file in files}


def named_scenes(data: Path | None, names: Iterable[str]) -> Iterator[tuple[str, xr.Dataset]]:
    """The named scenes that are in `data`; or else all of its scenes; or, without it, the sample."""
    files = scene_files(data)
    if not files:
        yield "sample", sample_scene()
    for name in [name for name in names if name in files] or files:
        yield name, xr.load_dataset(files[name])


def _recipes(scenes: list[str]) -> dict[str, dict[str, Recipe]]:
    named = {
        group: {name: recipe for name, recipe in recipes.items() if recipe.scene in scenes}
        for group, recipes in RECIPES.items()
    }
    if any(named.values()):
        return named
    return {
        "four-date": {
            f"{s}-{gap}": Recipe(s, gap, (1, 3, 6, 9)) for s in scenes for gap in ("cloud", "columns")
        },
        "series": {f"{s}-series": Recipe(s, "cloud") for s in scenes},
        "deep": {f"{s}-deep": Recipe(s, "deep-cloud") for s in scenes},
    }


def sample_scene() -> xr.Dataset:
    sample = xr_nllrtc.load_sample()
    reflectance = sample.drop_vars("SCL").to_dataarray("band")
    cloud = sample.SCL.isin([0, 1, 3, 8, 9, 10]) | (reflectance == 0).any("band")
    clear = cloud.mean(("y", "x")) < 0.01
    return xr.Dataset({"reflectance": reflectance, "cloud": cloud}, {"clear": clear})


def _build(name: str, group: str, scene: xr.Dataset, recipe: Recipe, data: Path | None, seed: int) -> Case:
    rng = np.random.default_rng([seed, zlib.crc32(repr(recipe).encode())])
    clear = np.flatnonzero(scene.clear.values)
    if recipe.dates is None:
        damaged = rng.choice(clear, (len(clear) + 1) // 2, replace=False)
    else:
        dates = list(recipe.dates) if len(clear) > max(recipe.dates) else slice(4)
        scene, damaged = scene.isel(time=clear[dates]), np.array([1])
    if recipe.bands is not None:
        scene = scene.isel(band=list(recipe.bands))

    cube = scene.reflectance.astype("f4") * np.float32(1e-4)
    if "cloud" in scene:
        cube = cube.where(scene.cloud == 0)
    cube = cube.transpose("y", "x", "band", "time").reset_coords(drop=True).drop_attrs()
    truth = np.ascontiguousarray(cube.values)
    hidden = np.zeros(truth.shape, bool)
    for date in damaged:
        hidden[..., date] = gap_shape(recipe.gap, *truth.shape[:2], data, rng)[..., None]
    hidden &= np.isfinite(truth)
    return Case(name, group, cube.copy(data=np.where(hidden, np.float32("nan"), truth)), truth, hidden)


def gap_shape(kind: str, rows: int, columns: int, data: Path | None, rng: np.random.Generator) -> np.ndarray:
    """A random window of a real mask, or random dead columns."""
    if kind == "columns":
        return np.broadcast_to(rng.random(columns) < 0.3, (rows, columns))
    if kind == "slc-off" and data is not None:
        with xr.open_dataset(data / "masks" / "slc_off.nc") as masks:
            stripes = masks.cloud[rng.integers(masks.sizes["time"])].values > 0
        return np.pad(stripes, ((0, rows), (0, columns)), mode="reflect")[:rows, :columns]
    clouds = _cloud_field(data, rows, columns)
    zoom, least, most = (3, 0.6, 0.8) if kind == "deep-cloud" else (1, 0.2, 0.5)  # 30 m to 10 m
    while True:
        y, x = rng.integers(zoom * clouds.shape[0] - rows), rng.integers(zoom * clouds.shape[1] - columns)
        window = clouds[np.arange(y, y + rows) // zoom][:, np.arange(x, x + columns) // zoom]
        if least < window.mean() < most:
            return window


def _cloud_field(data: Path | None, rows: int, columns: int) -> np.ndarray:
    """The folder's Landsat cloud mask, or else the sample's partly cloudy dates side by side."""
    if data is not None and (file := data / "masks" / "landsat8_qa_pixel.nc").exists():
        return _first_mask(file)
    clouds = np.hstack([cloud for cloud in sample_scene().cloud.values if 0.1 < cloud.mean() < 0.9])
    return np.pad(clouds, ((0, 2 * rows), (0, columns)), mode="symmetric")


@cache
def _first_mask(file: Path) -> np.ndarray:
    with xr.open_dataset(file) as masks:
        return masks.cloud[0].values > 0
