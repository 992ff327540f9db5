"""Simulated clouds with thin skirts and shadows, under a mask that misses some of both.

Real clouds have no exact truth, and drawn gaps have clean rims. These have both, at the price of being made
up. The ceiling is the same fill with a perfect mask, so the distance to it is what misjudging costs.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage

from benchmarks.cases import argument_parser, named_scenes
from benchmarks.tables import print_table

SCENES = ["s2_california", "s2_italy", "s2_okavango", "hls_missouri"]
_CLOUDY_SHARE = 0.6  # of the dates
_VISIBLE = 0.02  # opacity


@dataclass(frozen=True)
class Trial:
    cube: xr.DataArray  # (time, band, y, x) reflectance with the clouds, NaN under the faulty mask
    truth: np.ndarray
    touched: np.ndarray  # (time, y, x): the perfect mask
    dates: np.ndarray  # the cloudy ones

    def psnr(self, cube: xr.DataArray | None = None, **options: str) -> float:
        """The mean over the cloudy dates' whole images, with a peak of 1."""
        filled = (self.cube if cube is None else cube).nllrtc.fill(**options)
        errors = (filled.values - self.truth).astype("f8") ** 2
        means = [errors[date][np.isfinite(self.truth[date])].mean() for date in self.dates]
        return float(-10 * np.log10(means).mean())

    def with_perfect_mask(self) -> xr.DataArray:
        return self.cube.where(~xr.DataArray(self.touched, dims=("time", "y", "x")))


def fractal(shape: tuple[int, ...], size: float, rng: np.random.Generator) -> np.ndarray:
    """Noise of unit variance, with detail at every scale up to `size` pixels."""
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    field = np.fft.irfft2(np.fft.rfft2(rng.normal(size=shape)) * np.hypot(frequency, 1 / size) ** -1.9, shape)
    return ((field - field.mean()) / field.std()).astype("f4")


def overcast(
    ground: np.ndarray, rng: np.random.Generator, sizes: tuple[int, ...] = (120, 300, 800), margin: int = 4
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One (band, y, x) image under cloud, with a provider's mask and the perfect one."""
    shape = ground.shape[1:]
    field = fractal(shape, rng.choice(sizes), rng)
    depth = np.maximum(field - np.quantile(field, rng.uniform(0.25, 0.93)), 0) * rng.uniform(1, 4)
    opacity = 1 - np.exp(-depth - 0.1 * ndimage.gaussian_filter(np.minimum(depth, 1), 8))
    shade = ndimage.gaussian_filter(np.roll(opacity, rng.integers(-120, 120, 2), (0, 1)), 2)
    loss = np.linspace(0.4, 0.7, len(ground), dtype="f4")[:, None, None]  # blue skylight fills a shadow
    white = rng.uniform(0.35, 0.7) * (1 + 0.15 * fractal(shape, 60, rng))
    image = ground * (1 - loss * shade) * (1 - opacity) + opacity * white

    found = opacity > rng.uniform(0.1, 0.4) * np.exp(0.6 * fractal(shape, 80, rng))
    found |= (shade > 0.5) & (fractal(shape, 80, rng) > rng.uniform(-1, 1.5))
    mask = ndimage.distance_transform_edt(~found) <= margin
    return image.astype("f4"), mask, mask | (opacity > _VISIBLE) | (shade > 2 * _VISIBLE)


def clear_dates(scene: xr.Dataset) -> xr.DataArray:
    """A scene's clear dates, as (time, band, y, x) reflectance."""
    scene = scene.isel(time=np.flatnonzero(scene.clear.values))
    cube = scene.reflectance.astype("f4") * np.float32(1e-4)
    cube = cube.where(scene.cloud == 0) if "cloud" in scene else cube
    return cube.transpose("time", "band", "y", "x").reset_coords(drop=True).drop_attrs()


def make_trial(scene: xr.Dataset, seed: int) -> Trial:
    rng, cube = np.random.default_rng(seed), clear_dates(scene)
    values, touched = cube.values.copy(), np.zeros(cube[:, 0].shape, bool)
    dates = np.sort(rng.choice(len(cube), round(_CLOUDY_SHARE * len(cube)), replace=False))
    for date in dates:
        image, mask, touched[date] = overcast(values[date], rng)
        values[date] = np.where(mask, np.nan, image)
    return Trial(cube.copy(data=values), cube.values, touched, dates)


def load_trials(data: Path | None, seed: int) -> dict[str, Trial]:
    return {name: make_trial(scene, seed) for name, scene in named_scenes(data, SCENES)}


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    scores = {
        name: [
            trial.psnr(method="linear"),
            trial.psnr(missed_clouds="replace"),
            trial.psnr(trial.with_perfect_mask(), missed_clouds="trust"),
        ]
        for name, trial in load_trials(options.data, options.seed).items()
    }
    scores["**Mean**"] = np.mean(list(scores.values()), axis=0).tolist()
    header = ["Scene", '"linear", dB', '"replace", dB', "With a perfect mask, dB"]
    print_table(header, ([name, *row] for name, row in scores.items()))


if __name__ == "__main__":
    main()
