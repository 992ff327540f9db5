"""The user's `mask=`, in any of its forms, as layers that can be read a window at a time."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._cube.align import align
from xr_nllrtc._cube.arrays import Array, to_dask, to_stack_order
from xr_nllrtc._cube.bands import Band, look_up
from xr_nllrtc._cube.dims import ROLES, Dims, match_roles
from xr_nllrtc._cube.georef import read_crs
from xr_nllrtc._cube.names import is_quality, words
from xr_nllrtc._cube.nodata import declared_nodata, nodata_in
from xr_nllrtc._cube.quality import BINARY, Scheme, find_scheme, flag

_GOOD_WORDS = {"clear", "valid", "good", "data", "datamask"}
_PROBED_SIDE = 256


@dataclass(frozen=True)
class MaskLayer:
    """A mask or quality layer with any of the dims time, y and x, under those names."""

    variable: xr.Variable
    places: Mapping[str, np.ndarray]  # where the cube's steps lie in it, for the dims that differ
    scheme: Scheme | None  # None if it is boolean already
    name: Hashable

    def read(self, shape: tuple[int, int, int], rows: slice, columns: slice, lazy: bool) -> Array:
        """A window of the scene as (time, 1, y, x). Dilation sees past the window's edge."""
        reach = self.scheme.reach if self.scheme else 0
        padded, inner = {}, {"time": self.places.get("time", slice(None))}
        for dim, part in (("y", rows), ("x", columns)):
            places = self.places[dim][part] if dim in self.places else None
            first, stop = (part.start, part.stop) if places is None else (places.min(), places.max() + 1)
            start = max(first - reach, 0)
            padded[dim] = slice(start, stop + reach)
            inner[dim] = slice(first - start, stop - start) if places is None else places - start
        window = self.variable.isel(padded, missing_dims="ignore")
        window = to_dask(window, ("y", "x")) if lazy else window.compute()
        if self.scheme:
            window = flag(window, self.scheme, ("y", "x"), self.name)
        for dim, indexer in inner.items():  # one at a time: dask takes a single array index
            window = window.isel({dim: indexer}, missing_dims="ignore")
        data = to_stack_order(window, Dims("y", "x", "time"))
        full = (shape[0], 1, *shape[1:])
        if not lazy:
            return np.broadcast_to(data, full)
        import dask.array as da

        chunks = [
            own if length == size else (size if axis == 0 else min(size, 1024))
            for axis, (own, length, size) in enumerate(zip(data.chunks, data.shape, full, strict=True))
        ]
        return da.broadcast_to(data, full, chunks=tuple(chunks))


def read_mask(
    mask: Any,
    obj: xr.DataArray | xr.Dataset,
    dims: Dims,
    bands: Sequence[Band],
    layers: Sequence[Band],
    nodata: Sequence[float],
) -> tuple[MaskLayer, ...]:
    """No layer, one for all bands, or one for each. The bands' `nodata` may occur in a named layer too."""
    if mask is None:
        return ()
    if isinstance(mask, str):
        array, scheme = _named(mask, obj, dims, layers)
        scheme = scheme and scheme.with_nodata(value for value in nodata if not 0 <= value <= scheme.largest)
    elif isinstance(mask, xr.Dataset):
        return tuple(_layer_of_dataset(mask, obj, dims, band) for band in bands)
    else:
        array = mask if isinstance(mask, xr.DataArray) else _labelled(mask, obj, dims, bands[0])
        scheme = _plain_scheme(array)
    return tuple(_layer(part, scheme, obj, dims) for part in _split_bands(array, obj, dims, bands))


def _named(
    name: str, obj: xr.DataArray | xr.Dataset, dims: Dims, layers: Sequence[Band]
) -> tuple[xr.DataArray, Scheme | None]:
    if band := look_up(layers, name):
        array = obj if isinstance(obj, xr.DataArray) else obj[band.variable]
        array = array if band.index is None else array.isel({dims.band: band.index}, drop=True)
        names, nodata = band.names, declared_nodata(obj, dims, band)
    elif name in obj.coords or (isinstance(obj, xr.Dataset) and name in obj):
        array = obj[name]
        names, nodata = (name,), nodata_in(array.attrs)
    else:
        offered = [layer.name for layer in layers if any(map(is_quality, layer.names))]
        raise ValueError(
            f"mask={name!r} is not in the cube, whose layers are {[layer.name for layer in layers]}. "
            + (f"Pass mask={offered[0]!r}," if offered else "Load the quality band with the others,")
            + " or pass a boolean array."
        )
    scheme = next(filter(None, map(find_scheme, names)), None)
    if scheme is None and not _GOOD_WORDS.isdisjoint(words(name)) and "no" not in words(name):
        raise ValueError(
            f"mask={name!r} seems to mark the good pixels, but a mask is True where a value is bad. "
            f"Pass the array itself, the right way round, such as mask=cube[{name!r}] == 0."
        )
    array = array.rename(name)
    if scheme is None or array.dtype == bool:
        return array, _plain_scheme(array, nodata)
    return array, scheme.with_nodata(nodata)


def _plain_scheme(array: xr.DataArray, nodata: Sequence[float] | None = None) -> Scheme | None:
    """How to read an array that should be boolean, or hold only 0 and 1."""
    if array.dtype == bool:
        return None
    if array.dtype.kind not in "iuf":
        raise TypeError(
            f"A mask of {array.dtype} is not understood. Pass booleans: True where a value is bad."
        )
    if array.chunks is not None and find_scheme(array.name):
        raise ValueError(
            f"The mask is the raw quality layer {array.name!r}, not booleans. Pass its name, "
            f"mask={array.name!r}, or convert it with xr_nllrtc.masks."
        )
    return BINARY.with_nodata(nodata_in(array.attrs) if nodata is None else nodata)


def _labelled(mask: Any, obj: xr.DataArray | xr.Dataset, dims: Dims, band: Band) -> xr.DataArray:
    """A bare array takes the dims of the cube, less its band, or less its band and time."""
    if not hasattr(mask, "shape"):
        raise TypeError(
            f"A mask of type {type(mask).__name__} is not understood. Pass a boolean DataArray that is "
            "True where a value is bad, or the name of a quality band."
        )
    own = band.holder(obj).dims
    choices = [own, *([dim for dim in own if dim in kept] for kept in _smaller_masks(dims))]
    for names in choices:
        if tuple(mask.shape) == tuple(obj.sizes[dim] for dim in names):
            return xr.DataArray(mask, dims=names).rename(None)
    raise ValueError(
        f"The mask's shape {tuple(mask.shape)} does not align with the cube's "
        f"{dict(band.holder(obj).sizes)}. Pass a DataArray with named dims, so that it can broadcast."
    )


def _smaller_masks(dims: Dims) -> list[tuple[Hashable, ...]]:
    return [(dims.time, dims.y, dims.x), (dims.y, dims.x)]


def _layer_of_dataset(mask: xr.Dataset, obj: xr.DataArray | xr.Dataset, dims: Dims, band: Band) -> MaskLayer:
    name = next((name for name in (band.variable, *band.names) if name in mask.data_vars), None)
    if name is None:
        raise ValueError(
            f"The mask is a Dataset with no variable for the band {band.name!r}. Give it one for each band, "
            f"or pass one of its variables, {list(mask.data_vars)}, to mask all bands."
        )
    (part,) = _split_bands(mask[name], obj, dims, [band])
    return _layer(part, _plain_scheme(part), obj, dims)


def _split_bands(
    mask: xr.DataArray, obj: xr.DataArray | xr.Dataset, dims: Dims, bands: Sequence[Band]
) -> list[xr.DataArray]:
    dim = dims.band if dims.band in mask.dims else None
    if dim is None:
        free = [dim for dim in mask.dims if dim not in (dims.time, dims.y, dims.x)]
        dim = match_roles(mask, free, {}, ("band",)).get("band")
    if dim is None:
        return [mask]
    if mask.sizes[dim] == 1:
        label = mask[dim].item()
        if not (len(bands) > 1 and isinstance(label, str) and look_up(bands, label)):
            return [mask.isel({dim: 0}, drop=True)]
    if dim not in mask.coords or (dims.band is not None and dims.band not in obj.coords):
        if all(band.index is not None for band in bands) and mask.sizes[dim] == obj.sizes[dims.band]:
            return [mask.isel({dim: band.index}, drop=True) for band in bands]
        labels = [band.name for band in bands] if mask.sizes[dim] == len(bands) else []
    else:
        labels = list(mask[dim].values)
    places = [next((labels.index(name) for name in band.names if name in labels), None) for band in bands]
    if None in places:
        raise ValueError(
            f"The mask does not align with the cube along {dim!r}: it has nothing for the band "
            f"{bands[places.index(None)].name!r}. Give it every band, or none: mask.any({dim!r})."
        )
    return [mask.isel({dim: place}, drop=True) for place in places]


def _layer(
    mask: xr.DataArray, scheme: Scheme | None, obj: xr.DataArray | xr.Dataset, dims: Dims
) -> MaskLayer:
    shared = {role: getattr(dims, role) for role in ROLES[:3] if getattr(dims, role) in mask.dims}
    roles = match_roles(mask, mask.dims, shared, ROLES[:3])
    if foreign := [dim for dim in mask.dims if dim not in roles.values() and mask.sizes[dim] != 1]:
        raise ValueError(
            f"The mask does not align with the cube: its dims {foreign} are not among the cube's "
            f"{tuple(obj.dims)}. Rename them with mask.rename, or reduce them with mask.any."
        )
    crs, own_crs = read_crs(obj), read_crs(mask)
    if crs and own_crs and crs != own_crs and crs.to_epsg() != own_crs.to_epsg():
        raise ValueError(
            f"The mask is in {own_crs} and the cube in {crs}. Reproject it: mask.rio.reproject_match(cube)."
        )
    kept = {own: role for role, own in roles.items() if mask.sizes[own] != 1 or own in mask.coords}
    aligned = {
        role: align(mask, obj, own, getattr(dims, role), spatial=role != "time") for own, role in kept.items()
    }
    variable = mask.variable.to_base_variable().isel({dim: 0 for dim in mask.dims if dim not in kept})
    variable.dims = tuple(kept[dim] for dim in variable.dims)
    if scheme and not {"y", "x"} <= set(variable.dims):
        scheme = replace(scheme, dilation=0)
    if scheme and variable.chunks is None:  # a wrong layer shows at once, and costs little to look at
        corner = variable.isel(y=slice(_PROBED_SIDE), x=slice(_PROBED_SIDE), missing_dims="ignore")
        flag(corner, replace(scheme, dilation=0), ("y", "x"), mask.name)
    places = {role: found for role, found in aligned.items() if found is not None}
    return MaskLayer(variable, places, scheme, mask.name)
