"""Completing the patch mode: one reweighted least-squares step on log det(Gram + ridge)."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.jit import compiled


@compiled
def complete(gram: np.ndarray, ridge: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Coefficients that give a column's missing rows from its known rows, which come first in `gram`.

    `ridge` has one entry for each known row, and pulls the coefficients towards `prior`.
    """
    missing, known = prior.shape
    factor = np.empty((known + missing, known))
    # Cholesky of the known block. The missing rows ride along, which is the forward substitution.
    for row in range(known + missing):
        ours = factor[row]
        for column in range(min(row + 1, known)):
            theirs, rest = factor[column], np.float64(gram[row, column])
            if row >= known:
                rest += ridge[column] * prior[row - known, column]
            for k in range(column):
                rest -= ours[k] * theirs[k]
            if row == column:
                ours[column] = 1 / np.sqrt(max(rest, 0.0) + ridge[row])
            else:
                ours[column] = rest * theirs[column]
    coefficients = np.empty((missing, known), np.float32)
    for row in range(missing):
        ours = factor[known + row]
        for column in range(known - 1, -1, -1):
            theirs = factor[column]
            coefficients[row, column] = value = ours[column] * theirs[column]
            for k in range(column):
                ours[k] -= value * theirs[k]
    return coefficients


@compiled
def centre_and_weigh(columns: np.ndarray, weights: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Prepare columns for a weighted covariance, ``out @ out.T``, and return their weighted mean."""
    roots, total = np.empty(len(weights), np.float32), np.float32(1e-20)
    for i in range(len(weights)):
        roots[i] = np.sqrt(weights[i])
        total += weights[i]
    means = np.empty(len(columns), np.float32)
    for row in range(len(columns)):
        values, centred, mean = columns[row], out[row], np.float32(0)
        for i in range(len(weights)):
            mean += weights[i] * values[i]
        means[row] = mean = mean / total
        for i in range(len(weights)):
            centred[i] = (values[i] - mean) * roots[i]
    return means


def regress(
    columns: np.ndarray, weights: np.ndarray, ridge: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and intercepts that complete the last rows of weighted columns from their first."""
    centred = np.empty_like(columns)
    means = centre_and_weigh(columns, weights, centred)
    coefficients = complete(centred @ centred.T, ridge, prior)
    return coefficients, means[len(ridge) :] - coefficients @ means[: len(ridge)]
