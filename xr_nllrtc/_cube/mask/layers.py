"""The user's `mask=`, in any of its forms, as layers on the cube's grid that are read an area at a time."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xr_nllrtc._blocks.stack import Array
from xr_nllrtc._cube.arrays import to_dask, to_stack_order
from xr_nllrtc._cube.mask.align import align_grid, pick_bands
from xr_nllrtc._cube.mask.flags import flag
from xr_nllrtc._schema.dims import Dims
from xr_nllrtc._schema.layers import Layer
from xr_nllrtc._schema.masks import binary_rule
from xr_nllrtc._schema.rules import MaskFile, MaskRule, split_rule
from xr_nllrtc._schema.schema import Mask, Schema

_AXES = Dims("y", "x", "time")


@dataclass(frozen=True)
class MaskLayer:
    """One band of a mask or quality layer. It is cut to an area first: slicing costs dask every chunk."""

    variable: xr.Variable  # its dims of time, y and x have those names
    picks: Mapping[Hashable, int]  # along its other dims
    places: Mapping[str, np.ndarray]  # where the cube's steps lie in it, for the dims that differ
    rule: MaskRule | None  # None if it is boolean already
    name: Hashable
    is_named: bool = False  # it is read by its name, and not as a plain array
    band: int | None = None  # of the stack, if it hides only that one
    coarseness: int = 1  # the side of its pixels, in the cube's

    @property
    def title(self) -> str:
        return "The mask" if self.name is None else f"The mask {self.name!r}"

    @property
    def bands(self) -> slice:
        return slice(None) if self.band is None else slice(self.band, self.band + 1)

    @property
    def spares_ground(self) -> bool:
        return bool(self.rule and self.rule.spares_ground)

    @property
    def dilation(self) -> int:
        """In the cube's pixels, and never less than the layer's own comes to there."""
        dilation = self.rule.dilation if self.rule else 0
        return (dilation + 1) * self.coarseness if dilation and self.coarseness > 1 else dilation

    @property
    def reach(self) -> int:
        """How far one of its pixels can affect the mask, in the cube's pixels."""
        return replace(self.rule, dilation=self.dilation).reach if self.rule else 0

    @property
    def has_seams(self) -> bool:
        """Whether it is dilated, and has the scene's pixels, perhaps in reverse, and no others."""
        sizes, places = self.variable.sizes, self.places
        return bool(self.dilation) and all(
            len(places[dim]) == sizes[dim] and (abs(np.diff(places[dim])) == 1).all()
            for dim in "yx"
            if dim in places
        )

    def without_pixels(self) -> MaskLayer:
        return replace(self, variable=xr.Variable((), 0), picks={}, places={})

    def hide(self, codes: Array) -> Array:
        """The mask of some of its (time, 1, y, x) values, as if they were the whole scene."""
        assert self.rule is not None
        layer = xr.Variable(("time", "band", "y", "x"), codes)
        return flag(layer, self.rule, ("y", "x"), self.name).data

    def sample(self, rows: slice, columns: slice) -> np.ndarray:
        """The layer's own values at some pixels of the scene, in a shape that broadcasts to (time, y, x)."""
        wanted = {"time": slice(None), "y": rows, "x": columns}
        steps = {dim: self.places[dim][part] if dim in self.places else part for dim, part in wanted.items()}
        variable = self.variable.isel(self.picks)
        for dim in ("y", "x", "time"):  # one at a time: dask takes a single array index
            variable = variable.isel({dim: steps[dim]}, missing_dims="ignore")
        return to_stack_order(variable.compute(), _AXES)[:, 0]

    def read(self, shape: tuple[int, int, int], rows: slice, columns: slice, lazy: bool) -> Array:
        """An area of the scene as (time, 1, y, x). Dilation sees past the area's edge."""
        reach = self.rule.reach if self.rule else 0
        padded, inner = {}, {"time": self.places.get("time", slice(None))}
        for dim, part in (("y", rows), ("x", columns)):
            places = self.places[dim][part] if dim in self.places else None
            first, stop = (part.start, part.stop) if places is None else (places.min(), places.max() + 1)
            start = max(first - reach, 0)
            padded[dim] = slice(start, stop + reach)
            inner[dim] = slice(first - start, stop - start) if places is None else places - start
        cropped = self.variable.isel({**padded, **self.picks}, missing_dims="ignore")
        cropped = to_dask(cropped, ("y", "x")) if lazy else cropped.compute()
        if self.rule:
            cropped = flag(cropped, self.rule, ("y", "x"), self.name)
        for dim, indexer in inner.items():  # one at a time: dask takes a single array index
            cropped = cropped.isel({dim: indexer}, missing_dims="ignore")
        data = to_stack_order(cropped, _AXES)
        full = (shape[0], 1, *shape[1:])
        if not lazy:
            return np.broadcast_to(data, full)
        chunks = [
            sizes if length == size else (size if axis == 0 else min(size, 1024))
            for axis, (sizes, length, size) in enumerate(zip(data.chunks, data.shape, full, strict=True))
        ]
        return da.broadcast_to(data, full, chunks=tuple(chunks))


def codes_name(number: int) -> str:
    """What a task calls the values of a cube's mask layer. No variable of a store has a slash in its name."""
    return f"/codes{number}"


def lay_masks(
    entries: Sequence[Any], obj: xr.DataArray | xr.Dataset, schema: Schema
) -> tuple[MaskLayer, ...]:
    """The entries of `mask=` on the cube's grid. Each gives one layer for all bands, or one for each."""
    _refuse_one_for_each_date(entries, obj, schema.dims)
    laid = []
    for entry, mask in zip(entries, schema.masks, strict=True):
        layers = _lay(entry, mask, obj, schema)
        for band, layer in enumerate(layers):
            is_series = len(layers) == 1 and {"time", "y", "x"} <= set(layer.variable.dims)
            rule = layer.rule and replace(layer.rule, spares_ground=layer.spares_ground and is_series)
            laid.append(replace(layer, rule=rule, band=band if len(layers) > 1 else None))
    return tuple(laid)


def _lay(entry: Any, mask: Mask, obj: xr.DataArray | xr.Dataset, schema: Schema) -> list[MaskLayer]:
    dims, bands, rule = schema.dims, schema.bands, mask.rule
    if isinstance(entry, xr.Dataset):
        arrays = [(band, _variable_for(band, entry)) for band in bands]
        return [
            _on_grid(array, pick_bands(array, obj, dims, [band]), binary_rule(array), obj, dims)[0]
            for band, array in arrays
        ]
    array: Any
    is_named = isinstance(entry, str | MaskFile) or rule is not None
    if isinstance(entry, str | MaskFile):
        label = split_rule(entry if isinstance(entry, str) else entry.text)[0]
        array = (
            entry.layer
            if isinstance(entry, MaskFile)
            else obj
            if mask.variable is None
            else obj[mask.variable]
        )
        array, rule = array.rename(label), rule and replace(rule, label=label)
    else:
        array = entry if _has_own_dims(entry, obj) else _labelled(entry, obj, dims, bands[0])
        if rule:  # a quality layer, which was known by its own name
            array, rule = array.rename(mask.variable), replace(rule, label=str(mask.variable))
        else:
            rule = binary_rule(array)
    picks = [dict([mask.pick])] if mask.pick else pick_bands(array, obj, dims, bands)
    return [replace(layer, is_named=is_named) for layer in _on_grid(array, picks, rule, obj, dims)]


def _on_grid(
    mask: xr.DataArray,
    picks: Sequence[Mapping[Hashable, int]],
    rule: MaskRule | None,
    obj: xr.DataArray | xr.Dataset,
    dims: Dims,
) -> list[MaskLayer]:
    """One layer for each of `picks`, its place along the mask's band dim."""
    roles, places = align_grid(mask, obj, dims, [dim for dim in mask.dims if dim not in picks[0]])
    variable = mask.variable.to_base_variable().copy(deep=False)
    variable.dims = tuple(roles.get(dim, f"other_{dim}") for dim in mask.dims)
    if rule and not {"y", "x"} <= set(variable.dims):
        rule = replace(rule, dilation=0)
    others = [dim for dim in mask.dims if dim not in roles]
    repeats = (np.unique(places[dim], return_counts=True)[1].max() for dim in "yx" if dim in places)
    layer = MaskLayer(variable, {}, places, rule, mask.name, coarseness=int(max(repeats, default=1)))
    return [replace(layer, picks={f"other_{dim}": pick.get(dim, 0) for dim in others}) for pick in picks]


def _variable_for(band: Layer, mask: xr.Dataset) -> xr.DataArray:
    name = next((name for name in (band.variable, *band.names) if name in mask.data_vars), None)
    if name is None:
        raise ValueError(
            f"The mask is a Dataset with no variable for the band {band.name!r}. Give it one for each band, "
            f"or pass one of its variables, {list(mask.data_vars)}, to mask all bands."
        )
    return mask[name]


def _refuse_one_for_each_date(entries: Sequence[Any], obj: xr.DataArray | xr.Dataset, dims: Dims) -> None:
    """Each entry of a list applies to all dates, so such a list would hide every cloud on every date."""
    images = [entry for entry in entries if getattr(entry, "ndim", None) == 2]
    if len(images) == len(entries) == obj.sizes[dims.time]:
        raise ValueError(
            "The mask is a list of as many images as the cube has dates. If there is one for each date, pass "
            "np.stack(mask). If each applies to all dates, pass np.any(mask, axis=0)."
        )


def _has_own_dims(mask: Any, obj: xr.DataArray | xr.Dataset) -> bool:
    """`xr.DataArray(values)` has dims, but they say nothing."""
    if not isinstance(mask, xr.DataArray):
        return False
    return not mask.dims or any(dim != f"dim_{axis}" or dim in obj.dims for axis, dim in enumerate(mask.dims))


def _labelled(mask: Any, obj: xr.DataArray | xr.Dataset, dims: Dims, band: Layer) -> xr.DataArray:
    """A bare array takes the dims of the cube, less its band, or less its band and time."""
    if not hasattr(mask, "shape"):
        raise TypeError(
            f"A mask of type {type(mask).__name__} is not understood. Pass a boolean DataArray that is "
            "True where a value is bad, or the name of a quality band."
        )
    mask = mask.data if isinstance(mask, xr.DataArray) else mask
    order = list(band.holder(obj).dims)
    smaller = [(dims.time, dims.y, dims.x), (dims.y, dims.x)]
    choices = [order, *([dim for dim in order if dim in kept] for kept in smaller)]
    # An exact fit comes first. Then axes of length 1 broadcast, and last they are dropped.
    for array, broadcasts in ((mask, False), (mask, True), (mask.squeeze(), False)):
        for names in choices:
            sizes = [obj.sizes[dim] for dim in names]
            if len(sizes) == array.ndim and all(
                length == size or (broadcasts and length == 1)
                for length, size in zip(array.shape, sizes, strict=True)
            ):
                return xr.DataArray(array, dims=names).rename(None)
    raise ValueError(
        f"The mask's shape {tuple(mask.shape)} does not align with the cube's "
        f"{dict(band.holder(obj).sizes)}. Pass a DataArray with named dims, so that it can broadcast."
    )
