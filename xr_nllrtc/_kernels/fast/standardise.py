"""Taking units and offsets out of a tile, putting a first guess in its gaps, and bounding its fills."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.fast import tuned
from xr_nllrtc._kernels.fast.donors import spaced
from xr_nllrtc._kernels.fast.strips import STRIP, load, store
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.jit import compiled

_SAMPLES = 400
_LARGEST = 1e4  # standard deviations; keeps undeclared nodata from overflowing the Gram matrices
_ABSURD = 1e30  # and this keeps it out of the levels
_BATCH = 1024


def standardise(tile: Tile) -> None:
    """Take out each date's level and each band's scale, and interpolate what is left across the gaps."""
    spreads = np.zeros(tile.offsets.shape)
    samples = spaced(np.flatnonzero(tile.clear.max(0)), _SAMPLES)
    _fit_levels(tile.values, tile.gaps, tile.counts, samples, tile.offsets, spreads)
    for band, spread in enumerate(spreads.T):
        if len(varied := np.sort(spread[(spread > 0) & (spread < np.inf)])):
            tile.scales[band] = varied[len(varied) // 2]
    times = ((tile.times - tile.times[0]) / (np.ptp(tile.times) or 1)).astype(np.float32)
    _guess_in_time(tile.values, tile.gaps.view(np.uint8), tile.counts, times, tile.offsets, tile.scales)


def keep_in_range(tile: Tile, date: int) -> None:
    """Clip a date's fill to a little beyond the values that the tile shows on any date.

    A fit extrapolates without bound where a reference holds what no donor shows, such as an unmasked cloud.
    The fill would then be a reference itself, and the error would grow from date to date.
    """
    low, high = tile.extremes.astype(np.float64)
    margin = tuned.RANGE_MARGIN * np.maximum(high - low, 0)
    ends = (np.array([low - margin, high + margin]) - tile.offsets[date]) / tile.scales
    ends = np.where(low <= high, np.clip(ends, -_LARGEST, _LARGEST), 0).astype(np.float32)
    np.clip(tile.values[date], *ends[:, :, None], out=tile.values[date])


@compiled
def _fit_levels(
    values: np.ndarray,
    gaps: np.ndarray,
    counts: np.ndarray,
    samples: np.ndarray,
    offsets: np.ndarray,
    spreads: np.ndarray,
) -> None:
    """Fit value = date's level + pixel's level, since plain means would depend on where the clouds are."""
    dates, bands, size = values.shape
    taken, weights = np.empty((dates, len(samples))), np.empty((dates, len(samples)))
    for band in range(bands):
        for date in range(dates):
            for i in range(len(samples)):
                observed = counts[date, band] > 0 and not gaps[date, band, samples[i]]
                observed = observed and abs(values[date, band, samples[i]]) < _ABSURD
                weights[date, i] = observed
                taken[date, i] = values[date, band, samples[i]] if observed else 0.0
        pixel_levels = np.zeros(len(samples))
        for _ in range(3):
            sums, visits = np.zeros(len(samples)), np.zeros(len(samples))
            for date in range(dates):
                total = count = square = 0.0
                for i in range(len(samples)):
                    total += weights[date, i] * (taken[date, i] - pixel_levels[i])
                    count += weights[date, i]
                level = offsets[date, band] = total / max(count, 1.0)
                for i in range(len(samples)):
                    rest = weights[date, i] * (taken[date, i] - level)
                    sums[i] += rest
                    visits[i] += weights[date, i]
                    square += rest * rest
                spreads[date, band] = np.sqrt(square / count) if count > 1 else -count - 1
            for i in range(len(samples)):
                pixel_levels[i] = sums[i] / (visits[i] + 0.5)
        for date in range(dates):
            if spreads[date, band] == -1 and counts[date, band] > 0:  # the samples missed its few pixels
                total = 0.0
                for pixel in range(size):
                    total += 0.0 if gaps[date, band, pixel] else values[date, band, pixel]
                offsets[date, band] = total / counts[date, band]


@compiled
def _guess_in_time(
    values: np.ndarray,
    gaps: np.ndarray,
    counts: np.ndarray,
    times: np.ndarray,
    offsets: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Forward in time, a gap takes the last value; backward, it moves towards the next."""
    dates, bands, size = values.shape
    never, tiny, largest = 1e6, 1e-7, np.float32(_LARGEST)
    ages, missing = np.empty((dates, _BATCH), np.float32), np.empty((dates, _BATCH), np.float32)
    held, when = np.empty(_BATCH, np.float32), np.empty(_BATCH, np.float32)
    for band in range(bands):
        gain = np.float32(1 / scales[band])
        for start in range(0, size, _BATCH):
            length = min(_BATCH, size - start)
            for i in range(length):
                held[i], when[i] = 0, -never
            for date in range(dates):
                plane, flags, gap = values[date, band, start:], gaps[date, band, start:], missing[date]
                offset, age = np.float32(offsets[date, band]), ages[date]
                for i in range(length):  # this also turns NaN into a number
                    standard = (plane[i] - offset) * gain
                    standard = standard if standard < largest else largest
                    plane[i], gap[i] = standard if standard > -largest else -largest, flags[i]
                for i in range(0, length, STRIP):
                    keep = load(gap, i)
                    store(held, i, keep * load(held, i) + (1 - keep) * load(plane, i))
                    store(when, i, keep * load(when, i) + (1 - keep) * times[date])
                    store(plane, i, load(held, i))
                    store(age, i, times[date] - load(when, i) + tiny)
            for i in range(length):
                held[i], when[i] = 0, never
            for date in range(dates - 1, -1, -1):
                plane, gap, age = values[date, band, start:], missing[date], ages[date]
                for i in range(0, length if counts[date, band] else 0, STRIP):
                    keep, early = load(gap, i), load(plane, i)
                    store(held, i, keep * load(held, i) + (1 - keep) * early)
                    store(when, i, keep * load(when, i) + (1 - keep) * times[date])
                    share = load(age, i) / (load(age, i) + (load(when, i) - times[date] + tiny))
                    store(plane, i, early + (load(held, i) - early) * share)
