"""The leading eigenpairs of a small Gram matrix.

Thresholding keeps few of them, and at this size LAPACK takes as long over a few as over all. Here the
matrix is made tridiagonal, and the wanted eigenpairs are found side by side, one in each SIMD lane.
"""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.jit import compiled

_LANES = 8
_LARGEST = 200  # LAPACK's blocked code wins above this size
_TINY = 1e-30  # stands in for a zero pivot; the trace is scaled to 1
# Eigenvectors found one by one lose orthogonality when their eigenvalues are closer than this.
_LEAST_GAP = 1e-7


@compiled
def leading_eigenpairs(gram: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, largest first, for as long as each exceeds its floor, and their vectors as rows.

    `gram` is symmetric and positive semidefinite, and `floors` are positive and ascending.
    """
    size = len(gram)
    trace = 0.0
    for i in range(size):
        trace += gram[i, i]
    if trace <= floors[0]:
        return np.empty(0), np.empty((0, size))
    if size > _LARGEST:
        return _by_lapack(gram, floors)

    reflectors, diagonal, beside = _tridiagonalise(gram, trace)
    shifts, above = np.empty(size), np.empty(size)
    for rank in range(size):
        shifts[rank] = floors[rank] / trace
    _count_above(diagonal, beside, shifts, np.empty(size), above)
    count = 0
    while count < size and above[count] > count:
        count += 1
    lanes = _bisect(diagonal, beside, -(-count // _LANES) * _LANES)
    values = np.empty(count)
    for rank in range(count):
        if rank and lanes[rank - 1] - lanes[rank] <= _LEAST_GAP * np.sqrt(lanes[0] * lanes[rank]):
            return _by_lapack(gram, floors)
        values[rank] = lanes[rank] * trace
    return values, _reflect(reflectors, _eigenvectors(diagonal, beside, lanes), count)


@compiled
def _by_lapack(gram: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = len(gram)
    ascending, columns = np.linalg.eigh(gram)
    count = 0
    while count < size and ascending[size - 1 - count] > floors[count]:
        count += 1
    values, vectors = np.empty(count), np.empty((count, size))
    for rank in range(count):
        values[rank] = ascending[size - 1 - rank]
        for i in range(size):
            vectors[rank, i] = columns[i, size - 1 - rank]
    return values, vectors


@compiled
def _tridiagonalise(gram: np.ndarray, trace: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Householder's reduction of gram / trace, from the last row up.

    Row k of the first result is the v of the reflection I − v vᵀ that cleared it. `beside[k]` joins
    k − 1 and k. Rows are padded with zeros, so that every loop runs over whole SIMD vectors.
    """
    size = len(gram)
    padded = -(-size // _LANES) * _LANES
    matrix, reflectors, w = np.zeros((size, padded)), np.zeros((size, padded)), np.empty(padded)
    diagonal, beside = np.empty(size), np.zeros(size)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = gram[i, j] / trace
    for k in range(size - 1, -1, -1):
        diagonal[k] = matrix[k, k]
        square = 0.0
        for j in range(k):
            square += matrix[k, j] * matrix[k, j]
        if square < _TINY * _TINY:
            continue
        beside[k] = -np.sqrt(square) if matrix[k, k - 1] > 0 else np.sqrt(square)
        scale = 1 / np.sqrt(square - matrix[k, k - 1] * beside[k])
        matrix[k, k - 1] -= beside[k]
        v, width = reflectors[k], -(-k // _LANES) * _LANES
        for j in range(k):
            v[j] = matrix[k, j] * scale
        for j in range(width):
            w[j] = 0.0
        for i in range(k):
            weight = v[i]
            for j in range(width):
                w[j] += weight * matrix[i, j]
        along = 0.0
        for j in range(width):
            along += v[j] * w[j] / 2
        for j in range(width):
            w[j] -= along * v[j]
        for i in range(k):
            v_i, w_i = v[i], w[i]
            for j in range(width):
                matrix[i, j] -= v_i * w[j] + w_i * v[j]
    return reflectors, diagonal, beside


@compiled
def _pivot(entry: float, link: float, previous: float) -> float:
    """The next pivot in the factorisation of a tridiagonal matrix."""
    pivot = entry - link * link / previous
    return pivot if abs(pivot) > _TINY else -_TINY


@compiled
def _count_above(
    diagonal: np.ndarray, beside: np.ndarray, shifts: np.ndarray, pivots: np.ndarray, counts: np.ndarray
) -> None:
    """Sturm's count: as many eigenvalues exceed a shift as the shifted matrix has positive pivots."""
    for lane in range(len(shifts)):
        pivots[lane], counts[lane] = 1.0, 0.0
    for i in range(len(diagonal)):
        entry, link = diagonal[i], beside[i]
        for lane in range(len(shifts)):
            pivot = _pivot(entry - shifts[lane], link, pivots[lane])
            pivots[lane] = pivot
            counts[lane] += 1.0 if pivot > 0 else 0.0


@compiled
def _bisect(diagonal: np.ndarray, beside: np.ndarray, lanes: int) -> np.ndarray:
    """The largest eigenvalues, which lie in [0, 1], one bit at a time."""
    values, pivots, counts = np.zeros(lanes), np.empty(lanes), np.empty(lanes)
    step = 0.5
    for lane in range(lanes):
        values[lane] = step
    for _ in range(52):
        _count_above(diagonal, beside, values, pivots, counts)
        step /= 2
        for lane in range(lanes):
            values[lane] += step if counts[lane] > lane else -step
    return values


@compiled
def _eigenvectors(diagonal: np.ndarray, beside: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Unscaled eigenvectors as columns, by factorising from both ends and meeting where it is safest."""
    size, lanes = len(diagonal), len(values)
    down, up, vectors = np.empty((size, lanes)), np.empty((size, lanes)), np.empty((size, lanes))
    for lane in range(lanes):
        down[0, lane] = _pivot(diagonal[0] - values[lane], 0.0, 1.0)
        up[size - 1, lane] = _pivot(diagonal[size - 1] - values[lane], 0.0, 1.0)
    for i in range(1, size):
        k = size - 1 - i
        for lane in range(lanes):
            down[i, lane] = _pivot(diagonal[i] - values[lane], beside[i], down[i - 1, lane])
            up[k, lane] = _pivot(diagonal[k] - values[lane], beside[k + 1], up[k + 1, lane])
    for lane in range(lanes):
        twist, least = 0, np.inf
        for i in range(size):
            residual = abs(down[i, lane] + up[i, lane] - (diagonal[i] - values[lane]))
            if residual < least:
                twist, least = i, residual
        vectors[twist, lane] = 1.0
        for i in range(twist, 0, -1):
            vectors[i - 1, lane] = -beside[i] / down[i - 1, lane] * vectors[i, lane]
        for i in range(twist + 1, size):
            vectors[i, lane] = -beside[i] / up[i, lane] * vectors[i - 1, lane]
    return vectors


@compiled
def _reflect(reflectors: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """Undo the reduction on the first `count` columns, and return them as rows of unit length."""
    size, lanes = columns.shape
    along = np.empty(lanes)
    for k in range(1, size):
        for lane in range(lanes):
            along[lane] = 0.0
        for i in range(k):
            weight = reflectors[k, i]
            for lane in range(lanes):
                along[lane] += weight * columns[i, lane]
        for i in range(k):
            weight = reflectors[k, i]
            for lane in range(lanes):
                columns[i, lane] -= weight * along[lane]
    rows = np.empty((count, size))
    for lane in range(count):
        square = 0.0
        for i in range(size):
            square += columns[i, lane] * columns[i, lane]
        for i in range(size):
            rows[lane, i] = columns[i, lane] / np.sqrt(square)
    return rows
