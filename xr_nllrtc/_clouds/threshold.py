"""Algorithm 3: the brightness above which a date stops resembling the other dates.

Cloud is white, so brightness is a pixel's darkest band. Arrays hold NaN in their gaps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xr_nllrtc._encoding import Encoding, find_gaps

NO_DATA, CLEAR, BRIGHT = 0, 1, 2

_REFERENCE_DATES = 8
_STEPS = 256  # thresholds tried between the darkest pixel and the brightest
_SAMPLED_SIDE = 256
_LEAST_CLEAR = 0.05  # a smaller share of the pixels may correlate by chance
_SAME_GROUND = 0.9  # a correlation that no cloud reaches, however bright the date is


def band_extremes(values: np.ndarray, encodings: Sequence[Encoding]) -> np.ndarray:
    """Each pixel's darkest and brightest band, as the two bands of a (time, 2, y, x) array."""
    floats = values.astype(np.float32)
    floats[find_gaps(values, None, encodings)] = np.nan
    return np.stack([np.fmin.reduce(floats, axis=1), np.fmax.reduce(floats, axis=1)], axis=1)


def classify_sector(extremes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """NO_DATA, CLEAR or BRIGHT for each (time, y, x), by one threshold for each date."""
    brightness = extremes[:, 0]
    classes = np.where(np.isnan(brightness), np.uint8(NO_DATA), np.uint8(CLEAR))
    stride = math.ceil(max(extremes.shape[2:]) / _SAMPLED_SIDE)
    samples = extremes[:, :, ::stride, ::stride].reshape(len(times), 2, -1)
    seen = np.flatnonzero(~np.isnan(samples[:, 0]).all(1))
    if len(seen) < 2:
        return classes
    for date in seen:
        others = seen[seen != date]
        nearest = others[np.lexsort((times[others], np.abs(times[others] - times[date])))]
        reference = _lower_median(samples[nearest[:_REFERENCE_DATES]])
        shared = ~np.isnan(samples[date, 0] + reference[0])
        if shared.any():
            threshold = find_threshold(samples[date, 0, shared].astype(np.float64), reference[:, shared])
            classes[date][brightness[date] > np.float64(threshold)] = BRIGHT
    return classes


def _lower_median(dates: np.ndarray) -> np.ndarray:
    """The ground as it usually looks. The paper's references are clear, but a real series' are not."""
    middle = np.maximum(np.count_nonzero(~np.isnan(dates), axis=0) - 1, 0) // 2
    return np.take_along_axis(np.sort(dates, axis=0), middle[None], axis=0)[0].astype(np.float64)


def find_threshold(brightness: np.ndarray, reference: np.ndarray) -> float:
    """The γ₁ of equation (13): +inf for a clear date, and −inf for an overcast one.

    `reference` holds the darkest and the brightest band of the same pixels.
    """
    ground = reference[0]
    margin = reference.std() / 2  # how much brighter than the ground a cloud is, at least
    thresholds = np.linspace(brightness.min(), np.quantile(brightness, 0.999), _STEPS + 1)
    thresholds = np.append(thresholds[1:], np.inf)
    share, correlation, excess = _below_each(thresholds, brightness, ground)

    # Correlation is blind to a veil over everything, and always has a maximum, cloud or no cloud.
    plausible = (share > _LEAST_CLEAR) & ((excess < margin) | (correlation > _SAME_GROUND))
    if not plausible.any():
        return -np.inf if excess[-1] > margin else np.inf
    best = np.flatnonzero(plausible)[correlation[plausible].argmax()]
    lead = (brightness - ground)[brightness > thresholds[best]] - max(excess[best], 0)
    return float(thresholds[best]) if lead.size and lead.mean() > margin else np.inf


def _below_each(
    thresholds: np.ndarray, brightness: np.ndarray, ground: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share of pixels up to each threshold, their correlation with the ground, and their lead over it."""
    bins = np.searchsorted(thresholds, brightness)
    count = np.cumsum(np.bincount(bins, minlength=len(thresholds)))
    a, b = brightness - ground.mean(), ground - ground.mean()
    mean_a, mean_b, mean_aa, mean_bb, mean_ab = (
        np.cumsum(np.bincount(bins, terms, len(thresholds))) / np.maximum(count, 1)
        for terms in (a, b, a * a, b * b, a * b)
    )
    spread_a, spread_b = mean_aa - mean_a**2, mean_bb - mean_b**2
    varied = (spread_a > 1e-12 * mean_aa) & (spread_b > 1e-12 * mean_bb)
    scale = np.sqrt(np.where(varied, spread_a * spread_b, np.inf))
    return count / count[-1], (mean_ab - mean_a * mean_b) / scale, mean_a - mean_b
