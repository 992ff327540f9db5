"""Dates with no clear ground in reach: smoothing in time, over the dates already filled.

Each pixel is taken for a random walk seen through noise. Without noise that is linear interpolation.
With it, further dates count too, and a hazy date counts less.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from xr_nllrtc._kernels.fast.donors import thin
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.jit import compiled

_CAUTION = 0.6  # an odd date also spoils its neighbours' errors, which overstates the noise
_SAMPLES = 128
# Variances of the noise to try, in units of the walk's variance over a typical step.
_NOISES = (0.02, 0.25, 0.7, 2.0)
_FEWEST_DATES = 5  # to judge the noise by


def fill_empty_dates(tile: Tile, trust: np.ndarray) -> None:
    """Move each (date, band) plane towards the other dates' estimate of it, by 1 - `trust`."""
    bands = np.flatnonzero((trust < 1).any(0) & (trust > 0).any(0))
    if not len(bands):
        _compile()
        return
    levels = (tile.offsets * trust).sum(0) / np.maximum(trust.sum(0), 1e-9)
    shifts = ((tile.offsets - levels) / tile.scales).astype(np.float32)
    usable = trust.max(1) > 0
    steps = np.diff(np.unique(tile.times[usable]))
    times = (tile.times - tile.times[0]) / (
        np.sort(steps)[len(steps) // 2] if len(steps) else np.ptp(tile.times) or 1
    )

    pixels = thin(np.flatnonzero(tile.fillable), _SAMPLES)
    samples = tile.values[:, bands[:, None], pixels] + shifts[:, bands, None]
    noise = _fit_noise(samples, trust[:, bands].min(1), times)
    for band in bands:
        doubted = np.flatnonzero(trust[:, band] < 1)
        weights = _weights_of_others(times, trust[:, band] / noise)[doubted]
        _blend(tile.values, band, tile.area, shifts[:, band].copy(), doubted, weights, trust[:, band].copy())
        if tile.deviations.size:  # for where it is feathered into a tile that does have clear ground
            tile.deviations[doubted, band] += (1 - trust[doubted, band, None]).astype(np.float32)


@cache
def _compile() -> None:
    """Compile with the rest of the kernel, so that a later cube with an empty date does not stall."""
    weights, none = _weights_of_others(np.empty(0), np.empty(0)), np.empty(0, np.float32)
    _blend(none.reshape(0, 0, 0), 0, 0, none, np.empty(0, np.intp), weights, np.empty(0))


def _fit_noise(samples: np.ndarray, trust: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each date's noise, chosen by how well the dates predict one another."""
    usable = trust > 0
    noise = np.full(len(times), _NOISES[0])
    if usable.sum() < _FEWEST_DATES:
        return noise
    series = samples[usable].reshape(usable.sum(), -1)

    def errors(noise: np.ndarray) -> np.ndarray:
        weights = _weights_of_others(times[usable], trust[usable] / noise)
        return np.square(series - weights @ series, dtype=np.float64).mean(1) + 1e-12

    first = errors(np.full(len(series), _NOISES[2]))
    oddness = np.maximum(first / np.median(first), 1)
    tried = [level * oddness for level in _NOISES]
    noise[usable] = min(tried, key=lambda noise: np.sum(np.log(errors(noise)))) * _CAUTION
    return noise


@compiled
def _weights_of_others(times: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Row i predicts date i from all other dates: a Kalman filter from each end, combined."""
    dates = len(times)
    weights, totals = np.zeros((dates, dates), np.float32), np.zeros(dates)
    for step in (1, -1):
        carried, information = np.zeros(dates), 0.0
        for i in range(dates):
            date = i if step > 0 else dates - 1 - i
            fade = 1 / (1 + information * abs(times[date] - times[date - step])) if i else 1.0
            information *= fade
            for other in range(dates):
                carried[other] = carried[other] * fade if carried[other] > 1e-7 * information else 0.0
                weights[date, other] += carried[other]
            totals[date] += information
            carried[date] = precisions[date]
            information += precisions[date]
    for date in range(dates):
        for other in range(dates):
            weights[date, other] /= max(totals[date], 1e-30)
    return weights


@compiled
def _blend(
    values: np.ndarray,
    band: int,
    area: int,
    shifts: np.ndarray,
    doubted: np.ndarray,
    weights: np.ndarray,
    trust: np.ndarray,
) -> None:
    estimate = np.empty(area, np.float32)
    for row, date in enumerate(doubted):
        level = total = 0.0
        for pixel in range(area):
            estimate[pixel] = 0
        for other in range(len(values)):
            weight, plane = weights[row, other], values[other, band]
            if weight > 0.004:
                level += weight * shifts[other]
                total += weight
                for pixel in range(area):
                    estimate[pixel] += weight * plane[pixel]
        if total > 0:
            kept, plane = np.float32(trust[date]), values[date, band]
            gain = np.float32((1 - trust[date]) / total)
            shift = np.float32((1 - trust[date]) * (level / total - shifts[date]))
            for pixel in range(area):
                plane[pixel] = kept * plane[pixel] + gain * estimate[pixel] + shift
