"""Choosing what to fill: which variables, and which of their bands."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._cube.dims import Dims, check_given, find_dims
from xr_nllrtc._cube.metadata import LEGEND_KEYS, RANGE_KEYS
from xr_nllrtc._cube.providers import words
from xr_nllrtc._cube.quality import find_scheme
from xr_nllrtc._cube.roles import Clues, Kind, Role, find_role, lists_classes
from xr_nllrtc._messages import warn

Judge = Callable[[Clues], Role]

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

    def values(self, obj: xr.DataArray | xr.Dataset, dims: Dims) -> xr.Variable:
        """This band alone."""
        holder = self.holder(obj)
        return holder if self.index is None else holder.isel({dims.band: self.index})

    def attrs(self, obj: xr.DataArray | xr.Dataset, dims: Dims) -> dict[Any, Any]:
        """Its variable's attrs, with those that a stack keeps for each band in a coord."""
        holder = self.holder(obj)
        attrs = {key: holder.encoding[key] for key in RANGE_KEYS if key in holder.encoding} | holder.attrs
        if "scale_factor" in holder.encoding and "scale_units" not in holder.encoding:
            attrs.setdefault("scale_factor", holder.encoding["scale_factor"])
        for key in (*LEGEND_KEYS, *RANGE_KEYS) if self.index is not None else ():
            coord = obj.coords.variables.get(key)
            if coord is not None and coord.dims == (dims.band,) and coord.values[self.index] is not None:
                attrs[key] = coord.values[self.index]
        return attrs


def find_bands(
    obj: xr.DataArray | xr.Dataset,
    given_dims: Mapping[str, Hashable] | None,
    wanted: Iterable[Hashable] | None,
    mask_names: Collection[str],
    judge: Judge = find_role,
) -> tuple[Dims, list[Band], list[Band]]:
    """The cube's dims, the bands to fill, and all its layers."""
    if wanted is not None:
        wanted = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else list(wanted)
        wanted = [name.item() if isinstance(name, xr.DataArray | np.generic) else name for name in wanted]
    main = _main_variables(obj, wanted, mask_names, judge)
    among = list(dict.fromkeys(dim for variable in main for dim in variable.dims))
    dims = find_dims(obj, among, given_dims)
    dims = replace(dims, band=_band_dim(obj, main, dims, check_given(obj, given_dims).get("band")))

    layers = list_layers(obj, dims)
    masking = [find_mask(layers, name) for name in mask_names]
    masking += [band for name in mask_names for band in matching(layers, name)]
    roles = {band: role_of(obj, dims, band, judge) for band in layers}
    roles |= {band: Role(Kind.KNOWN_CLASSES, "it is the mask") for band in masking if band}
    if wanted is None:
        _warn_of_other_grids(main, dims)
        first = min(role.kind for role in roles.values()) if roles else Kind.CLASSES
        chosen = [band for band in layers if roles[band].kind == first < Kind.CLASSES]
    else:
        chosen = _pick(roles, wanted)
    if not chosen:
        raise ValueError(_explain_no_band(roles))
    for band in chosen:
        if (band.variable is not None or band.index is None) and lists_classes(band.attrs(obj, dims)):
            warn(
                f"{band.name!r} is filled as a measurement, although its attrs list classes or flags. "
                "Values between two classes mean nothing."
            )
    return dims, chosen, layers


def role_of(obj: xr.DataArray | xr.Dataset, dims: Dims, band: Band, judge: Judge = find_role) -> Role:
    """What a layer seems to hold, whatever the user asked for."""
    holder, attrs = band.holder(obj), band.attrs(obj, dims)
    if not _is_numeric(holder):
        return Role(Kind.KNOWN_CLASSES, f"it holds {holder.dtype}")
    if band.variable is None:
        # A stack's attrs are often those of its first band alone.
        own = {key: value for key, value in attrs.items() if key not in holder.attrs}
        return judge(Clues(band.names, own, is_alone=band.index is None))
    names = tuple(dict.fromkeys((band.variable, *band.names)))
    return judge(Clues(names, attrs, is_variable=True, describes=_described_by(obj, band.variable)))


def _described_by(obj: xr.DataArray | xr.Dataset, name: Hashable) -> Hashable | None:
    """The variable that lists this one among its `ancillary_variables`, unless each lists the other."""
    listed = {
        key: str(own.attrs.get("ancillary_variables", "")).split() for key, own in obj.variables.items()
    }
    return next((key for key, own in listed.items() if name in own and key not in listed[name]), None)


def find_mask(layers: Sequence[Band], name: str) -> Band | None:
    """The layer of this name; or else the only known quality layer whose longer name holds it."""
    if band := look_up(layers, name):
        return band
    wanted = set(words(name))
    found = [
        band
        for band in layers
        for full in [f"{band.variable}_{band.name}" if band.variable not in (None, band.name) else band.name]
        if wanted and wanted <= set(words(full)) and find_scheme(full)
    ]
    return found[0] if len(found) == 1 else None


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
    obj: xr.DataArray | xr.Dataset, wanted: list[Hashable] | None, mask_names: Collection[str], judge: Judge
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
    kinds = {
        name: Kind.CLASSES if name in mask_names else min(judge(Clues((name,))).kind, Kind.CLASSES)
        for name in names
    }
    return [numeric[name] for name in names if kinds[name] == min(kinds.values())]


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
            f"Besides time, y and x a cube may have one dim of bands, but this has {surplus}. Keep one "
            "slice of the others, or name the variables to fill with bands=. In Python, use "
            f"cube.isel({{{surplus[-1]!r}: 0}}), or merge the dims with cube.stack(layer={surplus})."
        )
    return band


def _warn_of_other_grids(main: list[xr.Variable], dims: Dims) -> None:
    for variable in main:
        others = [dim for dim in variable.dims if dim not in (dims.time, dims.band)]
        if dims.time in variable.dims and len(others) == 2 and dims.y not in others and dims.x not in others:
            warn(
                f"Only the variables on {(dims.y, dims.x)} are filled, not those on {tuple(others)}. Select "
                "those and fill them in a call of their own, or silence this with bands=."
            )
            return


def list_layers(obj: xr.DataArray | xr.Dataset, dims: Dims) -> list[Band]:
    """Every layer that has the cube's time, y and x."""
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


def _pick(roles: Mapping[Band, Role], wanted: list[Hashable]) -> list[Band]:
    picked = []
    for name in wanted:
        if not (found := matching(list(roles), name)):
            offered = [band.name for band, role in roles.items() if role.kind < Kind.KNOWN_CLASSES]
            raise ValueError(
                f"bands names {name!r}, which is not a (time, y, x) layer of the cube. Choose from {offered}."
            )
        # A variable of several bands stands for those that hold measurements.
        limit = Kind.CLASSES if any(roles[band].kind < Kind.CLASSES for band in found) else Kind.KNOWN_CLASSES
        if not (fillable := [band for band in found if roles[band].kind < limit]):
            raise ValueError(
                f"bands names {name!r}, a quality layer, which cannot be filled: {roles[found[0]].reason}. "
                "Leave it out, and it passes through."
            )
        picked += fillable
    return [band for band in roles if band in picked]


def _explain_no_band(roles: Mapping[Band, Role]) -> str:
    reasons = "; ".join(
        f"{band.name!r}: {role.reason or 'it was not asked for'}" for band, role in roles.items()
    )
    guessed = [band.name for band, role in roles.items() if role.kind < Kind.KNOWN_CLASSES]
    cure = f"If {guessed[0]!r} holds measurements, pass bands={guessed[:1]}." if guessed else ""
    return f"There is no band to fill ({reasons}). {cure or 'Pass a cube that holds measurements.'}"
