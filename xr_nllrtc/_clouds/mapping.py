"""Both algorithms as a dask graph, on sectors that depend on the scene's size and not on its chunks."""

from __future__ import annotations

import math

import dask.array as da
import numpy as np

from xr_nllrtc._blocks.stack import Stack
from xr_nllrtc._clouds.neighbours import keep_clouds
from xr_nllrtc._clouds.threshold import band_extremes, classify_sector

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


def _sectors(length: int) -> tuple[int, ...]:
    """Near-equal parts, since a sliver at the edge would have too few pixels to judge."""
    count = math.ceil(length / SECTOR)
    return tuple(length // count + (index < length % count) for index in range(count))


def _meta(ndim: int, dtype: type) -> np.ndarray:
    return np.empty((0,) * ndim, dtype)
