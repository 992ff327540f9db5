"""Choosing what to fill: which variables, and which of their bands."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_nllrtc._cube.dims import Dims, check_given, find_dims
from xr_nllrtc._cube.names import is_ancillary, is_quality
from xr_nllrtc._cube.quality import find_scheme

_LABEL_COORDS = ("common_name", "band_name", "band_names", "long_name", "name", "description")


@dataclass(frozen=True)
class Band:
    """One (time, y, x) layer of the user's object."""

    variable: Hashable | None  # None in a DataArray
    index: int | None  # along the band dim, if the variable has it
    names: tuple[Hashable, ...]  # all that it answers to, the most telling first

    @property
    def name(self) -> Hashable:
        return self.names[0]

    def holder(self, obj: xr.DataArray | xr.Dataset) -> xr.Variable:
        """The variable that this band is, or is part of."""
        return obj.variable if isinstance(obj, xr.DataArray) else obj.variables[self.variable]


def find_bands(
    obj: xr.DataArray | xr.Dataset,
    given_dims: Mapping[str, Hashable] | None,
    wanted: Iterable[Hashable] | None,
    mask_name: str | None,
) -> tuple[Dims, list[Band], list[Band]]:
    """The cube's dims, the bands to fill, and all its layers."""
    if wanted is not None:
        wanted = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else list(wanted)
        wanted = [name.item() if isinstance(name, xr.DataArray | np.generic) else name for name in wanted]
    main = _main_variables(obj, wanted, mask_name)
    among = list(dict.fromkeys(dim for variable in main for dim in variable.dims))
    dims = find_dims(obj, among, given_dims)
    dims = replace(dims, band=_band_dim(obj, main, dims, check_given(obj, given_dims).get("band")))

    layers = _list_layers(obj, dims)
    masking = [] if mask_name is None else matching(layers, mask_name)
    fillable = [band for band in layers if band not in masking and not _holds_classes(obj, band)]
    if wanted is None:
        _warn_of_other_grids(main, dims)
        chosen = [
            band for band in fillable if not any(map(is_ancillary, (band.variable, *band.names)))
        ] or fillable
    else:
        chosen = _pick(layers, fillable, wanted)
    if not chosen:
        raise ValueError(
            f"There is no band to fill: {[band.name for band in layers]} are quality layers or were not "
            "asked for. Pass a cube that holds measurements; if these do, rename them."
        )
    return dims, chosen, layers


def look_up(bands: Sequence[Band], name: Hashable) -> Band | None:
    """The band of this name, in any case if there is no exact match."""
    exact = (band for band in bands if name in band.names)
    loose = (band for band in bands if str(name).lower() in (str(own).lower() for own in band.names))
    return next(exact, None) or next(loose, None)


def matching(bands: Sequence[Band], name: Hashable) -> list[Band]:
    """All the bands of a variable, or else the one with this label."""
    whole = [band for band in bands if band.variable is not None and band.variable == name]
    return whole or [band for band in [look_up(bands, name)] if band]


def _main_variables(
    obj: xr.DataArray | xr.Dataset, wanted: list[Hashable] | None, mask_name: str | None
) -> list[xr.Variable]:
    """The variables that decide the dims."""
    if isinstance(obj, xr.DataArray):
        if not _is_numeric(obj.variable):
            raise TypeError(
                f"A cube of {obj.dtype} cannot be filled. Pass integers or floats of up to 64 bits, "
                "such as cube.astype('float32')."
            )
        return [obj.variable]
    numeric = {name: obj.variables[name] for name in obj.data_vars if _is_numeric(obj.variables[name])}
    if not numeric:
        raise ValueError(
            f"None of the Dataset's variables, {list(obj.data_vars)}, holds integers or floats. "
            "Pass a Dataset with numeric (time, y, x) variables."
        )
    names = [name for name in numeric if numeric[name].ndim >= 3] or list(numeric)
    names = [name for name in names if name in (wanted or ())] or names
    names = [name for name in names if name != mask_name and not is_quality(name)] or names
    return [numeric[name] for name in [name for name in names if not is_ancillary(name)] or names]


def _band_dim(
    obj: xr.DataArray | xr.Dataset, main: list[xr.Variable], dims: Dims, given: Hashable | None
) -> Hashable | None:
    grid = {dims.time, dims.y, dims.x}
    cubes = [variable for variable in main if grid <= set(variable.dims)]
    if not cubes:
        raise ValueError(
            f"No variable has all of the dims {(dims.time, dims.y, dims.x)}. Name the right ones with dims=."
        )
    extra = list(dict.fromkeys(dim for variable in cubes for dim in variable.dims if dim not in grid))
    longer = [dim for dim in extra if obj.sizes[dim] != 1]
    labelled = [dim for dim in extra if "band" in str(dim).lower()]
    band = given if given is not None else next(iter(longer or labelled or extra), None)
    if any(dim != band for dim in longer):
        surplus = tuple(dict.fromkeys([band, *longer]))
        raise ValueError(
            f"Besides time, y and x a cube may have one dim of bands, but this has {surplus}. Select one "
            f"slice, such as cube.isel({{{surplus[-1]!r}: 0}}); or merge them with "
            f"cube.stack(layer={surplus}); or name the variables to fill with bands=."
        )
    return band


def _warn_of_other_grids(main: list[xr.Variable], dims: Dims) -> None:
    for variable in main:
        others = [dim for dim in variable.dims if dim not in (dims.time, dims.band)]
        if dims.time in variable.dims and len(others) == 2 and dims.y not in others and dims.x not in others:
            warnings.warn(
                f"Only the variables on {(dims.y, dims.x)} are filled, not those on {tuple(others)}. Select "
                "those and fill them in a call of their own, or silence this with bands=.",
                stacklevel=6,
            )
            return


def _list_layers(obj: xr.DataArray | xr.Dataset, dims: Dims) -> list[Band]:
    variables = {None: obj} if isinstance(obj, xr.DataArray) else dict(obj.data_vars)
    grid = {dims.time, dims.y, dims.x}
    layers = []
    for key, array in variables.items():
        others = set(array.dims) - grid - {dims.band}
        if not grid <= set(array.dims) or any(array.sizes[dim] != 1 for dim in others):
            continue
        if dims.band not in array.dims:
            layers.append(Band(key, None, _own_names(array) if key is None else (key, *_alias(array))))
        elif key is not None and array.sizes[dims.band] == 1:  # as rioxarray opens a file of one band
            layers.append(Band(key, 0, (key, *_alias(array), *_band_labels(array, dims.band)[0])))
        else:
            layers += [Band(key, i, names) for i, names in enumerate(_band_labels(array, dims.band))]
    return layers


def _alias(array: xr.DataArray) -> list[str]:
    """A variable's `long_name`, if it is a name and not a sentence: rioxarray leaves a band's there."""
    text = array.attrs.get("long_name")
    return [text] if isinstance(text, str) and (len(text.split()) == 1 or find_scheme(text)) else []


def _own_names(array: xr.DataArray) -> tuple[Hashable, ...]:
    """The label of a band that was selected from a stack, and the array's name."""
    label = array.coords.variables.get("band")
    selected = [_plain(label.values[()])] if label is not None and not label.dims else []
    return tuple(name for name in (*selected, array.name) if isinstance(name, str)) or ("band",)


def _band_labels(array: xr.DataArray, dim: Hashable) -> list[tuple[Hashable, ...]]:
    """Each band's label, with its names from other coords and from rioxarray's `long_name`."""
    labels = [_plain(label) for label in array[dim].values]
    columns = [labels]
    for name, coord in array.coords.items():
        needed = coord.chunks is None or not isinstance(labels[0], str)  # else not worth computing
        if name in _LABEL_COORDS and coord.dims == (dim,) and needed:
            columns.append([_plain(label) for label in coord.values])
    described = array.attrs.get("long_name")
    if isinstance(described, tuple | list | np.ndarray):
        # The attr is not sliced with the array, but GDAL's band numbers still index it.
        if dim in array.coords and all(isinstance(n, int) and 1 <= n <= len(described) for n in labels):
            columns.append([_plain(described[number - 1]) for number in array[dim].values])
        elif len(described) == len(labels) and not isinstance(labels[0], str):
            columns.append([_plain(text) for text in described])
    rows = [[name for name in row if isinstance(name, Hashable)] for row in zip(*columns, strict=True)]
    return [tuple(sorted(row, key=lambda name: not isinstance(name, str))) for row in rows]


def _plain(label: object) -> Hashable:
    label = label.item() if isinstance(label, np.generic) else label
    return label.decode(errors="replace") if isinstance(label, bytes) else label


def _is_numeric(variable: xr.Variable) -> bool:
    dtype = variable.dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf" and dtype.itemsize <= 8


def _holds_classes(obj: xr.DataArray | xr.Dataset, band: Band) -> bool:
    variable = band.holder(obj)
    if band.variable is None and band.index is None:
        # A lone DataArray often keeps the name of whatever it was computed from.
        return any(map(find_scheme, band.names))
    if band.variable is not None:
        flagged = not {"flag_values", "flag_masks", "flags_definition"}.isdisjoint(variable.attrs)
        if flagged or is_quality(band.variable) or not _is_numeric(variable):
            return True
    return any(map(is_quality, band.names))


def _pick(layers: list[Band], fillable: list[Band], wanted: list[Hashable]) -> list[Band]:
    picked = []
    for name in wanted:
        found = matching(layers, name)
        if not found:
            raise ValueError(
                f"bands names {name!r}, which is not a (time, y, x) layer of the cube. "
                f"Choose from {[band.name for band in fillable]}."
            )
        if not any(band in fillable for band in found):
            raise ValueError(
                f"bands names {name!r}, a quality layer, whose classes cannot be filled. Leave it out, and "
                "it passes through. If it does hold measurements, rename it."
            )
        picked += found
    return [band for band in fillable if band in picked]
