"""The search for similar patches, in a rearranged stack with NaN in its gaps."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.jit import compiled

# A patch whose variance is below this share of its mean square is flat, but for rounding.
_FLAT = 1e-12


@compiled
def correlations(plane: np.ndarray, target: np.ndarray, tops: np.ndarray, lefts: np.ndarray) -> np.ndarray:
    """Normalised cross-correlation of `target` with the patch at each corner. Bands lie within columns.

    It is taken over the entries known in both. A patch that shares under half of the target's known
    entries gets NaN, since so few correlate by chance. A flat one gets 0.
    """
    height, width = target.shape
    known, centre = 0, 0.0
    for i in range(height):
        for j in range(width):
            if not np.isnan(target[i, j]):
                known, centre = known + 1, target[i, j]
    similarity = np.empty((len(tops), len(lefts)))
    for row in range(len(tops)):
        for column in range(len(lefts)):
            count = sum_a = sum_b = sum_aa = sum_bb = sum_ab = 0.0
            for i in range(height):
                line = plane[tops[row] + i, lefts[column] :]
                for j in range(width):
                    a, b = target[i, j] - centre, line[j] - centre  # shifted, so that sums do not cancel
                    if not np.isnan(a + b):
                        count, sum_a, sum_b = count + 1, sum_a + a, sum_b + b
                        sum_aa, sum_bb, sum_ab = sum_aa + a * a, sum_bb + b * b, sum_ab + a * b
            spread_a, spread_b = count * sum_aa - sum_a * sum_a, count * sum_bb - sum_b * sum_b
            if count == 0 or 2 * count < known:
                similarity[row, column] = np.nan
            elif spread_a <= _FLAT * count * sum_aa or spread_b <= _FLAT * count * sum_bb:
                similarity[row, column] = 0.0
            else:
                similarity[row, column] = (count * sum_ab - sum_a * sum_b) / np.sqrt(spread_a * spread_b)
    return similarity
