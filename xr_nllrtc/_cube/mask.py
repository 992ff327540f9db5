"""The user's `mask=`, in any of its forms, as layers that can be read a window at a time."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._cube.align import align_grid, pick_bands
from xr_nllrtc._cube.arrays import Array, to_dask, to_stack_order
from xr_nllrtc._cube.bands import Band, look_up
from xr_nllrtc._cube.dims import Dims
from xr_nllrtc._cube.names import is_quality, words
from xr_nllrtc._cube.nodata import declared_nodata, nodata_in
from xr_nllrtc._cube.quality import BINARY, Scheme, find_scheme, flag

_GOOD_WORDS = {"clear", "valid", "good", "data", "datamask"}
_PROBED_SIDE = 256


@dataclass(frozen=True)
class MaskLayer:
    """One band of a mask or quality layer. It is cut to a window first: slicing costs dask every chunk."""

    variable: xr.Variable  # its dims of time, y and x have those names
    picks: Mapping[Hashable, int]  # along its other dims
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
        window = self.variable.isel({**padded, **self.picks}, missing_dims="ignore")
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
    if isinstance(mask, xr.Dataset):
        return tuple(_layer_of_dataset(mask, obj, dims, band) for band in bands)
    picks = None
    if isinstance(mask, str):
        array, scheme = _named(mask, obj, dims, layers)
        scheme = scheme and scheme.with_nodata(value for value in nodata if not 0 <= value <= scheme.largest)
        if (band := look_up(layers, mask)) and band.index is not None:
            picks = [{dims.band: band.index}]
    else:
        array = mask if isinstance(mask, xr.DataArray) else _labelled(mask, obj, dims, bands[0])
        scheme = _plain_scheme(array)
    return _layers(array, picks or pick_bands(array, obj, dims, bands), scheme, obj, dims)


def _named(
    name: str, obj: xr.DataArray | xr.Dataset, dims: Dims, layers: Sequence[Band]
) -> tuple[xr.DataArray, Scheme | None]:
    if band := look_up(layers, name):
        array = obj if isinstance(obj, xr.DataArray) else obj[band.variable]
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
    array = mask[name]
    return _layers(array, pick_bands(array, obj, dims, [band]), _plain_scheme(array), obj, dims)[0]


def _layers(
    mask: xr.DataArray,
    picks: Sequence[Mapping[Hashable, int]],
    scheme: Scheme | None,
    obj: xr.DataArray | xr.Dataset,
    dims: Dims,
) -> tuple[MaskLayer, ...]:
    """One layer for each of `picks`, its place along the mask's band dim."""
    roles, places = align_grid(mask, obj, dims, [dim for dim in mask.dims if dim not in picks[0]])
    variable = mask.variable.to_base_variable().copy(deep=False)
    variable.dims = tuple(roles.get(dim, f"other_{dim}") for dim in mask.dims)
    if scheme and not {"y", "x"} <= set(variable.dims):
        scheme = replace(scheme, dilation=0)
    layers = []
    for pick in picks:
        others: dict[Hashable, int] = {
            f"other_{dim}": pick.get(dim, 0) for dim in mask.dims if dim not in roles
        }
        if scheme and variable.chunks is None:  # a wrong layer shows at once, and costs little to look at
            corner = {"y": slice(_PROBED_SIDE), "x": slice(_PROBED_SIDE), **others}
            flag(
                variable.isel(corner, missing_dims="ignore"),
                replace(scheme, dilation=0),
                ("y", "x"),
                mask.name,
            )
        layers.append(MaskLayer(variable, others, places, scheme, mask.name))
    return tuple(layers)
