"""The places that are judged together, as flat planes, and two ways to average over their neighbours."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xr_nllrtc._kernels.jit import compiled

MARGIN = 2
"""Columns that are never seen, at the end of each row. They let a blur run along the flat plane."""

_POOL = 5  # places from one pool to the next


class Lattice(NamedTuple):
    """Places in rows. A pool is a Gaussian average of the places around one point of a coarser grid."""

    rows: int
    pitch: int  # columns, with the margin
    pool_down: np.ndarray  # (pool, row)
    pool_across: np.ndarray  # (column, pool)
    spread_down: np.ndarray  # (row, pool)
    spread_across: np.ndarray  # (pool, column)


@lru_cache(maxsize=64)
def lattice_of(rows: int, columns: int) -> Lattice:
    (pool_down, spread_down), (pool_across, spread_across) = _pools(rows), _pools(columns + MARGIN)
    matrices = pool_down, pool_across.T, spread_down, spread_across.T
    return Lattice(rows, columns + MARGIN, *(np.ascontiguousarray(m, np.float32) for m in matrices))


def _pools(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis: the weights of places in pools, and of pools in places."""
    apart = np.linspace(0, length - 1, -(-length // _POOL) + 1)[:, None] - np.arange(length)
    pool, spread = (np.exp(-0.5 * (apart / width) ** 2) for width in (_POOL, 0.6 * _POOL))
    pool[pool < 1e-4] = spread[spread < 1e-4] = 0
    return pool / (_POOL * np.sqrt(2 * np.pi)), (spread / spread.sum(0)).T


def flatten(images: np.ndarray) -> np.ndarray:
    """(..., row, column) images as planes of their lattice."""
    planes = np.zeros((*images.shape[:-1], images.shape[-1] + MARGIN), np.float32)
    planes[..., :-MARGIN] = images
    return planes.reshape(*images.shape[:-2], -1)


@compiled
def blur(plane: np.ndarray, weights: np.ndarray, pitch: int, spare: np.ndarray, out: np.ndarray) -> None:
    """Average ``plane * weights`` over 5 × 5 places. `spare` is a `blurring_room`; `out` may be `plane`."""
    count, edge, middle = len(plane), np.float32(1 / 8), np.float32(2 / 8)
    first, second = spare[0], spare[1]
    weighted, across = first[2:], second[2 * pitch :]
    for i in range(count):
        weighted[i] = plane[i] * weights[i]
    a, b, c, d, e = first, first[1:], first[2:], first[3:], first[4:]
    for i in range(count):
        across[i] = edge * (a[i] + e[i]) + middle * (b[i] + c[i] + d[i])
    a, b, c, d, e = second, second[pitch:], second[2 * pitch :], second[3 * pitch :], second[4 * pitch :]
    for i in range(count):
        out[i] = edge * (a[i] + e[i]) + middle * (b[i] + c[i] + d[i])


@compiled
def blurring_room(lattice: Lattice) -> np.ndarray:
    return np.zeros((2, (lattice.rows + 4) * lattice.pitch + 4), np.float32)


@compiled
def pool(planes: np.ndarray, lattice: Lattice) -> np.ndarray:
    """(plane, place) to (plane, pool row, pool column)."""
    count, rows = len(planes), lattice.rows
    narrow = np.dot(planes.reshape(count * rows, lattice.pitch), lattice.pool_across)
    pools = np.empty((count, len(lattice.pool_down), narrow.shape[1]), np.float32)
    for k in range(count):
        np.dot(lattice.pool_down, narrow[k * rows : (k + 1) * rows], pools[k])
    return pools


@compiled
def spread(pools: np.ndarray, lattice: Lattice, out: np.ndarray) -> None:
    """Interpolate pools smoothly to (plane, place)."""
    count, rows = len(pools), lattice.rows
    narrow = np.empty((count * rows, pools.shape[2]), np.float32)
    for k in range(count):
        np.dot(lattice.spread_down, pools[k], narrow[k * rows : (k + 1) * rows])
    np.dot(narrow, lattice.spread_across, out.reshape(count * rows, lattice.pitch))


def spread_out(pools: np.ndarray, lattice: Lattice) -> np.ndarray:
    """`spread`, to new planes."""
    planes = np.empty((len(pools), lattice.rows * lattice.pitch), np.float32)
    spread(np.ascontiguousarray(pools, np.float32), lattice, planes)
    return planes
