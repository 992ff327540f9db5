"""Moving between labelled variables and plain (time, band, y, x) arrays, lazy or not."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._blocks.stack import Array
from xr_nllrtc._schema.dims import Dims

_TILE_SIDE = 256
_TILE_BYTES = 64 * 2**20


@dataclass(frozen=True)
class RowOrder:
    """How the rows of a stack, which starts in the north, relate to those of the user's object."""

    height: int
    mirrored: bool

    def rows(self, rows: slice) -> slice:
        """Where some rows of the user's object lie in the stack, and the other way round."""
        start, stop, _ = rows.indices(self.height)
        return slice(self.height - stop, self.height - start) if self.mirrored else slice(start, stop)

    def turn(self, array: Array) -> Array:
        """A (..., y, x) array from the user's order of rows to the stack's, or back."""
        return array[..., ::-1, :] if self.mirrored else array


def to_dask(variable: xr.Variable, plane: tuple[Hashable, Hashable]) -> xr.Variable:
    """Back a variable by dask, in tiles of the `plane`, without loading it."""
    if variable.chunks is not None:
        return variable
    stored = {} if variable._in_memory else variable.encoding.get("preferred_chunks", {})
    chunks = tile(dict(variable.sizes), plane, variable.dtype.itemsize, stored)
    return variable.to_base_variable().chunk(chunks)


def tile(
    sizes: Mapping[Hashable, int], plane: tuple[Hashable, Hashable], itemsize: int, stored: Mapping[Any, Any]
) -> dict[Hashable, int]:
    """Chunks that are narrow in the `plane` and deep in the other dims, made of whole `stored` chunks."""
    units = {dim: stored[dim] if isinstance(stored.get(dim), int) else 1 for dim in sizes}
    chunks = {dim: -(-_TILE_SIDE // unit) * unit if dim in plane else unit for dim, unit in units.items()}
    chunks = {dim: min(chunk, sizes[dim]) for dim, chunk in chunks.items()}
    for dim in sorted((dim for dim in sizes if dim not in plane), key=sizes.__getitem__):
        room = max(_TILE_BYTES // (math.prod(chunks.values()) * itemsize), 1)
        chunks[dim] = min(chunks[dim] * room, sizes[dim])
    return chunks


def to_stack_order(variable: xr.Variable, dims: Dims) -> Array:
    """A variable's data as (time, band, y, x), with length 1 where it lacks a dim."""
    order = (dims.time, dims.band, dims.y, dims.x)
    squeezed = variable.isel({dim: 0 for dim in variable.dims if dim not in order})
    data = squeezed.data if variable.chunks is not None else squeezed.values
    data = data.transpose([squeezed.dims.index(dim) for dim in order if dim in squeezed.dims])
    return data[tuple(slice(None) if dim in squeezed.dims else None for dim in order)]


def from_stack_order(data: Array, dims: Dims, wanted: Sequence[Hashable]) -> Array:
    """The inverse of `to_stack_order`, for a variable whose dims are `wanted`."""
    order = (dims.time, dims.band, dims.y, dims.x)
    data = data[tuple(slice(None) if dim in wanted else 0 for dim in order)]
    present = [dim for dim in order if dim in wanted]
    data = data.transpose([present.index(dim) for dim in wanted if dim in present])
    return data[tuple(slice(None) if dim in present else None for dim in wanted)]


def join_bands(parts: Sequence[Array]) -> Array:
    """Concatenate along the band axis, without a copy if there is one part."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def runs(indices: Sequence[int]) -> list[slice]:
    """Ascending indices as slices, which neither copy NumPy arrays nor shuffle dask ones."""
    starts = [index for index in indices if index - 1 not in indices]
    stops = [index + 1 for index in indices if index + 1 not in indices]
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]
