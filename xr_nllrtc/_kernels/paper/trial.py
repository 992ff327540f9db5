"""From a completion to an `Estimate`, with a deviation measured by a second, trial completion.

ADMM gives no variance. So observed values are hidden under shifted copies of the block's own gaps, the
method fills them, and its errors there stand for its errors in the gaps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xr_nllrtc._kernels.interface import Block, Estimate, Source

Completion = Callable[[Block, np.ndarray, np.ndarray], np.ndarray]
"""Takes a block, the gaps to assume and the gaps wanted. Gives the block's shape, with NaN for no fill."""

BYTES_PER_VALUE = 8 + 3
"""One completion at a time, and the masks of a trial."""

_SHIFTS = ((0.5, 0.5), (0.5, 0), (0, 0.5), (0.25, 0.25), (0.13, 0.37), (0.71, 0.07))  # of the block's sides
_MOST_HIDDEN = 0.4  # of a date's observations; hiding more would leave a much harder problem
_LEAST_HIDDEN = 256  # pixels, so that a small gap gets a steady figure too
_PRIOR_ERRORS = 2.0  # the band's own spread counts for this many errors of the trial


def estimate_with(complete: Completion, block: Block, with_deviation: bool) -> Estimate:
    """Complete the gaps in a block's core."""
    wanted = np.zeros_like(block.gaps)
    wanted[:, :, *block.core] = block.gaps[:, :, *block.core]
    values = complete(block, block.gaps, wanted)[:, :, *block.core].copy()
    source = np.broadcast_to(np.uint8(Source.NLLRTC), values.shape)
    return Estimate(values, source, _deviation(complete, block, values) if with_deviation else None)


def _deviation(complete: Completion, block: Block, values: np.ndarray) -> np.ndarray:
    filled = (block.gaps[:, :, *block.core] & np.isfinite(values)).any((2, 3))
    hidden = _trial_gaps(block, np.flatnonzero(filled.any(1)))
    trial = complete(block, block.gaps | hidden, hidden)
    deviation = np.full(values.shape, np.nan, np.float32)
    for date, band in np.argwhere(filled):
        observed = block.values[date, band][~block.gaps[date, band]].astype(np.float64)
        if not observed.size:
            observed = block.values[:, band][~block.gaps[:, band]].astype(np.float64)
        centre, variance = observed.mean(), observed.var()
        scored = hidden[date, band] & np.isfinite(trial[date, band])
        fills = trial[date, band][scored]
        squares = (fills - block.values[date, band][scored]) ** 2 / _novelty(fills, centre, variance)
        prior = _PRIOR_ERRORS / (1 + squares.size)  # fades fast, or it would drown small errors
        typical = (squares.sum() + prior * variance) / (squares.size + prior)
        deviation[date, band] = np.sqrt(typical * _novelty(values[date, band], centre, variance))
    return deviation


def _novelty(fills: np.ndarray, centre: float, variance: float) -> np.ndarray:
    """Relative variance of fills. As in a regression, it grows with their distance from the known values."""
    return 1 + (fills - centre) ** 2 / (2 * variance) if variance > 0 else np.ones(fills.shape)


def _trial_gaps(block: Block, dates: np.ndarray) -> np.ndarray:
    """Observed values to hide on each date, in the shapes of that date's gaps."""
    hidden = np.zeros_like(block.gaps)
    sightings = np.count_nonzero(~block.gaps, axis=0)
    rows, columns = sightings.shape[1:]
    for date in dates:
        gaps = block.gaps[date]
        spare = ~gaps & (sightings > 1)  # a pixel that is never seen cannot be filled
        shapes = gaps[~gaps.all((1, 2))].any(0)
        copies = [np.roll(shapes, (round(y * rows), round(x * columns)), (0, 1)) for y, x in _SHIFTS]
        usable, chosen = spare.any(0), np.zeros_like(shapes)
        for copy in sorted(copies, key=lambda copy: -np.count_nonzero(copy & usable)):
            chosen |= copy & usable
            if np.count_nonzero(chosen) >= _LEAST_HIDDEN:
                break
        enough = max(int(np.count_nonzero(shapes[block.core])), _LEAST_HIDDEN)
        chosen.flat[np.flatnonzero(chosen)[min(enough, int(_MOST_HIDDEN * usable.sum())) :]] = False
        hidden[date] = spare & chosen
        sightings -= hidden[date]
    return hidden
