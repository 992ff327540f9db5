"""Bringing values in any unit to the range that the paper's parameters assume."""

from __future__ import annotations

import numpy as np

_TAIL = 0.001  # a few saturated pixels must not set the range


def to_unit_range(values: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Float64 values in about [0, 1] with NaN in the gaps, and the offset and span that bring them back."""
    low, high = np.quantile(values[~gaps].astype(np.float64), (_TAIL, 1 - _TAIL), overwrite_input=True)
    span = (high - low) or float(np.ptp(values[~gaps].astype(np.float64))) or 1.0
    scaled = np.full(values.shape, np.nan)
    np.copyto(scaled, values, where=~gaps)
    scaled -= low
    scaled /= span
    return scaled, float(low), float(span)
