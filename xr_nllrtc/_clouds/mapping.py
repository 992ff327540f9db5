"""Both algorithms as a dask graph, on sectors that depend on the scene's size and not on its chunks."""

from __future__ import annotations

import math

import dask.array as da
import numpy as np
from scipy import ndimage

from xr_nllrtc._blocks.stack import Stack
from xr_nllrtc._clouds.threshold import BRIGHT, NO_DATA, band_extremes, classify_sector

SECTOR = 512
"""The longest side of the sectors that have a threshold of their own. It is the paper's size of image."""


def detect_clouds(stack: Stack, radius: int) -> da.Array:
    """A lazy boolean (time, y, x) array, True under cloud."""
    values = da.asarray(stack.values).rechunk({1: -1}, method="tasks")
    dates, _, rows, columns = values.chunks
    extremes = values.map_blocks(
        band_extremes,
        encodings=stack.encodings,
        chunks=(dates, (2,), rows, columns),
        meta=_meta(4, np.float32),
    )
    sectors = extremes.rechunk((-1, -1, _sectors(sum(rows)), _sectors(sum(columns))), method="tasks")
    classes = sectors.map_blocks(classify_sector, times=stack.times, drop_axis=1, meta=_meta(3, np.uint8))
    depth = {axis: min(radius, classes.shape[axis]) for axis in (1, 2)}
    return classes.map_overlap(keep_clouds, depth, boundary="none", radius=radius, meta=_meta(3, bool))


def keep_clouds(classes: np.ndarray, radius: int) -> np.ndarray:
    """Algorithm 4: a bright pixel of (time, y, x) among dark ones is white ground, and no cloud.

    All votes are taken on the first guess, so that the order of visits cannot matter.
    """
    clouds = classes == BRIGHT
    window = np.ones(2 * radius + 1)
    for date in np.flatnonzero(clouds.any((1, 2))):
        votes = 2 * clouds[date].astype(np.int32) - (classes[date] != NO_DATA)
        for axis in (0, 1):
            votes = ndimage.correlate1d(votes, window, axis, mode="constant")
        clouds[date] &= votes >= 0
    return clouds


def _sectors(length: int) -> tuple[int, ...]:
    """Near-equal parts, since a sliver at the edge would have too few pixels for a threshold."""
    count = math.ceil(length / SECTOR)
    return tuple(length // count + (index < length % count) for index in range(count))


def _meta(ndim: int, dtype: type) -> np.ndarray:
    return np.empty((0,) * ndim, dtype)
