"""The signs of cloud and shadow on one date, which are the inputs of the judge's networks.

Cloud brightens the steady channel, and shadow darkens all, for one date. So a *spike* departs from both
forecasts in the same direction, where a change that lasts agrees with the later one. Real change also follows
the pattern of the ground, so a regression on the forecasts explains it. Cloud and shadow leave a *misfit*.

Sizes are given as logarithms, so that a network can compare two by their difference. A change to any sign
needs new weights: run `python -m benchmarks.train_judge`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from xr_nllrtc._kernels.fast.completion import centre_and_weigh, complete
from xr_nllrtc._kernels.fast.judge.forecast import Expectation
from xr_nllrtc._kernels.fast.judge.lattice import Lattice, blur, blurring_room, pool, spread
from xr_nllrtc._kernels.fast.judge.views import MEAN, STEADY, VARIED
from xr_nllrtc._kernels.jit import compiled

# Rows of the signs. The first few are also averaged over the nearest places, and over a wider pool.
_SEEN, _DOUBT, BRIGHT_SPIKE, DARK_SPIKE, _STEADY_MISFIT, _MEAN_MISFIT, _MISFIT_SIZE = range(7)
_POOLED, _BLURRED = 7, 6
_VARIED_MISFIT, _DEPARTURES, _HISTORY, _TEXTURE, _ROUGHNESS, _GLARE = 7, 8, 13, 20, 22, 23
_NEAR, _WIDE = 25, 31  # where those averages start
SEEN_NEARBY = _NEAR + _SEEN
PLACE_SIGNS = _WIDE + _POOLED
DATE_SIGNS = _POOLED + 4

_FAINT = np.float32(0.01)  # a difference that hardly shows
_BLACK = np.float32(0.08)  # keeps ratios of dark ground in bounds
_MOST, _NEARLY_ALL = np.float32(0.72), np.float32(0.85)  # of a rim
_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-9)


@compiled
def read_signs(
    values: np.ndarray,
    seen: np.ndarray,
    doubts: np.ndarray,
    ground: np.ndarray,
    forecast: Expectation,
    lattice: Lattice,
    date: int,
    signs: np.ndarray,
) -> np.ndarray:
    """Write the (sign, place) signs of a date's places, and return those of the date as a whole."""
    observed, expected = seen[date], _expected(forecast, date)
    _copy(observed, signs[_SEEN])
    _copy(doubts[date], signs[_DOUBT])
    _read_departures(values[date], forecast.early[date], forecast.late[date], signs)
    _read_misfits(values[date], expected, forecast, date, signs)
    _read_history(values[date], expected, forecast, date, signs[_HISTORY:])

    spare, inverse = blurring_room(lattice), np.empty_like(observed)
    blur(observed, np.ones_like(observed), lattice.pitch, spare, inverse)
    around, near_ground = signs[SEEN_NEARBY], ground[1]
    for i in range(len(observed)):
        around[i] = inverse[i] / (near_ground[i] + _TINY)
        inverse[i] = _ONE / (inverse[i] + _TINY)
    for row in range(1, _BLURRED):
        _local_mean(signs[row], observed, inverse, lattice.pitch, spare, signs[_NEAR + row])
    _read_texture(
        values[date, MEAN], expected[MEAN], observed, inverse, lattice.pitch, spare, signs[_TEXTURE:]
    )
    misfit, smooth, roughness = signs[_MEAN_MISFIT], signs[_NEAR + _MEAN_MISFIT], signs[_ROUGHNESS]
    for i in range(len(observed)):  # a field has sharp edges, and a cloud has not
        roughness[i] = abs(misfit[i] - smooth[i])
    _local_mean(roughness, observed, inverse, lattice.pitch, spare, roughness)
    _read_pools(signs, ground[0], lattice)
    return _read_date(signs, ground[0])


@compiled(inline="always")
def rough_log(x: Any) -> Any:
    """Half of log₂, straight between the powers of two. Read from the float's bits, it vectorises."""
    return np.float32(np.float32(x).view(np.int32)) * np.float32(2.0**-24) - np.float32(63.5)


@compiled(inline="always")
def _size(difference: float) -> float:
    """Like a logarithm on either side of 0."""
    return np.copysign(rough_log(_ONE + abs(difference) / _FAINT), difference)


@compiled(inline="always")
def _ratio(value: Any, other: Any) -> float:
    value, other = max(value, _ZERO) + _BLACK, max(other, _ZERO) + _BLACK
    return _size(np.float32(0.5) * (value - other) / (value + other))


@compiled
def _copy(plane: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(plane)):
        out[i] = plane[i]


@compiled
def _expected(forecast: Expectation, date: int) -> np.ndarray:
    """The two forecasts as one."""
    before, after = forecast.early_precision[date], forecast.late_precision[date]
    expected = np.empty_like(forecast.early[date])
    for channel in range(3):
        early, late, both = forecast.early[date, channel], forecast.late[date, channel], expected[channel]
        for i in range(len(both)):
            both[i] = early[i] + (late[i] - early[i]) * after[i] / (before[i] + after[i] + _TINY)
    return expected


@compiled
def _read_departures(values: np.ndarray, early: np.ndarray, late: np.ndarray, signs: np.ndarray) -> None:
    """How each channel compares with the higher of its forecasts, and with the lower."""
    value, first, last = values[STEADY], early[STEADY], late[STEADY]
    above, below, ratio = signs[BRIGHT_SPIKE], signs[_DEPARTURES], signs[_DEPARTURES + 1]
    for i in range(len(value)):
        above[i] = _size(value[i] - max(first[i], last[i]))
    for i in range(len(value)):
        below[i] = _size(value[i] - min(first[i], last[i]))
    for i in range(len(value)):
        ratio[i] = _ratio(value[i], min(first[i], last[i]))
    glare, level = signs[_GLARE], signs[_GLARE + 1]
    for i in range(len(value)):  # a logarithm hardly tells white cloud from a harvest
        glare[i] = min(max(value[i] - max(first[i], last[i]), _ZERO), _ONE)
        level[i] = min(max(value[i], _ZERO), np.float32(1.5))
    for channel, low, high in (
        (MEAN, DARK_SPIKE, _DEPARTURES + 2),
        (VARIED, _DEPARTURES + 3, _DEPARTURES + 4),
    ):
        value, first, last, below, above = (
            values[channel],
            early[channel],
            late[channel],
            signs[low],
            signs[high],
        )
        for i in range(len(value)):
            below[i] = _ratio(value[i], min(first[i], last[i]))
        for i in range(len(value)):
            above[i] = _ratio(value[i], max(first[i], last[i]))


@compiled
def _read_misfits(
    values: np.ndarray, expected: np.ndarray, forecast: Expectation, date: int, signs: np.ndarray
) -> None:
    """What is left of the date's change, after a regression on both forecasts."""
    weights = forecast.weights[date]
    columns = np.empty((9, len(weights)), np.float32)
    for channel in range(3):
        _copy(forecast.early[date, channel], columns[channel])
        _copy(forecast.late[date, channel], columns[3 + channel])
        value, both, change = values[channel], expected[channel], columns[6 + channel]
        for i in range(len(weights)):
            change[i] = value[i] - both[i]
    centred, total = np.empty_like(columns), _ZERO
    for i in range(len(weights)):
        total += weights[i]
    means = centre_and_weigh(columns, weights, centred)
    slopes = complete(np.dot(centred, centred.T), np.full(6, 0.3 + 1e-3 * total), np.zeros((3, 6)))
    explained = np.dot(slopes, columns[:6])
    for channel, row in ((STEADY, _STEADY_MISFIT), (VARIED, _VARIED_MISFIT), (MEAN, _MEAN_MISFIT)):
        level = means[6 + channel]
        for k in range(6):
            level -= slopes[channel, k] * means[k]
        change, fit, misfit = columns[6 + channel], explained[channel], signs[row]
        for i in range(len(weights)):
            misfit[i] = _size(change[i] - fit[i] - level)


@compiled
def _read_history(
    values: np.ndarray, expected: np.ndarray, forecast: Expectation, date: int, signs: np.ndarray
) -> None:
    """The place over the whole series but this date: its level, its unrest, and how well it is known now."""
    weights, sums, count = forecast.weights[date], forecast.sums, values.shape[1]
    inverse, total, least = np.empty(count, np.float32), sums[3], np.float32(1e-4)
    for i in range(count):
        inverse[i] = _ONE / (max(total[i] - weights[i], _ZERO) + least)
    value, value_sum, out = values[STEADY], sums[STEADY], signs[0]
    for i in range(count):
        out[i] = _size(value[i] - (value_sum[i] + (least - weights[i]) * value[i]) * inverse[i])
    value, value_sum, out = values[VARIED], sums[VARIED], signs[1]
    for i in range(count):
        out[i] = _ratio(value[i], (value_sum[i] + (least - weights[i]) * value[i]) * inverse[i])
    for row, channel in ((2, STEADY), (3, VARIED)):
        both, out = expected[channel], signs[row]
        for i in range(count):
            out[i] = rough_log(max(both[i], _ZERO) + _BLACK)
    steady_errors, mean_errors, out = sums[4], sums[5], signs[4]
    for i in range(count):
        out[i] = _size((steady_errors[i] + mean_errors[i]) / (total[i] + _TINY))
    before, after, worse, better = (
        forecast.early_precision[date],
        forecast.late_precision[date],
        signs[5],
        signs[6],
    )
    for i in range(count):
        worse[i] = rough_log(min(before[i], after[i]) + _FAINT)
        better[i] = rough_log(max(before[i], after[i]) + _FAINT)


@compiled
def _local_mean(
    plane: np.ndarray,
    observed: np.ndarray,
    inverse: np.ndarray,
    pitch: int,
    spare: np.ndarray,
    out: np.ndarray,
) -> None:
    blur(plane, observed, pitch, spare, out)
    for i in range(len(out)):
        out[i] *= inverse[i]


@compiled
def _read_texture(
    value: np.ndarray,
    expected: np.ndarray,
    observed: np.ndarray,
    inverse: np.ndarray,
    pitch: int,
    spare: np.ndarray,
    signs: np.ndarray,
) -> None:
    """Whether the ground's fine pattern shows: its correlation with the forecast's, and its contrast."""
    count, floor = len(value), np.float32(1e-5)
    shown, usual, joint = np.empty_like(value), np.empty_like(value), np.empty_like(value)
    _local_mean(value, observed, inverse, pitch, spare, shown)
    _local_mean(expected, observed, inverse, pitch, spare, usual)
    for i in range(count):
        a, b = value[i] - shown[i], expected[i] - usual[i]
        shown[i], usual[i], joint[i] = a * a, b * b, a * b
    for plane in (shown, usual, joint):
        blur(plane, observed, pitch, spare, plane)
    correlation, contrast = signs[0], signs[1]
    for i in range(count):
        correlation[i] = joint[i] / np.sqrt((shown[i] + floor) * (usual[i] + floor))
        contrast[i] = rough_log((shown[i] + floor) / (usual[i] + floor))


@compiled
def _read_pools(signs: np.ndarray, ground: np.ndarray, lattice: Lattice) -> None:
    """Means over some 20 places each way. A misfit's size counts only if it is smooth, as noise is not."""
    observed, smooth, size = signs[_SEEN], signs[_NEAR + _STEADY_MISFIT], signs[_MISFIT_SIZE]
    weighted = np.empty((_POOLED + 1, len(ground)), np.float32)
    for i in range(len(ground)):
        size[i] = abs(smooth[i])
    _copy(observed, weighted[_SEEN])
    _copy(ground, weighted[_POOLED])
    for row in range(1, _POOLED):
        sign, out = signs[row], weighted[row]
        for i in range(len(ground)):
            out[i] = sign[i] * observed[i]
    pools = pool(weighted, lattice)
    flat = pools.reshape(len(pools), -1)
    for row in range(_POOLED - 1, -1, -1):
        mean, total = flat[row], flat[_SEEN if row else _POOLED]
        for i in range(len(mean)):
            mean[i] /= total[i] + np.float32(1e-5)
    spread(pools[:_POOLED], lattice, signs[_WIDE:])


@compiled
def _read_date(signs: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """Means over all that the date shows."""
    means, observed = np.empty(DATE_SIGNS, np.float32), signs[_SEEN]
    total = area = bright = dark = noise = _TINY
    spike, shade = signs[_NEAR + BRIGHT_SPIKE], signs[_NEAR + DARK_SPIKE]
    misfit, smooth = signs[_STEADY_MISFIT], signs[_NEAR + _STEADY_MISFIT]
    for i in range(len(ground)):
        total += observed[i]
        area += ground[i]
        bright += observed[i] * max(spike[i], _ZERO)
        dark += observed[i] * min(shade[i], _ZERO)
        noise += observed[i] * abs(misfit[i] - smooth[i])
    for row in range(1, _POOLED + 1):
        sign, mean = signs[row if row < _POOLED else _TEXTURE], _ZERO
        for i in range(len(ground)):
            mean += observed[i] * sign[i]
        means[row] = mean / total
    means[_SEEN], means[-3], means[-2], means[-1] = total / area, bright / total, dark / total, noise / total
    return means


@compiled
def hazy_rims(signs: np.ndarray) -> np.ndarray:
    """From 0 to 1, the places beside gaps that are too bright, on a date where nearly all of those are.

    That is a mask drawn too tight. It shows along the whole rim, which no network of one place sees.
    """
    observed, around = signs[_SEEN], signs[SEEN_NEARBY]
    misfit, wide = signs[_STEADY_MISFIT], signs[_WIDE + _STEADY_MISFIT]
    hazy, total, agreement = np.empty_like(observed), np.float32(3), _ZERO
    for i in range(len(observed)):
        closeness, is_bright = min(np.float32(4) * max(_ONE - around[i], _ZERO), _ONE), misfit[i] > wide[i]
        hazy[i] = closeness * is_bright
        total += observed[i] * closeness * closeness
        agreement += observed[i] * closeness * closeness * is_bright
    hazy *= min(max((agreement / total - _MOST) / (_NEARLY_ALL - _MOST), _ZERO), _ONE)
    return hazy
