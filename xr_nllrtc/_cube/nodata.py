"""Each band's nodata and limits, from wherever its loader left them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_nllrtc._cube.bands import Band, matching
from xr_nllrtc._cube.dims import Dims
from xr_nllrtc._cube.metadata import read_legend
from xr_nllrtc._cube.packing import read_packing, value_dtype
from xr_nllrtc._cube.roles import lists_classes
from xr_nllrtc._encoding import Encoding

_KEYS = ("_fillvalue", "nodata", "missing_value", "nodata_value", "nodatavals", "no_data", "fill_value")
_OPENEO_NODATA = 65535.0


def read_formats(
    obj: xr.DataArray | xr.Dataset, dims: Dims, bands: Sequence[Band], layers: Sequence[Band], nodata: Any
) -> tuple[Encoding, ...]:
    """One format a band. The user's `nodata` replaces what the metadata says."""
    given = given_nodata(nodata, bands, layers)
    encodings = []
    for band in bands:
        variable = band.holder(obj)
        values = given[band] if band in given else declared_nodata(obj, dims, band)
        held = [_as_stored(value, variable) for value in values]
        if band in given and None in held:
            raise ValueError(
                f"The nodata {values[held.index(None)]:g} cannot occur in {band.name!r}, which holds "
                f"{value_dtype(variable)}. Pass the value that marks its gaps, or one for each band, as in "
                f"nodata={{{band.name!r}: 0}}."
            )
        encodings.append(_format(variable, tuple(dict.fromkeys(v for v in held if v is not None))))
    return tuple(encodings)


def with_flagged_codes(form: Encoding, obj: xr.DataArray | xr.Dataset, dims: Dims, band: Band) -> Encoding:
    """A format whose gaps include the codes that a measurement lists in `flag_values`."""
    variable, attrs = band.holder(obj), band.attrs(obj, dims)
    if lists_classes(attrs):
        return form
    packing = read_packing(variable)
    codes = [packing.decode_nodata(entry.value) if packing else entry.value for entry in read_legend(attrs)]
    held = [value for code in codes if (value := _as_stored(float(code), variable)) is not None]
    low, high = form.valid or (-math.inf, math.inf)
    return replace(form, nodata=tuple(dict.fromkeys([*form.nodata, *(v for v in held if low <= v <= high)])))


def declared_nodata(obj: xr.DataArray | xr.Dataset, dims: Dims, band: Band) -> list[float]:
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
    packing = read_packing(variable)
    if packing is None or not values:
        return values
    decoded = [packing.decode_nodata(value) for value in values]
    return decoded if packing.describes(variable) else decoded + values


def nodata_in(attrs: Mapping[Any, Any], index: int | None = None, count: int = 1) -> list[float]:
    """The nodata in a set of attrs. A list as long as the `count` of bands gives one for each."""
    found = []
    for key, value in attrs.items():
        if str(key).lower() in _KEYS:
            listed = np.ravel(np.asarray(value, object))
            per_band = index is not None and len(listed) == count and key != "missing_value"
            found += _numbers(listed[index] if per_band and index is not None else listed)
    return found


def _from_coords(obj: xr.DataArray | xr.Dataset, dims: Dims, band: Band) -> list[float]:
    for name, coord in obj.coords.variables.items():
        if str(name).lower() in _KEYS:
            if not coord.dims:
                return _numbers(coord.values)
            if coord.dims == (dims.band,) and band.index is not None:
                return _numbers(coord.values[band.index])
    return []


def _from_stac(obj: xr.DataArray | xr.Dataset, dims: Dims, band: Band) -> list[float]:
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


def given_nodata(nodata: Any, bands: Sequence[Band], layers: Sequence[Band]) -> dict[Band, list[float]]:
    """The user's `nodata=`, checked."""
    if nodata is None:
        return {}
    if isinstance(nodata, xr.DataArray) and nodata.ndim == 1 and nodata.indexes:
        nodata = nodata.to_series().to_dict()
    if not isinstance(nodata, Mapping):
        if np.ndim(nodata) == 1 and len(nodata) == len(bands) > 1:
            names, listed = [band.name for band in bands], np.asarray(nodata).tolist()
            raise ValueError(
                f"The nodata {list(nodata)} could be one value for each band, or several for all. For the "
                f"first pass a mapping, nodata={dict(zip(names, listed, strict=True))}. For the second pass "
                f"a set, nodata={set(listed)}."
            )
        return dict.fromkeys(bands, _checked(nodata))
    given: dict[Band, list[float]] = {}
    for name, value in nodata.items():
        if not (named := matching(layers, name)):
            names = [band.name for band in bands]
            raise ValueError(f"nodata names {name!r}, which is not a band. Choose from {names}.")
        if value is not None:
            given |= dict.fromkeys(named, _checked(value))
    return given


def _checked(nodata: Any) -> list[float]:
    listed = np.ravel(np.asarray(sorted(nodata) if isinstance(nodata, set | frozenset) else nodata, object))
    numbers = _numbers(listed)
    if len(numbers) < len(listed) or any(isinstance(value, bool) for value in listed):
        raise TypeError(
            f"nodata={nodata!r} is not a number. Pass the value that marks a gap, a set of such values, "
            "or a mapping from band to value."
        )
    return [number for number in numbers if math.isfinite(number)]


def _as_stored(value: float, variable: xr.Variable) -> float | None:
    """The value as the band's dtype holds it, or None if it cannot."""
    dtype = value_dtype(variable)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            rounded = float(dtype.type(value))
        return rounded if math.isfinite(rounded) else None
    if dtype.kind != variable.dtype.kind and value < 0:
        value += 2 ** (8 * dtype.itemsize)
    limits = np.iinfo(dtype)
    return value if value.is_integer() and limits.min <= value <= float(limits.max) else None


def _format(variable: xr.Variable, nodata: tuple[float, ...]) -> Encoding:
    dtype = value_dtype(variable)
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        high = float(limits.max) if dtype.itemsize < 8 else math.nextafter(limits.max, 0)
        blank = nodata[0] if nodata and nodata[0] <= high else None  # a float cannot name the top of 64 bits
        return Encoding(dtype.name, nodata=nodata, blank=blank, low=float(limits.min), high=high)
    largest = float(np.finfo(dtype).max)
    packing = read_packing(variable)
    low, high = packing.limits() if packing and packing.describes(variable) else (-largest, largest)
    # Where decoding has made NaN of the file's nodata, NaN is what a gap looks like.
    decoded = not pd.isna(variable.encoding.get("_FillValue"))
    blank = nodata[0] if nodata and not decoded else math.nan
    return Encoding(dtype.name, nodata=nodata, blank=blank, low=low, high=high)
