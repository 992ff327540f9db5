"""Weighted singular value thresholding of one unfolding, equation (8), without an SVD.

With Z = U Σ Vᵀ, thresholding leaves U diag(kept / σ) Uᵀ Z, and U and σ² are the eigenpairs of the small
matrix Z Zᵀ. A tensor is never unfolded: it is viewed as (before, mode, after).
"""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.jit import compiled
from xr_nllrtc._kernels.paper.eigen import leading_eigenpairs

_FEW_ROWS = 8


@compiled
def take_away(tensor: np.ndarray, removed: np.ndarray, cuts: np.ndarray, kept: np.ndarray) -> None:
    """Write to `removed` what is lost when the singular values, largest first, are lowered by `cuts`.

    Both tensors are (before, mode, after), and `cuts` ascend. `kept` receives the lowered singular values.
    """
    before, length, after = tensor.shape
    if after > 1:
        remover = _remover(_gram(tensor), cuts, kept)
        for index in range(before):
            np.dot(remover, tensor[index], removed[index])
        return
    # An unfolding and its transpose have the same singular values, so the shorter side serves.
    matrix, result = tensor.reshape(before, length), removed.reshape(before, length)
    if before <= length:
        np.dot(_remover(np.dot(matrix, matrix.T), cuts, kept), matrix, result)
    else:
        np.dot(matrix, _remover(np.dot(matrix.T, matrix), cuts, kept), result)


@compiled
def _gram(tensor: np.ndarray) -> np.ndarray:
    before, length, after = tensor.shape
    gram = np.zeros((length, length))
    for index in range(before):
        rows = tensor[index]
        if length > _FEW_ROWS:
            product = np.dot(rows, rows.T)
            for i in range(length):
                for j in range(length):
                    gram[i, j] += product[i, j]
            continue
        for i in range(length):  # BLAS spends longer packing so few rows than multiplying them
            for j in range(i + 1):
                total = gram[i, j]
                for k in range(after):
                    total += rows[i, k] * rows[j, k]
                gram[i, j] = gram[j, i] = total
    return gram


@compiled
def _remover(gram: np.ndarray, cuts: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The identity, less the share of each singular vector that survives."""
    size = len(gram)
    floors = np.empty(size)
    for rank in range(size):
        floors[rank], kept[rank] = cuts[rank] * cuts[rank], 0.0
    squares, vectors = leading_eigenpairs(gram, floors)
    shares = np.empty(vectors.shape)
    for rank in range(len(squares)):
        sigma = np.sqrt(squares[rank])
        kept[rank] = max(sigma - cuts[rank], 0.0)
        for i in range(size):
            shares[rank, i] = -kept[rank] / sigma * vectors[rank, i]
    remover = np.dot(shares.T, vectors) if len(squares) else np.zeros((size, size))
    for i in range(size):
        remover[i, i] += 1.0
    return remover
