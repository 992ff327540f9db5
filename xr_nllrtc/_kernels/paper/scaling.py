"""Bringing values in any unit to the range that the paper's parameters assume."""

from __future__ import annotations

import numpy as np

_TAIL = 0.001  # a few saturated pixels must not set the range
_MOST_COUNTS = 2**17
_OFF_LATTICE = 0.05  # of a step: more than float32 loses on 16-bit counts


def to_unit_range(values: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Float64 values in about [0, 1] with NaN in the gaps, and the offset and span that bring them back."""
    known, origin, step = _as_counts(values[~gaps].astype(np.float64))
    low, high = np.quantile(known, (_TAIL, 1 - _TAIL))
    span = (high - low) or np.ptp(known) or 1.0
    known -= low
    known /= span
    scaled = np.full(values.shape, np.nan)
    scaled[~gaps] = known
    return scaled, float(origin + low * step), float(span * step)


def _as_counts(known: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The whole numbers behind values that are scaled counts, with their origin and step; else the values.

    The logDet iteration amplifies a change in the last bit until it shows. So counts and reflectance give
    the same fill only if the solver sees the very same numbers.
    """
    levels = np.unique(known)
    rises = np.diff(levels)
    if not rises.size or rises.min() < np.ptp(levels) / _MOST_COUNTS:
        return known, 0.0, 1.0
    step = rises[rises < 1.5 * rises.min()].mean()
    step = np.ptp(levels) / np.rint(rises / step).sum()
    counts = (levels - levels[0]) / step
    if np.abs(counts - np.rint(counts)).max() > _OFF_LATTICE:
        return known, 0.0, 1.0
    return np.rint((known - levels[0]) / step), levels[0], step
