"""For each entry of `mask=`: where its layer lies, and by which rule it is read."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._messages import option, phrase
from xr_nllrtc._schema.attrs import Attrs, read_legend, read_range
from xr_nllrtc._schema.dims import Dims
from xr_nllrtc._schema.encodings import declared_nodata, nodata_in
from xr_nllrtc._schema.layers import Layer, find_mask, names_of
from xr_nllrtc._schema.meanings import choose_rule
from xr_nllrtc._schema.providers import is_quality, known_rule
from xr_nllrtc._schema.rules import BINARY, MaskFile, MaskRule, split_rule
from xr_nllrtc._schema.sample import sample_values
from xr_nllrtc._schema.schema import Mask

_LARGEST_BYTE = 255
_MOST_BANDS = 16


@dataclass(frozen=True)
class QualityLayer:
    """All that decides a layer's rule."""

    text: str  # the user's: a name, and perhaps a rule after it
    names: tuple[Hashable, ...]
    attrs: Attrs
    values: xr.Variable
    time: Hashable  # the cube's dim
    nodata: Sequence[float]  # its own
    band_nodata: Sequence[float]  # the bands', which a stack gives to all its layers

    def with_nodata(self, rule: MaskRule) -> MaskRule:
        largest = _LARGEST_BYTE if rule.largest is None else rule.largest
        return rule.with_nodata([*self.nodata, *(n for n in self.band_nodata if not 0 <= n <= largest)])

    def exceeds_one(self, rule: MaskRule) -> bool | None:
        """Whether a sample holds a value above 1. None if it holds no value at all."""
        found = None
        for values in sample_values(self.values, self.time):
            values = values[~np.isin(values, rule.nodata)]
            if values.size and (found := bool(values.max() > 1)):
                break
        return found


FindRule = Callable[[QualityLayer], MaskRule]


def list_masks(mask: Any, obj: xr.DataArray | xr.Dataset) -> list[Any]:
    """The entries of `mask=`, with the cube's own layers named: ``mask=cube.SCL`` means ``mask="SCL"``."""
    variables = obj.data_vars.variables if isinstance(obj, xr.Dataset) else {}

    def named(entry: Any) -> Any:
        if isinstance(entry, xr.Dataset):  # such as cube[["SCL"]], and not one mask for each band
            images = [array for array in entry.data_vars.values() if array.ndim > 1]
            entry = images[0] if len(images) == 1 and is_quality(images[0].name) else entry
        is_own = isinstance(entry, xr.DataArray) and isinstance(entry.name, str) and entry.ndim <= 3
        return entry.name if is_own and entry.variable is variables.get(entry.name) else entry

    return [
        named(entry) for entry in ([] if mask is None else mask if isinstance(mask, list | tuple) else [mask])
    ]


def read_mask(
    entry: Any,
    obj: xr.DataArray | xr.Dataset,
    dims: Dims,
    layers: Sequence[Layer],
    band_nodata: Sequence[float],
    find_rule: FindRule,
) -> Mask:
    """How to read one entry of `mask=`."""
    if not isinstance(entry, str | MaskFile):
        return _read_array(entry, dims, band_nodata, find_rule)
    text = entry if isinstance(entry, str) else entry.text
    name, variable, pick = split_rule(text)[0], None, None
    is_variable = name in obj.coords or (isinstance(obj, xr.Dataset) and name in obj)
    layer = find_mask(layers, name) if isinstance(entry, str) else None
    if layer and (name in layer.names or not is_variable or layer.variable == name):
        variable, names, values = layer.variable, layer.names, layer.values(obj, dims)
        attrs, nodata = layer.attrs(obj, dims), declared_nodata(obj, dims, layer)
        if layer.index is not None:
            pick, names = (dims.band, layer.index), (*names, f"{layer.variable}_{layer.name}")
    elif is_variable or isinstance(entry, MaskFile):
        variable, array = (None, entry.layer) if isinstance(entry, MaskFile) else (name, obj[name])
        pick, names = _known_band(array, dims)
        values, attrs, nodata = (
            array.variable.isel(dict([pick] if pick else [])),
            array.attrs,
            nodata_in(array.attrs),
        )
    else:
        raise ValueError(_explain_unknown(name, obj, layers))
    check_dtype(values.dtype)
    attrs = {**attrs, "product": str(obj.attrs.get("title", obj.attrs.get("ShortName")))}
    rule = find_rule(QualityLayer(text, names, attrs, values, dims.time, nodata, band_nodata))
    is_boolean = values.dtype == bool and (rule.bad, rule.dilation) == (BINARY.bad, 0)
    return Mask(None if is_boolean else rule, variable, pick)


def find_rule(layer: QualityLayer) -> MaskRule:
    """A named layer's rule, fitted to its nodata and its scale."""
    rule = rule_by_metadata(layer)
    return rescaled(rule, layer.attrs, layer.exceeds_one(rule)) if is_probability(rule) else rule


def rule_by_metadata(layer: QualityLayer) -> MaskRule:
    label, text = split_rule(layer.text)
    rule = choose_rule(label, layer.names, layer.attrs, text, layer.values.dtype == bool)
    return _with_decoded_zero(layer.with_nodata(rule), layer.values)


def binary_rule(array: xr.DataArray) -> MaskRule | None:
    """The rule of an array in which True, 1 and NaN are bad. Booleans need none."""
    check_dtype(array.dtype)
    if array.dtype == bool:
        return None
    return _with_decoded_zero(BINARY.with_nodata(nodata_in(array.attrs)), array.variable)


def is_probability(rule: MaskRule) -> bool:
    return bool(rule.ambiguous and rule.bad[0].above)


def rescaled(rule: MaskRule, attrs: Attrs, exceeds_one: bool | None) -> MaskRule:
    """A probability's rule, for a layer that may run to 1, 100 or 255, whatever its name says."""
    declared, largest = read_range(attrs), None
    if str(attrs.get("units")).lower() in ("%", "percent"):
        largest = 100
    elif declared and declared.high in (1, 100, 255) and "scale_factor" not in attrs:
        largest = int(declared.high)
    if exceeds_one is not None:
        largest = (largest or rule.largest) if exceeds_one else 1
    if largest is None or largest == rule.largest:
        return replace(rule, fractions=largest is not None)
    title, bad = f"a probability from 0 to {largest}", (rule.threshold_for(largest),)
    return replace(rule, title=title, bad=bad, largest=largest, fractions=True)


def check_dtype(dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise TypeError(
            f"A mask of {dtype} is not understood. Pass booleans: True where a value is bad."
            + phrase(" mask.astype(float) converts a mix of booleans and NaN, and NaN counts as bad.")
        )


def _read_array(array: Any, dims: Dims, band_nodata: Sequence[float], find_rule: FindRule) -> Mask:
    """An array is a mask of 0 and 1, unless it is a quality layer that was selected from a cube."""
    if not isinstance(array, xr.DataArray) or array.dtype.kind not in "iuf":
        return Mask()
    pick, names = _known_band(array, dims)
    names = names if pick else names_of(array)
    known = [name for name in names if (rule := known_rule(name)) and rule.is_categorical]
    if not (known or pick or any(entry.meaning for entry in read_legend(array.attrs))):
        return Mask()
    name, values = str((known or names)[0]), array.variable.isel(dict([pick] if pick else []))
    layer = QualityLayer(name, names, array.attrs, values, dims.time, nodata_in(array.attrs), band_nodata)
    # A comparison that was turned into numbers keeps the name and the attrs of what it compared.
    if not pick and not layer.exceeds_one(layer.with_nodata(BINARY)):
        return Mask()
    return Mask(find_rule(layer), name, pick)


def _known_band(array: xr.DataArray, dims: Dims) -> tuple[tuple[Hashable, int] | None, tuple[Hashable, ...]]:
    """The one band of a quality product that the table knows, such as UDM2's first, and its names."""
    for dim in array.dims:
        if dim not in (dims.time, dims.y, dims.x) and array.sizes[dim] <= _MOST_BANDS:
            labels = array[dim].values if dim in array.coords else np.arange(array.sizes[dim]) + 1
            names = [f"{array.name}_{label}" for label in labels]
            if (
                len(known := [place for place, name in enumerate(names) if known_rule(name)])
                == 1
                < len(names)
            ):
                return (dim, known[0]), (names[known[0]],)
    return None, (array.name,)


def _with_decoded_zero(rule: MaskRule, values: xr.Variable) -> MaskRule:
    """Files often declare 0 as nodata, and then decoding turns every clear pixel into NaN."""
    fill_value = values.encoding.get("_FillValue", np.nan)
    was_zero = values.dtype.kind == "f" and np.ndim(fill_value) == 0 and fill_value == 0
    zero_is_clear = 0 not in rule.never and not any(condition(np.array(0)) for condition in rule.bad)
    return replace(rule, nan_is_zero=bool(was_zero and zero_is_clear and rule.nan_is_bad))


def _explain_unknown(name: str, obj: xr.DataArray | xr.Dataset, layers: Sequence[Layer]) -> str:
    names = [layer.name for layer in layers]
    names += [key for key in obj.data_vars if key not in names] if isinstance(obj, xr.Dataset) else []
    offered = [key for key in names if known_rule(key)] or [key for key in names if is_quality(key)]
    advice = f"Pass {option('mask', offered[0])}." if offered else "Load the quality layer with the bands."
    return f"The mask {name!r} is not in the cube, whose layers are {names}. {advice}" + phrase(
        " You can also pass a boolean DataArray."
    )
