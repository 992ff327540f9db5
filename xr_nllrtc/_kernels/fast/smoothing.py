"""Estimating a date from the other dates alone, once those are filled.

This is kriging in time. Ground is taken to change smoothly over about one step of the series, and like a
random walk over longer times. Each date shows it through noise, and the less a date is worth, the more.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from xr_nllrtc._kernels.fast import tuned
from xr_nllrtc._kernels.fast.donors import spaced
from xr_nllrtc._kernels.fast.judge import Belief
from xr_nllrtc._kernels.fast.judge.lattice import spread_out
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.jit import compiled
from xr_nllrtc._kernels.temporal import clear_step

_SAMPLES = 128
_FEWEST_DATES = 5  # to tell noise from change
_NEGLIGIBLE = 0.01  # of the largest weight
_BATCH = 2048


class Kriging:
    """The best linear estimates from dates with known noise. Times are in steps of the series."""

    def __init__(self, times: np.ndarray, precisions: np.ndarray) -> None:
        self._precisions, self._used = precisions, np.flatnonzero(precisions)
        self._times = times[self._used]
        count = len(self._used)
        system = np.ones((count + 1, count + 1))  # the last row makes the weights sum to 1
        system[:-1, :-1] = np.diag(1 / precisions[self._used]) - self._variogram(self._times)
        system[-1, -1] = 0 if count else 1
        self._inverse = np.linalg.inv(system)

    def weights(self, times: np.ndarray, left_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's weights on the dates, without one date or -1 for none; and its estimate's variance."""
        weights = np.zeros((len(times), len(self._precisions)), np.float32)
        if not len(self._used):
            return weights, np.full(len(times), np.nan)
        # Past either end, the level there is carried outward, and no trend.
        inner = self._times[[min(1, len(self._times) - 1), max(len(self._times) - 2, 0)]]
        first = np.where(left_out == self._used[0], inner[0], self._times[0])
        within = np.clip(times, first, np.where(left_out == self._used[-1], inner[1], self._times[-1]))

        links = np.ones((len(times), len(self._inverse)))
        links[:, :-1] = -self._variogram(within)
        solved = links @ self._inverse
        variances = np.abs(times - within) - np.einsum("ij,ij->i", solved, links)
        rows = np.flatnonzero((left_out >= 0) & (self._precisions[left_out] > 0))
        if len(self._used) > 1:
            columns = np.searchsorted(self._used, left_out[rows])
            dropped, pivots = solved[rows, columns], self._inverse[columns, columns]
            solved[rows] -= self._inverse[columns] * (dropped / pivots)[:, None]
            variances[rows] += dropped * dropped / pivots
        else:
            solved[rows] = 0
        weights[:, self._used] = solved[:, :-1]
        return weights, np.maximum(variances, 0)

    def _variogram(self, times: np.ndarray) -> np.ndarray:
        return (np.sqrt((times[:, None] - self._times) ** 2 + tuned.SMOOTH_SPAN**2) - tuned.SMOOTH_SPAN) / 2


@dataclass(frozen=True)
class Smoother:
    """The model of a tile's series."""

    tile: Tile
    belief: Belief
    step: float
    noise: float  # the variance of a date that is wholly clear and believed
    worth: np.ndarray  # (time, band), from 0 to 1
    levels: np.ndarray  # (band,): the offset of every estimate
    shifts: np.ndarray  # (time, band): from a date's own offset to `levels`, in the tile's scale
    variances: np.ndarray  # (band,): what a variance of 1 is in the tile's scale

    def estimates(self, times: np.ndarray, left_out: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(band, pixel) planes for some times, each made without one date, or -1 for none.

        Each comes with its bands' standard deviations, and is overwritten by the next. A band is NaN if no
        date can serve.
        """
        tile, bands = self.tile, len(self.levels)
        known, wanted = ((some - tile.times[0]) / self.step for some in (tile.times, times))
        starts = [0, *(np.flatnonzero(np.diff(self.worth).any(0)) + 1).tolist(), bands]
        runs = [
            (first, last, *Kriging(known, self.worth[:, first] / self.noise).weights(wanted, left_out))
            for first, last in pairwise(starts)
        ]
        planes, deviations = np.empty((bands, tile.area), np.float32), np.empty(bands, np.float32)
        for row in range(len(times)):
            for first, last, weights, variances in runs:
                dates = np.flatnonzero(np.abs(weights[row]) > _NEGLIGIBLE * weights[row].max())
                by_place = self._by_place(dates, weights[row, dates])
                _combine(tile.values, self.shifts, dates, by_place, self.belief.places, first, last, planes)
                deviations[first:last] = np.sqrt(self.variances[first:last] * (self.noise + variances[row]))
            yield planes, deviations

    def _by_place(self, dates: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weights (date, place) that sum to 1. A date counts for more where more of it is believed."""
        if not len(dates):
            return np.empty((0, 0), np.float32)
        weights = weights / weights.sum()
        local = np.maximum(weights, 0)[:, None, None] * self.belief.local_worth[dates]
        local *= weights[weights > 0].sum() / local.sum(0)
        return spread_out(local + np.minimum(weights, 0)[:, None, None], self.belief.lattice)


def fit_smoother(tile: Tile, belief: Belief, worth: np.ndarray, shares: np.ndarray) -> Smoother:
    """Fit the noise and the scale by how well the dates predict one another. `worth` is (time, band)."""
    levels = (tile.offsets * worth).sum(0) / np.maximum(worth.sum(0), 1e-30)
    shifts = ((tile.offsets - levels) / tile.scales).astype(np.float32)
    step, usable = clear_step(tile.times, shares), np.flatnonzero(worth.max(1))
    noise, variances = tuned.LOW_NOISE, np.ones(len(levels))
    if len(usable) > 1:
        times = (tile.times[usable] - tile.times[0]) / step
        samples = tile.values[:, :, spaced(np.flatnonzero(tile.fillable), _SAMPLES)][usable]
        samples += shifts[usable, :, None]
        _borrow_absent_bands(samples, times, worth[usable])
        noises = (tuned.NOISE, noise, tuned.HIGH_NOISE) if len(usable) >= _FEWEST_DATES else (noise,)
        fits = {level: _cross_validate(samples, times, worth[usable], level) for level in noises}
        noise = min(
            fits, key=lambda level: fits[level][0] * (1 if level == tuned.NOISE else tuned.OTHER_NOISE_GAIN)
        )
        variances = fits[noise][1]
    return Smoother(tile, belief, step, noise, worth, levels, shifts, variances)


def _borrow_absent_bands(samples: np.ndarray, times: np.ndarray, worth: np.ndarray) -> None:
    present = worth > 0
    for band in np.flatnonzero(present.any(0) & ~present.all(0)):
        absent = ~present[:, band]
        weights, _ = Kriging(times, worth[:, band] / tuned.NOISE).weights(
            times[absent], np.full(absent.sum(), -1)
        )
        samples[absent, band] = weights @ samples[:, band]


def _cross_validate(
    samples: np.ndarray, times: np.ndarray, worth: np.ndarray, noise: float
) -> tuple[float, np.ndarray]:
    """Predict each date from the rest. Returns the geometric mean error, and each band's unit variance."""
    by_date = worth.max(1)
    weights, variances = Kriging(times, by_date / noise).weights(times, np.arange(len(times)))
    predicted = (weights @ samples.reshape(len(times), -1)).reshape(samples.shape)
    errors = np.square(samples - predicted).mean(2, dtype=np.float64) + 1e-12
    relative = errors / (noise / by_date + variances)[:, None]
    error = np.exp(by_date @ np.log(errors.mean(1)) / by_date.sum())
    return float(error), (relative * worth).sum(0) / np.maximum(worth.sum(0), 1e-30)


@compiled
def _combine(
    values: np.ndarray,
    shifts: np.ndarray,
    dates: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    first_band: int,
    last_band: int,
    out: np.ndarray,
) -> None:
    """Sum some dates by their (date, place) weights."""
    by_pixel, empty = np.empty(_BATCH, np.float32), np.float32(0 if len(dates) else np.nan)
    for start in range(0, out.shape[1], _BATCH):
        count, place = min(_BATCH, out.shape[1] - start), places[start:]
        for band in range(first_band, last_band):
            total = out[band, start:]
            for i in range(count):
                total[i] = empty
        for row, date in enumerate(dates):
            weight = weights[row]
            for i in range(count):
                by_pixel[i] = weight[place[i]]
            for band in range(first_band, last_band):
                total, plane, shift = out[band, start:], values[date, band, start:], shifts[date, band]
                for i in range(count):
                    total[i] += by_pixel[i] * (plane[i] + shift)
