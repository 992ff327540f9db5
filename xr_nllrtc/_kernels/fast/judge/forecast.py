"""What each place should look like on each date, judged from the earlier dates and from the later ones.

A place is taken for a random walk seen through noise, and followed by a Kalman filter from each end of the
series. The more an observation is doubted, the less it counts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xr_nllrtc._kernels.fast.judge.views import MEAN, STEADY, View
from xr_nllrtc._kernels.jit import compiled

_TINY = np.float32(1e-12)
_ONE_SIDED = np.float32(1e-4)  # a forecast with less precision rests on nothing
_BRIGHT = np.float32(0.12)  # this far above a place's usual level, an observation is half doubted at first


class Expectation(NamedTuple):
    """Arrays are (time, channel, place), or (time, place)."""

    weights: np.ndarray  # of the observations
    early: np.ndarray  # from the earlier dates; at the start of the series, from the later ones
    late: np.ndarray
    early_precision: np.ndarray
    late_precision: np.ndarray
    sums: np.ndarray  # (6, place), weighted, over time: the channels, 1, and the errors of STEADY and MEAN
    usual_errors: np.ndarray  # (2,): of STEADY and MEAN, on the median date


def first_doubts(view: View) -> np.ndarray:
    """A start for the rounds: doubt what is much brighter than its place usually is."""
    return _doubt_the_bright(view.values, view.seen, view.shares)


def forecast(view: View, doubts: np.ndarray, walks: np.ndarray) -> Expectation:
    """Forecast each date from the others. `walks` are the variances of the changes between them."""
    weights = _weigh(view.seen, doubts, view.shares)
    early, late = np.empty_like(view.values), np.empty_like(view.values)
    early_precision, late_precision = np.empty_like(weights), np.empty_like(weights)
    _filter(view.values, weights, walks, 1, early, early_precision)
    _filter(view.values, weights, walks, -1, late, late_precision)
    sums, errors = _compare(view.values, weights, early, late, early_precision, late_precision)
    totals = weights.sum(1)
    usual = np.array([_weighted_median(column, totals) for column in errors.T], np.float32)
    return Expectation(weights, early, late, early_precision, late_precision, sums, usual)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """The mean over the middle fifth of the weight, which does not jump as the weights change."""
    order = np.argsort(values, kind="stable")
    ends = np.cumsum(weights[order], dtype=np.float64)
    return float(np.diff(np.clip(ends / (ends[-1] + 1e-30), 0.3, 0.5), prepend=0.3) @ values[order] / 0.2)


@compiled
def _doubt_the_bright(values: np.ndarray, seen: np.ndarray, shares: np.ndarray) -> np.ndarray:
    dates, count = seen.shape
    doubts, one, zero = np.zeros((dates, count), np.float32), np.float32(1), np.float32(0)
    for _ in range(3):
        level, total = np.zeros(count, np.float32), np.zeros(count, np.float32)
        for date in range(dates):
            value, observed, doubt, share = values[date, STEADY], seen[date], doubts[date], shares[date]
            for i in range(count):
                weight = observed[i] * share * (np.float32(1.001) - doubt[i])
                level[i] += weight * value[i]
                total[i] += weight
        for i in range(count):
            level[i] /= total[i] + _TINY
        for date in range(dates):
            value, doubt = values[date, STEADY], doubts[date]
            for i in range(count):
                excess = max(value[i] - level[i], zero) / _BRIGHT
                doubt[i] = one - one / (one + excess * excess)
    return doubts


@compiled
def _weigh(seen: np.ndarray, doubts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The cloudier a date, the likelier that its mask misses some cloud."""
    weights = np.empty_like(seen)
    for date in range(len(seen)):
        observed, doubt, weight = seen[date], doubts[date], weights[date]
        share = shares[date] * shares[date] + np.float32(0.02)
        for i in range(len(weight)):
            belief = np.float32(1) - doubt[i]
            weight[i] = observed[i] * share * (belief * belief * belief + np.float32(1e-3))
    return weights


@compiled
def _filter(
    values: np.ndarray,
    weights: np.ndarray,
    walks: np.ndarray,
    direction: int,
    means: np.ndarray,
    precisions: np.ndarray,
) -> None:
    """Dates with no walk between them share their clouds, so they do not vouch for each other."""
    dates, channels, count = values.shape
    state, precision = np.zeros((channels, count), np.float32), np.zeros(count, np.float32)
    gains = np.empty(count, np.float32)
    for turn in range(dates):
        date = turn if direction > 0 else dates - 1 - turn
        walk = walks[min(date, date - direction)] if turn else np.float32(1)
        shown, weight = precisions[date], weights[date]
        for i in range(count):
            precision[i] /= np.float32(1) + precision[i] * walk
        source = precision if walk > 0 else precisions[date - direction]
        for i in range(count):
            shown[i] = source[i]
        for i in range(count):
            precision[i] += weight[i]
            gains[i] = weight[i] / (precision[i] + _TINY)
        for channel in range(channels):
            held, mean, value = state[channel], means[date, channel], values[date, channel]
            source = held if walk > 0 else means[date - direction, channel]
            for i in range(count):
                mean[i] = source[i]
            for i in range(count):
                held[i] += gains[i] * (value[i] - held[i])


@compiled
def _compare(
    values: np.ndarray,
    weights: np.ndarray,
    early: np.ndarray,
    late: np.ndarray,
    early_precision: np.ndarray,
    late_precision: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Let one side stand in for an empty other. Returns `Expectation.sums`, and each date's mean errors."""
    dates, channels, count = values.shape
    sums, errors = np.zeros((channels + 3, count), np.float32), np.zeros((dates, 2), np.float32)
    for date in range(dates):
        before, after, weight, total = early_precision[date], late_precision[date], weights[date], _TINY
        weight_sum = sums[channels]
        for i in range(count):
            weight_sum[i] += weight[i]
            total += weight[i]
        for channel in range(channels):
            value, first, last = values[date, channel], early[date, channel], late[date, channel]
            value_sum = sums[channel]
            for i in range(count):
                both = (before[i] * first[i] + after[i] * last[i] + _TINY * value[i]) / (
                    before[i] + after[i] + _TINY
                )
                first[i] = first[i] if before[i] > _ONE_SIDED else both
                last[i] = last[i] if after[i] > _ONE_SIDED else both
                value_sum[i] += weight[i] * value[i]
        for row, channel in enumerate((STEADY, MEAN)):
            value, first, last = values[date, channel], early[date, channel], late[date, channel]
            error_sum, mean = sums[channels + 1 + row], np.float32(0)
            for i in range(count):
                error = weight[i] * min(abs(value[i] - first[i]), abs(value[i] - last[i]))
                error_sum[i] += error
                mean += error
            errors[date, row] = mean / total
    return sums, errors
