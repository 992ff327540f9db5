"""Moving between labelled variables and plain (time, band, y, x) arrays, lazy or not."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._cube.dims import Dims

Array = Any
"""A NumPy or a dask array."""

_CHUNK_SIDE = 256


def to_dask(variable: xr.Variable, plane: tuple[Hashable, Hashable]) -> xr.Variable:
    """Back a variable by dask, in tiles of the `plane`, without loading it."""
    if variable.chunks is not None:
        return variable
    chunks = {dim: _CHUNK_SIDE if dim in plane else -1 for dim in variable.dims}
    return xr.Dataset({"tiled": variable.to_base_variable()}).chunk(chunks).variables["tiled"]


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
