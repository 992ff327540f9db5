"""Each band's encoding: its dtype, scale and nodata, from wherever its loader left them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._messages import option, passed, warn
from xr_nllrtc._schema.attrs import Attrs, numbers_in, read_legend
from xr_nllrtc._schema.dims import Dims
from xr_nllrtc._schema.layers import Layer, by_band
from xr_nllrtc._schema.roles import lists_classes
from xr_nllrtc._schema.sample import is_in_memory

_KEYS = ("_fillvalue", "nodata", "missing_value", "nodata_value", "nodatavals", "no_data", "fill_value")
_OPENEO_NODATA = 65535.0


def read_encoding(
    obj: xr.DataArray | xr.Dataset, dims: Dims, band: Layer, given: list[float] | None
) -> Encoding:
    """A band's encoding, as yet without a valid range. The user's nodata replaces what the metadata says."""
    variable = band.holder(obj)
    encoding = _bare_encoding(variable)
    values = declared_nodata(obj, dims, band) if given is None else given
    held = [_as_stored(value, encoding, variable.dtype.kind == "i") for value in values]
    if given is not None and None in held:
        raise ValueError(
            f"The nodata {values[held.index(None)]:g} cannot occur in {band.name!r}, which holds "
            f"{encoding.dtype}. Pass the value that marks its gaps, or one for each band, as in "
            f"{option('nodata', {band.name: 0})}."
        )
    nodata = tuple(dict.fromkeys(value for value in held if value is not None))
    if encoding.is_integer:
        # A float cannot name the top of 64 bits.
        return replace(
            encoding, nodata=nodata, blank=nodata[0] if nodata and nodata[0] <= encoding.high else None
        )
    # Where decoding has made NaN of the file's nodata, NaN is what a gap looks like.
    is_decoded = not pd.isna(variable.encoding.get("_FillValue"))
    return replace(encoding, nodata=nodata, blank=nodata[0] if nodata and not is_decoded else math.nan)


def with_flagged_codes(encoding: Encoding, attrs: Attrs) -> Encoding:
    """An encoding whose gaps include the codes that a measurement lists in `flag_values`."""
    if lists_classes(attrs):
        return encoding
    is_signed = str(attrs.get("_Unsigned")).lower() == "true"
    codes = (
        _as_stored(float(encoding.unpack(entry.value)), encoding, is_signed) for entry in read_legend(attrs)
    )
    low, high = encoding.valid or (-math.inf, math.inf)
    inside = [code for code in codes if code is not None and low <= code <= high]
    return replace(encoding, nodata=tuple(dict.fromkeys([*encoding.nodata, *inside])))


def choose_blank(encoding: Encoding, on_other_dates: bool) -> Encoding:
    """Leave NaN in the gaps of floats, unless their nodata is sure to read as a gap too.

    A nodata attr outlives `where` and arithmetic, after which the gaps are NaN. On the cube's own dates
    those stay as they are, but a new date has no value to keep. And 0 is a fair NDVI.
    """
    if encoding.is_integer or not (on_other_dates or encoding.blank == 0):
        return encoding
    return replace(encoding, blank=math.nan)


def value_dtype(variable: xr.Variable) -> np.dtype:
    """The native dtype of what a variable's values mean: NetCDF 3 keeps unsigned ones in signed types."""
    dtype = variable.dtype.newbyteorder("=")
    unsigned = dtype.kind == "i" and str(variable.attrs.get("_Unsigned")).lower() == "true"
    return np.dtype(f"u{dtype.itemsize}") if unsigned else dtype


def stored_dtype(variable: xr.Variable) -> np.dtype | None:
    """The dtype that a variable had in its file, if xarray remembers it."""
    try:
        return np.dtype(variable.encoding.get("dtype") or variable.encoding["rasterio_dtype"])
    except (KeyError, TypeError):
        return None


def declared_nodata(obj: xr.DataArray | xr.Dataset, dims: Dims, band: Layer) -> list[float]:
    """What the metadata gives as a band's nodata, in the units of its values."""
    variable = band.holder(obj)
    count = 1 if band.index is None else variable.sizes[dims.band]
    values = _from_coords(obj, dims, band) or nodata_in(variable.attrs, band.index, count)
    if variable.dtype.kind != "f":
        values = values or nodata_in(variable.encoding) or _from_stac(obj, dims, band)
    if not values and isinstance(obj, xr.Dataset):
        values = nodata_in(obj.attrs)
    if not values and "_FillValue" not in variable.encoding and _is_openeo(obj, dims):
        values = [_OPENEO_NODATA]
    if not values and not {"scale_factor", "add_offset"} & variable.encoding.keys():
        # Decoding made NaN of these, unless they were declared later. Computed floats may well be 0.
        return [value for value in nodata_in(variable.encoding) if value and math.isfinite(value)]
    if variable.dtype.kind != "f":
        return values
    # Xarray scales a nodata that is not the `_FillValue` like any other count. But its record of the scale
    # may be outdated, so the count itself is a gap too, where no scaled value could equal it.
    encoding = _bare_encoding(variable)
    low, high = encoding.packable
    return [*map(encoding.unpack, values), *(value for value in values if not low <= value <= high)]


def nodata_in(attrs: Mapping[Any, Any], index: int | None = None, count: int = 1) -> list[float]:
    """The nodata in a set of attrs. A list as long as the `count` of bands gives one for each."""
    found = []
    for key, value in attrs.items():
        if str(key).lower() in _KEYS:
            listed = np.ravel(np.asarray(value, object))
            per_band = index is not None and len(listed) == count and key != "missing_value"
            found += _numbers(listed[index] if per_band and index is not None else listed)
    return found


def _from_coords(obj: xr.DataArray | xr.Dataset, dims: Dims, band: Layer) -> list[float]:
    for name, coord in obj.coords.variables.items():
        if str(name).lower() in _KEYS:
            if not coord.dims:
                return _numbers(coord.values)
            if coord.dims == (dims.band,) and band.index is not None:
                return _numbers(coord.values[band.index])
    return []


def _from_stac(obj: xr.DataArray | xr.Dataset, dims: Dims, band: Layer) -> list[float]:
    """Stackstac does not record its `fill_value`, but it keeps the assets' own nodata."""
    coord = obj.coords.variables.get("raster:bands")
    if coord is None or coord.dims not in ((), (dims.band,)) or (coord.dims and band.index is None):
        return []
    entry = coord.values[band.index] if coord.dims else coord.values
    return [value for item in np.ravel(entry) if isinstance(item, Mapping) for value in nodata_in(item)]


def _is_openeo(obj: xr.DataArray | xr.Dataset, dims: Dims) -> bool:
    """OpenEO's NetCDF files use a nodata that they do not declare."""
    time = obj.coords.variables.get(dims.time)
    signed = "openeo" in str(obj.attrs.get("institution", "")).lower()
    return signed or (time is not None and time.attrs.get("standard_name") == "t")


def _numbers(values: Any) -> list[float]:
    """The numbers among `values`, which metadata may spell as text."""
    numbers = []
    for value in np.ravel(np.asarray(values, object)):
        try:
            numbers.append(float(value))
        except (TypeError, ValueError):
            continue
    return numbers


def given_nodata(nodata: Any, bands: Sequence[Layer], layers: Sequence[Layer]) -> dict[Layer, list[float]]:
    """The user's `nodata=`, checked."""
    if nodata is None:
        return {}
    if isinstance(nodata, xr.DataArray) and nodata.ndim == 1 and nodata.indexes:
        nodata = nodata.to_series().to_dict()
    if not isinstance(nodata, Mapping):
        if np.ndim(nodata) == 1 and len(nodata) == len(bands) > 1:
            listed = np.asarray(nodata).tolist()
            for_each = dict(zip((band.name for band in bands), listed, strict=True))
            raise ValueError(
                f"The nodata {list(nodata)} could be one value for each band, or several for all. For the "
                f"first pass a mapping, {option('nodata', for_each)}. For the second pass a set, "
                f"{option('nodata', set(listed))}."
            )
        return dict.fromkeys(bands, _checked(nodata))
    named = by_band("nodata", nodata, bands, layers)
    return {band: _checked(value) for band, value in named.items() if value is not None}


def warn_if_unmatched(
    obj: xr.DataArray | xr.Dataset,
    dims: Dims,
    encodings: Mapping[Layer, Encoding],
    given: Mapping[Layer, Sequence[float]],
    has_mask: bool,
) -> None:
    """Warn of a `nodata=` that matches no value."""
    layers = {band: band.values(obj, dims) for band in encodings if band in given}
    for band, layer in layers.items():
        if message := _why_unmatched(band, layer, encodings[band], given[band]):
            return warn(message)
    marks = {value for band in layers for value in given[band]}
    declared = {
        value for layer in layers.values() for value in nodata_in(layer.attrs) + nodata_in(layer.encoding)
    }
    # A product's true nodata need not occur in every crop of it.
    if has_mask or marks <= (declared or {0}) or not all(map(is_in_memory, layers.values())):
        return
    for band, layer in layers.items():
        images = layer.values.astype(encodings[band].dtype, copy=False)
        if any((image == value).any() for image in images for value in encodings[band].nodata):
            return
    listed = ", ".join(f"{value:g}" for value in sorted(marks))
    warn(f"The nodata {listed} matches nothing in this cube. Check the value, and its units.")


def _why_unmatched(
    band: Layer, layer: xr.Variable, encoding: Encoding, values: Sequence[float]
) -> str | None:
    if not values and encoding.is_integer and nodata_in(layer.attrs):
        return f"The nodata matches nothing in {band.name!r}, which holds integers. Give it a whole number."
    if encoding.packed is None or not encoding.packed.is_scaled:
        return None
    low, high = encoding.packable
    if not (
        counts := [value for value in values if not (low <= value <= high or value in encoding.packed.nodata)]
    ):
        return None
    meant = {encoding.unpack(value) if value in counts else value for value in values}
    return (
        f"The nodata {counts[0]:g} matches nothing in {band.name!r}, whose counts were scaled when it was "
        f"opened. Give it in the units of the values: {option('nodata', {band.name: meant})}."
    )


def _checked(nodata: Any) -> list[float]:
    listed = np.ravel(np.asarray(sorted(nodata) if isinstance(nodata, set | frozenset) else nodata, object))
    numbers = _numbers(listed)
    if len(numbers) < len(listed) or any(isinstance(value, bool) for value in listed):
        raise TypeError(
            f"{passed('nodata', nodata)} is not a number. Pass the value that marks a gap, a set of such "
            "values, or a mapping from band to value."
        )
    return [number for number in numbers if math.isfinite(number)]


def _as_stored(value: float, encoding: Encoding, is_signed: bool) -> float | None:
    """The value as the band holds it, or None if it cannot. `is_signed` is said of the band's array."""
    dtype = np.dtype(encoding.dtype)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            rounded = float(dtype.type(value))
        return rounded if math.isfinite(rounded) else None
    if is_signed and dtype.kind == "u" and value < 0:
        value += 2 ** (8 * dtype.itemsize)
    limits = np.iinfo(dtype)
    return value if value.is_integer() and limits.min <= value <= float(limits.max) else None


def _bare_encoding(variable: xr.Variable) -> Encoding:
    """What a variable's dtype and scaling say, without its nodata."""
    dtype = value_dtype(variable)
    scale, offset = (
        float(next(iter(numbers_in(variable.attrs.get(key))), default))
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        return Encoding(dtype.name, scale, offset, low=-largest, high=largest, packed=_packing(variable))
    limits = np.iinfo(dtype)
    high = float(limits.max) if dtype.itemsize < 8 else math.nextafter(limits.max, 0)
    return Encoding(dtype.name, scale, offset, low=float(limits.min), high=high)


def _packing(variable: xr.Variable) -> Encoding | None:
    """The encoding of the integers that xarray says it decoded some floats from."""
    held, counts = variable.encoding, stored_dtype(variable)
    if counts is None or counts.kind not in "iu" or "scale_units" in held:  # xee's scale is a pixel size
        return None
    scale, offset = held.get("scale_factor", 1), held.get("add_offset", 0)
    fill_value: Any = held.get("_FillValue", held.get("missing_value"))
    if np.ndim(scale) or np.ndim(offset) or np.ndim(fill_value) or not scale:
        return None
    nodata = [value for value in _numbers(fill_value) if math.isfinite(value)]
    if str(held.get("_Unsigned")).lower() == "true":
        counts = np.dtype(f"u{counts.itemsize}")
        nodata = [value % 2 ** (8 * counts.itemsize) for value in nodata]
    return Encoding(counts.name, float(scale), float(offset), tuple(nodata))
