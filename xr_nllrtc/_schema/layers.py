"""A cube's layers, finding them by name, and choosing those to fill, which are its bands."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._messages import option, phrase, warn
from xr_nllrtc._schema.attrs import LEGEND_KEYS, RANGE_KEYS
from xr_nllrtc._schema.dims import Dims, check_given, find_dims
from xr_nllrtc._schema.providers import known_rule, words
from xr_nllrtc._schema.roles import Guess, Metadata, Role, lists_classes

FindRole = Callable[[Metadata], Guess]

_LABEL_COORDS = ("common_name", "band_name", "band_names", "long_name", "name", "description")


@dataclass(frozen=True)
class Layer:
    """One (time, y, x) layer of the user's object."""

    variable: Hashable | None  # None in a DataArray
    index: int | None  # along the band dim, if the variable has it
    names: tuple[Hashable, ...]  # all that it answers to, the most telling first

    @property
    def name(self) -> Hashable:
        return self.names[0]

    def holder(self, obj: xr.DataArray | xr.Dataset) -> xr.Variable:
        """The variable that this layer is, or is part of."""
        return obj.variable if isinstance(obj, xr.DataArray) else obj.variables[self.variable]

    def values(self, obj: xr.DataArray | xr.Dataset, dims: Dims) -> xr.Variable:
        """This layer alone."""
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
    wanted: list[Hashable] | None,
    mask_names: Collection[str],
    find_role: FindRole,
) -> tuple[Dims, list[Layer], dict[Layer, str]]:
    """The cube's dims, the bands to fill, and all its layers with the reason why each is filled or not."""
    main = _main_variables(obj, wanted, mask_names, find_role)
    among = list(dict.fromkeys(dim for variable in main for dim in variable.dims))
    dims = find_dims(obj, among, given_dims)
    dims = replace(dims, band=_band_dim(obj, main, dims, check_given(obj, given_dims).get("band")))

    layers = list_layers(obj, dims)
    masking = [find_mask(layers, name) for name in mask_names]
    masking += [layer for name in mask_names for layer in matching(layers, name)]
    guesses = {layer: _guess_role(obj, dims, layer, find_role) for layer in layers}
    guesses |= {layer: Guess(Role.KNOWN_CLASSES, "it is the mask") for layer in masking if layer}
    if wanted is None:
        _warn_of_other_grids(main, dims)
        first = min((guess.role for guess in guesses.values()), default=Role.CLASSES)
        bands = [layer for layer in layers if guesses[layer].role == first < Role.CLASSES]
    else:
        bands = _pick(guesses, wanted)
    if not bands:
        raise ValueError(_explain_no_band(guesses))
    for band in bands:
        if (band.variable is not None or band.index is None) and lists_classes(band.attrs(obj, dims)):
            warn(
                f"{band.name!r} is filled as a measurement, although its attrs list classes or flags. "
                "Values between two classes mean nothing."
            )

    reasons = {layer: guess.reason for layer, guess in guesses.items()}
    for layer in layers:
        if wanted is not None:
            reasons[layer] = f"{option('bands')} {'lists it' if layer in bands else 'leaves it out'}"
        elif layer in bands and guesses[layer].role > Role.MEASUREMENT:
            reasons[layer] += ", but the cube has no other measurement"
    return dims, bands, reasons


def layer_names(layers: Sequence[Layer]) -> tuple[Hashable, ...]:
    """A name for each layer, led by its variable's where several variables have the band dim."""
    several = len({layer.variable for layer in layers if layer.name != layer.variable}) > 1
    return tuple(
        f"{layer.variable}:{layer.name}" if several and layer.name != layer.variable else layer.name
        for layer in layers
    )


def by_band(
    name: str, given: Mapping[Any, Any], bands: Sequence[Layer], layers: Sequence[Layer]
) -> dict[Layer, Any]:
    """An option that maps names to values, by the layers that it names."""
    found: dict[Layer, Any] = {}
    for key, value in given.items():
        if not (named := matching(layers, key)):
            raise ValueError(
                f"{phrase(name, option(name))} names {key!r}, which is not a band. "
                f"Choose from {[band.name for band in bands]}."
            )
        found |= dict.fromkeys(named, value)
    return found


def _guess_role(obj: xr.DataArray | xr.Dataset, dims: Dims, band: Layer, find_role: FindRole) -> Guess:
    """What a layer seems to hold, whatever the user asked for."""
    holder, attrs = band.holder(obj), band.attrs(obj, dims)
    if not _is_numeric(holder):
        return Guess(Role.KNOWN_CLASSES, f"it holds {holder.dtype}")
    if band.variable is None:
        # A stack's attrs are often those of its first band alone.
        attrs = {key: value for key, value in attrs.items() if key not in holder.attrs}
        return find_role(Metadata(band.names, attrs, is_alone=band.index is None))
    names = tuple(dict.fromkeys((band.variable, *band.names)))
    return find_role(Metadata(names, attrs, is_variable=True, describes=_described_by(obj, band.variable)))


def _described_by(obj: xr.DataArray | xr.Dataset, name: Hashable) -> Hashable | None:
    """The variable that lists this one among its `ancillary_variables`, unless each lists the other."""
    listed = {
        key: str(variable.attrs.get("ancillary_variables", "")).split()
        for key, variable in obj.variables.items()
    }
    return next((key for key, names in listed.items() if name in names and key not in listed[name]), None)


def find_mask(layers: Sequence[Layer], name: str) -> Layer | None:
    """The layer of this name; or else the only known quality layer whose longer name holds it."""
    if band := look_up(layers, name):
        return band
    wanted = set(words(name))
    found = [
        band
        for band in layers
        for full in [f"{band.variable}_{band.name}" if band.variable not in (None, band.name) else band.name]
        if wanted and wanted <= set(words(full)) and known_rule(full)
    ]
    return found[0] if len(found) == 1 else None


def look_up(bands: Sequence[Layer], name: Hashable) -> Layer | None:
    """The band of this name, in any case if there is no exact match."""
    exact = (band for band in bands if name in band.names)
    loose = (band for band in bands if str(name).lower() in (str(alias).lower() for alias in band.names))
    return next(exact, None) or next(loose, None)


def matching(bands: Sequence[Layer], name: Hashable) -> list[Layer]:
    """All the bands of a variable, or else the one with this label."""
    whole = [band for band in bands if band.variable is not None and band.variable == name]
    return whole or [band for band in [look_up(bands, name)] if band]


def _main_variables(
    obj: xr.DataArray | xr.Dataset,
    wanted: list[Hashable] | None,
    mask_names: Collection[str],
    find_role: FindRole,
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
    roles = {
        name: Role.CLASSES if name in mask_names else min(find_role(Metadata((name,))).role, Role.CLASSES)
        for name in names
    }
    return [numeric[name] for name in names if roles[name] == min(roles.values())]


def _band_dim(
    obj: xr.DataArray | xr.Dataset, main: list[xr.Variable], dims: Dims, given: Hashable | None
) -> Hashable | None:
    grid = {dims.time, dims.y, dims.x}
    cubes = [variable for variable in main if grid <= set(variable.dims)]
    if not cubes:
        raise ValueError(
            f"No variable has all of the dims {(dims.time, dims.y, dims.x)}. "
            f"Name the right ones with {option('dims')}."
        )
    extra = list(dict.fromkeys(dim for variable in cubes for dim in variable.dims if dim not in grid))
    longer = [dim for dim in extra if obj.sizes[dim] != 1]
    labelled = [dim for dim in extra if "band" in str(dim).lower()]
    band = given if given is not None else next(iter(longer or labelled or extra), None)
    if any(dim != band for dim in longer):
        surplus = tuple(dict.fromkeys([band, *longer]))
        raise ValueError(
            f"Besides time, y and x a cube may have one dim of bands, but this has {surplus}. Keep one "
            f"slice of the others, or name the variables to fill with {option('bands')}."
            + phrase(
                f" Use cube.isel({{{surplus[-1]!r}: 0}}), or merge the dims with cube.stack(layer={surplus})."
            )
        )
    return band


def _warn_of_other_grids(main: list[xr.Variable], dims: Dims) -> None:
    for variable in main:
        others = [dim for dim in variable.dims if dim not in (dims.time, dims.band)]
        if dims.time in variable.dims and len(others) == 2 and dims.y not in others and dims.x not in others:
            warn(
                f"Only the variables on {(dims.y, dims.x)} are filled, not those on {tuple(others)}. Select "
                f"those and fill them on their own, or silence this with {option('bands')}."
            )
            return


def list_layers(obj: xr.DataArray | xr.Dataset, dims: Dims) -> list[Layer]:
    """Every layer that has the cube's time, y and x."""
    variables = {None: obj} if isinstance(obj, xr.DataArray) else dict(obj.data_vars)
    grid = {dims.time, dims.y, dims.x}
    layers = []
    for key, array in variables.items():
        others = set(array.dims) - grid - {dims.band}
        if not grid <= set(array.dims) or any(array.sizes[dim] != 1 for dim in others):
            continue
        if dims.band not in array.dims:
            layers.append(Layer(key, None, _names_alone(array) if key is None else (key, *_alias(array))))
        elif key is not None and array.sizes[dims.band] == 1:  # as rioxarray opens a file of one band
            layers.append(Layer(key, 0, (key, *_alias(array), *_band_labels(array, dims.band)[0])))
        else:
            layers += [Layer(key, i, names) for i, names in enumerate(_band_labels(array, dims.band))]
    return layers


def _alias(array: xr.DataArray) -> list[str]:
    """A variable's `long_name`, if it is a name and not a sentence: rioxarray leaves a band's there."""
    text = array.attrs.get("long_name")
    return [text] if isinstance(text, str) and (len(text.split()) == 1 or known_rule(text)) else []


def names_of(array: xr.DataArray) -> tuple[Hashable, ...]:
    """All that one layer answers to after it was selected from a cube, by any loader's labels."""
    coords = (array.coords.variables.get(key) for key in ("band", "variable", *_LABEL_COORDS))
    labels = [_plain(coord.values.item()) for coord in coords if coord is not None and coord.size == 1]
    described, number = array.attrs.get("long_name"), next(iter(labels), None)
    if isinstance(described, tuple | list) and isinstance(number, int) and 1 <= number <= len(described):
        labels.append(described[number - 1])  # rioxarray does not slice this attr with the array
    return tuple(name for name in (*labels, array.name, *_alias(array)) if isinstance(name, str)) or ("mask",)


def _names_alone(array: xr.DataArray) -> tuple[Hashable, ...]:
    """The label of a band that was selected from a stack, and the array's name."""
    label = array.coords.variables.get("band")
    selected = [_plain(label.values[()])] if label is not None and not label.dims else []
    return tuple(name for name in (*selected, array.name) if isinstance(name, str)) or ("band",)


def _band_labels(array: xr.DataArray, dim: Hashable) -> list[tuple[Hashable, ...]]:
    """Each band's label, with its names from other coords and from rioxarray's `long_name`."""
    labels = [_plain(label) for label in array[dim].values]
    columns = [labels]
    for name, coord in array.coords.items():
        if name in _LABEL_COORDS and coord.dims == (dim,):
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


def _pick(guesses: Mapping[Layer, Guess], wanted: list[Hashable]) -> list[Layer]:
    picked, bands = [], phrase("bands", option("bands"))
    for name in wanted:
        if not (found := matching(list(guesses), name)):
            raise ValueError(
                f"{bands} names {name!r}, which is not a (time, y, x) layer of the cube. "
                f"Choose from {_fillable(guesses)}."
            )
        # A variable of several bands stands for those that hold measurements.
        has_measurement = any(guesses[layer].role < Role.CLASSES for layer in found)
        limit = Role.CLASSES if has_measurement else Role.KNOWN_CLASSES
        if not (fillable := [layer for layer in found if guesses[layer].role < limit]):
            raise ValueError(
                f"{bands} names {name!r}, a quality layer, which cannot be filled: "
                f"{guesses[found[0]].reason}. Leave it out, and it passes through."
            )
        picked += fillable
    return [layer for layer in guesses if layer in picked]


def _fillable(guesses: Mapping[Layer, Guess]) -> list[Hashable]:
    return [layer.name for layer, guess in guesses.items() if guess.role < Role.KNOWN_CLASSES]


def _explain_no_band(guesses: Mapping[Layer, Guess]) -> str:
    reasons = "; ".join(
        f"{layer.name!r}: {guess.reason or 'it was not asked for'}" for layer, guess in guesses.items()
    )
    advice = "Pass a cube that holds measurements."
    if offered := _fillable(guesses):
        advice = f"If {offered[0]!r} holds measurements, pass {option('bands', offered[:1])}."
    return f"There is no band to fill ({reasons}). {advice}"
