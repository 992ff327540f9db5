"""Which pixels to look at when metadata leaves a doubt. They never depend on how a cube is chunked."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

_SPREAD_SIDE = 64
_PATCH_SIDE = 256
_PATCHES = 3
_LARGEST_WHOLE = 1024 * 1024  # pixels; a larger image may lie in more chunks than are worth reading
_MOST_DATES = 24


def is_in_memory(variable: xr.Variable) -> bool:
    """Whether looking at a variable's values reads nothing."""
    return variable.chunks is None and variable._in_memory


def spread(length: int, count: int = _SPREAD_SIDE) -> slice:
    """At most `count` evenly spaced steps of an axis."""
    step = -(-length // count)
    return slice(step // 2 if step < length else 0, length, step)


def patches(shape: tuple[int, int]) -> list[tuple[slice, slice]]:
    """Squares along a scene's diagonal, the central one first. They lie on a grid, and so in few chunks."""
    grid = [-(-length // _PATCH_SIDE) for length in shape]
    order = sorted(range(_PATCHES), key=lambda index: index != _PATCHES // 2)
    places = dict.fromkeys(tuple(size * (2 * i + 1) // (2 * _PATCHES) for size in grid) for i in order)

    def part(index: int, length: int) -> slice:
        start = max(min(index * _PATCH_SIDE, length - _PATCH_SIDE), 0)
        return slice(start, min(start + _PATCH_SIDE, length))

    return [(part(row, shape[0]), part(column, shape[1])) for row, column in places]


def sample_values(layer: xr.Variable, time: Hashable) -> Iterator[np.ndarray]:
    """A layer's finite values in a few places, which are read one by one. Stop when one has answered."""
    layer = layer.isel({time: spread(layer.sizes.get(time, 1), _MOST_DATES)}, missing_dims="ignore")
    plane = sorted((dim for dim in layer.dims if dim != time), key=layer.sizes.__getitem__)[-2:]
    shape = [layer.sizes[dim] for dim in plane]
    parts = [layer]
    if len(plane) == 2 and shape[0] * shape[1] > _LARGEST_WHOLE:
        parts = [layer.isel(dict(zip(plane, patch, strict=True))) for patch in patches((shape[0], shape[1]))]
    for part in parts:
        values = part.isel({dim: spread(part.sizes[dim]) for dim in plane}).values
        yield values[np.isfinite(values)]
