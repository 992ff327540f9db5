"""Linear interpolation in time, and its error. Arrays are (time, pixel), with NaN in the gaps."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.jit import compiled

# The pooled error counts for this many pixels against a date's own.
_POOLED_PIXELS = 50.0

SAME_PASS = 0.02
"""Scenes that are closer than this share of a step were taken on one pass of the satellite."""


def with_empty_dates(
    images: np.ndarray, times: np.ndarray, more: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A series of images with empty dates put in at `more` times; its times; and where those dates are."""
    merged = np.concatenate([times, more])
    order = np.argsort(merged, kind="stable")
    places = np.argsort(order)
    series = np.full((len(merged), *images.shape[1:]), np.nan)
    series[places[: len(times)]] = images
    return series.reshape(len(merged), -1), merged[order], places[len(times) :]


def typical_step(times: np.ndarray) -> float:
    """The median time from one date to the next."""
    steps = np.diff(np.unique(times))
    return float(np.median(steps)) if len(steps) else 1.0


def clear_step(times: np.ndarray, shares: np.ndarray) -> float:
    """The median time between passes that show much of the ground. `shares` say how much each date shows."""
    for least in (0.5, 0.0, -1.0):
        steps = np.diff(times[shares > least])
        if steps.any():
            steps = np.sort(steps[steps > SAME_PASS * steps.mean()])
            return float(steps[len(steps) // 2])
    return 1.0


@compiled
def bracket(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Index of the nearest observation strictly before each date, and strictly after; -1 if none."""
    dates, pixels = series.shape
    before, after = np.empty((dates, pixels), np.int32), np.empty((dates, pixels), np.int32)
    for pixel in range(pixels):
        before[0, pixel] = after[dates - 1, pixel] = -1
    for early in range(dates - 1):
        late = dates - 1 - early
        for pixel in range(pixels):
            before[early + 1, pixel] = before[early, pixel] if np.isnan(series[early, pixel]) else early
        for pixel in range(pixels):
            after[late - 1, pixel] = after[late, pixel] if np.isnan(series[late, pixel]) else late
    return before, after


@compiled(fastmath=False, inline="always")
def _between(series: np.ndarray, times: np.ndarray, date: int, pixel: int, early: int, late: int) -> float:
    if early < 0 or late < 0:
        return series[max(early, late), pixel]
    span = times[late] - times[early]
    share = (times[date] - times[early]) / span if span > 0 else 0.5
    return series[early, pixel] * (1 - share) + series[late, pixel] * share


@compiled(fastmath=False)
def interpolate(series: np.ndarray, times: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    """Fill the gaps in place. Past either end of a series, the nearest date is repeated."""
    for date in range(series.shape[0]):
        for pixel in range(series.shape[1]):
            early, late = before[date, pixel], after[date, pixel]
            if np.isnan(series[date, pixel]) and max(early, late) >= 0:
                series[date, pixel] = _between(series, times, date, pixel, early, late)


def gap_lengths(times: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Time between the observations around each value, or to the only one at an end of the series."""
    now = times[:, None]
    return np.where(after < 0, now, times[after]) - np.where(before < 0, now, times[before])


@compiled(fastmath=False, inline="always")
def _exposure(times: np.ndarray, date: int, early: int, late: int, step: float) -> float:
    """Relative variance of an interpolated value: noise, plus a random walk pinned at both ends."""
    if early < 0 or late < 0:
        return 1.0 + abs(times[date] - times[max(early, late)]) / step
    span = times[late] - times[early]
    return 1.0 + ((times[date] - times[early]) * (times[late] - times[date]) / span / step if span > 0 else 0)


@compiled(fastmath=False)
def _leave_one_out(
    series: np.ndarray, times: np.ndarray, before: np.ndarray, after: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    squares, counts = np.zeros(len(times)), np.zeros(len(times))
    exposure = np.zeros(series.shape, np.float32)
    for date in range(series.shape[0]):
        for pixel in range(series.shape[1]):
            early, late = before[date, pixel], after[date, pixel]
            if max(early, late) < 0:
                continue
            exposure[date, pixel] = _exposure(times, date, early, late, step)
            if not np.isnan(series[date, pixel]):
                error = series[date, pixel] - _between(series, times, date, pixel, early, late)
                squares[date] += error * error / exposure[date, pixel]
                counts[date] += 1
    return squares, counts, exposure


def deviation(
    series: np.ndarray, times: np.ndarray, before: np.ndarray, after: np.ndarray, step: float
) -> np.ndarray:
    """Standard deviation of the interpolated values, from how well observed ones would be predicted."""
    squares, counts, exposure = _leave_one_out(series, times, before, after, step)
    if counts.any():
        pooled = np.mean(squares[counts > 0] / counts[counts > 0])
    else:  # no pixel is seen twice, so only their spread can hint at the error
        pooled = np.var(series[~np.isnan(series)], dtype=np.float64)
    variance = (squares + _POOLED_PIXELS * pooled) / (counts + _POOLED_PIXELS)
    return np.sqrt(exposure * variance[:, None]).astype(np.float32)
