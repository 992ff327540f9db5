"""Putting filled bands back into the form that the user's cube had."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._blocks.stack import Array
from xr_nllrtc._cube.arrays import from_stack_order, join_bands, to_dask, to_stack_order
from xr_nllrtc._cube.result.series import Series
from xr_nllrtc._kernels.interface import Source
from xr_nllrtc._messages import option
from xr_nllrtc._schema.dims import Dims
from xr_nllrtc._schema.encodings import stored_dtype, value_dtype
from xr_nllrtc._schema.georef import grid_mapping_of
from xr_nllrtc._schema.layers import Layer, layer_names

SOURCE_NAMES = ("observed", "nllrtc", "coarse_level", "interpolated_in_time", "unfilled")
_CHUNK_KEYS = ("chunks", "preferred_chunks", "shards", "chunksizes", "contiguous", "original_shape")
_SOURCE_ATTRS = {
    "long_name": "where each value came from",
    "flag_values": np.array(list(Source), np.uint8),
    "flag_meanings": " ".join(SOURCE_NAMES),
}


def by_variable(bands: Sequence[Layer]) -> list[tuple[slice, list[Layer]]]:
    """Each variable's bands, and where they lie in the stack."""
    groups = [list(group) for _, group in groupby(bands, lambda band: band.variable)]
    stops = np.cumsum([len(group) for group in groups]).tolist()
    return [(slice(stop - len(group), stop), group) for stop, group in zip(stops, groups, strict=True)]


def restore(obj: xr.DataArray | xr.Dataset, dims: Dims, bands: Sequence[Layer], values: Array) -> Any:
    """A copy of `obj` whose `bands` hold `values`."""
    result = obj.copy(deep=False)
    for place, group in by_variable(bands):
        source = group[0].holder(obj)
        data = values[:, place].astype(value_dtype(source), copy=False).astype(source.dtype, copy=False)
        if group[0].index is not None and len(group) < source.sizes[dims.band]:
            others = to_dask(source, (dims.y, dims.x)) if _is_lazy(values) else source
            data = _among_other_bands(data, group, to_stack_order(others, dims))
        target = group[0].holder(result)
        target.data = from_stack_order(data, dims, source.dims)
        target.encoding = _safe_encoding(source)
    if _is_lazy(values):
        _unify_chunks(result, dict(bands[0].holder(result).chunksizes))
    return result


def on_other_dates(
    obj: xr.DataArray | xr.Dataset, dims: Dims, bands: Sequence[Layer], series: Series
) -> tuple[Any, tuple[Layer, ...]]:
    """`obj` with blank bands on other dates, and without all else that varies in time."""
    groups = {group[0].variable: group for _, group in by_variable(bands)}
    indices = {tuple(band.index for band in group) for group in groups.values()} - {(None,)}
    if indices and indices != {tuple(range(obj.sizes[dims.band]))}:
        if len(indices) > 1:
            raise ValueError(
                f"With {option('times')}, bands that are not filled are left out, so all variables along "
                f"{dims.band!r} must have the same ones filled. Name them with {option('bands')}, "
                "or fill one variable at a time."
            )
        (kept,) = indices
        obj = obj.isel({dims.band: list(kept)})
        bands = [
            band if band.index is None else replace(band, index=kept.index(band.index)) for band in bands
        ]

    def placeholder(variable: xr.Variable) -> xr.Variable:
        shape = tuple({**variable.sizes, dims.time: series.coord.size}.values())
        return xr.Variable(
            variable.dims,
            np.broadcast_to(np.zeros((), variable.dtype), shape),
            variable.attrs,
            variable.encoding,
        )

    timeless = obj.coords.to_dataset().drop_dims([dims.time], errors="ignore")
    coords = timeless.assign_coords({series.name: series.coord}).coords
    if isinstance(obj, xr.DataArray):
        result = xr.DataArray(placeholder(obj.variable), coords, name=obj.name, attrs=obj.attrs)
        result.encoding = obj.encoding
        return result, tuple(bands)
    variables = {
        name: placeholder(variable) if name in groups else variable
        for name, variable in obj.data_vars.variables.items()
        if name in groups or dims.time not in variable.dims
    }
    return xr.Dataset(variables, coords, obj.attrs), tuple(bands)


def quality_layers(
    obj: xr.DataArray | xr.Dataset,
    dims: Dims,
    bands: Sequence[Layer],
    source: Array,
    uncertainty: Array,
    taken: set[Hashable],
) -> xr.Dataset:
    """``fill_source`` and ``fill_uncertainty``: shaped like the cube, or with a new dim for its variables."""
    first = bands[0].holder(obj)
    layers, coords, order = [source, uncertainty], {}, list(first.dims)
    if isinstance(obj, xr.Dataset) and (bands[0].index is None or len(by_variable(bands)) > 1):
        dim = next(name for name in ("band", "filled_band", "filled_band_") if name not in taken)
        order = [name for name in order if name in (dims.time, dims.y, dims.x)]
        order.insert(order.index(dims.time) + 1, dim)
        coords, dims = {dim: [str(name) for name in layer_names(bands)]}, replace(dims, band=dim)
    elif bands[0].index is not None and len(bands) < (count := first.sizes[dims.band]):
        layers = [_among_other_bands(layer, bands, _zeros(layer, count)) for layer in layers]

    mapping, encoding = grid_mapping_of(first)
    described = {"long_name": "standard deviation of the error of each filled value"}
    units = {str(band.holder(obj).attrs.get("units", "")) for band in bands}
    packed = any("scale_factor" in band.holder(obj).attrs for band in bands)
    if len(units) == 1 and units != {""} and not packed:
        described["units"] = units.pop()
    attrs: dict[str, dict[str, Any]] = {"fill_source": _SOURCE_ATTRS, "fill_uncertainty": described}
    variables = {
        name: xr.Variable(
            order, from_stack_order(layer, dims, order), {**described, **mapping}, dict(encoding)
        )
        for (name, described), layer in zip(attrs.items(), layers, strict=True)
    }
    return xr.Dataset(variables, coords)


def without_quality_layers(cube: xr.Dataset) -> xr.Dataset:
    """A cube less an earlier fill's layers, and less the dim that was made for them."""
    layers = [name for name in ("fill_source", "fill_uncertainty") if name in cube]
    in_use = {dim for name in cube if name not in layers for dim in cube.variables[name].dims}
    return cube.drop_vars(layers).drop_dims({dim for name in layers for dim in cube[name].dims} - in_use)


def _safe_encoding(variable: xr.Variable) -> dict[Any, Any]:
    """A filled variable's encoding, less what would spoil it when it is saved."""
    encoding, stored = _without_chunks(variable.encoding), stored_dtype(variable)
    if "scale_units" in encoding or stored is None or stored.kind == "f":
        # Xee puts the pixel size here, and floats need no packing.
        return {key: value for key, value in encoding.items() if key not in ("scale_factor", "add_offset")}
    return encoding


def _without_chunks(encoding: dict[Any, Any]) -> dict[Any, Any]:
    """An encoding less the source's chunks, which `to_zarr` would insist on."""
    return {key: value for key, value in encoding.items() if key not in _CHUNK_KEYS}


def _is_lazy(array: Array) -> bool:
    return not isinstance(array, np.ndarray)


def _zeros(like: Array, bands: int) -> Array:
    shape = (like.shape[0], bands, *like.shape[2:])
    if not _is_lazy(like):
        return np.broadcast_to(like.dtype.type(0), shape)
    import dask.array as da

    return da.zeros(shape, dtype=like.dtype, chunks=(like.chunks[0], 1, *like.chunks[2:]))


def _among_other_bands(filled: Array, bands: Sequence[Layer], whole: Array) -> Array:
    """`whole`, with `filled` in the places of `bands`."""
    places = {band.index: place for place, band in enumerate(bands)}
    parts = []
    for is_filled, group in groupby(range(whole.shape[1]), places.__contains__):
        run = list(group)
        if is_filled:
            parts.append(filled[:, places[run[0]] : places[run[-1]] + 1])
        else:
            part = whole[:, run[0] : run[-1] + 1]
            if _is_lazy(filled):
                part = part.rechunk((filled.chunks[0], -1, *filled.chunks[2:]), method="tasks")
            parts.append(part)
    joined = join_bands(parts).astype(filled.dtype, copy=False)
    return joined.rechunk({1: -1}, method="tasks") if _is_lazy(joined) else joined


def _unify_chunks(result: xr.DataArray | xr.Dataset, chunks: dict[Hashable, tuple[int, ...]]) -> None:
    """Chunk what passes through like what was filled: xarray needs that for `.chunks` and `map_blocks`."""
    variables = result.coords.variables if isinstance(result, xr.DataArray) else result.variables
    for variable in variables.values():
        if variable.chunks is not None and variable.dtype != object:
            wanted = {axis: chunks[dim] for axis, dim in enumerate(variable.dims) if dim in chunks}
            if wanted:
                variable.data = variable.data.rechunk(wanted, method="tasks")
                variable.encoding = _without_chunks(variable.encoding)
