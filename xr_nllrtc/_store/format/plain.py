"""Loaders' Python objects, turned into what Zarr can hold and any reader can open."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping, Set
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._schema.dims import labels_of

# Xarray writes these itself, from what the store really holds.
_RESERVED_ATTRS = ("coordinates", "dtype", "_ARRAY_DIMENSIONS")


def plain_name(name: Hashable) -> str:
    """A slash would make a group."""
    return str(name).replace("/", "_")


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key): plain_value(value) for key, value in attrs.items() if key not in _RESERVED_ATTRS}


def plain_value(value: Any) -> Any:
    """A value fit for JSON. What JSON has no form for becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, Mapping):
        return {str(key): plain_value(item) for key, item in value.items()}
    if isinstance(value, Set):
        return sorted(map(plain_value, value), key=str)
    if isinstance(value, list | tuple) or type(value).__name__ == "Affine":
        return [plain_value(item) for item in value]
    return str(value)


def plain_variable(variable: xr.Variable, zarr_format: int) -> xr.Variable:
    """A small variable, loaded, without its source's encoding, and with numbers, times or text for values."""
    values = np.asarray(labels_of(variable) if variable.ndim == 1 else variable.values)
    if values.dtype.kind in "OSUT" and not _holds_cftime(values):
        items = [plain_value(item) for item in values.astype(object).ravel()]
        if values.dtype.kind == "O" and all(isinstance(item, Real | None) for item in items):
            values = np.array([np.nan if item is None else item for item in items]).reshape(values.shape)
        else:
            texts = [item if isinstance(item, str) else json.dumps(item) for item in items]
            # Zarr v3 specifies only text of any length, and GDAL reads only text of one length.
            values = np.array(texts, object if zarr_format == 3 else str).reshape(values.shape)
    attrs = plain_attrs(variable.attrs)
    if values.dtype.kind in "mM" or _holds_cftime(values):
        attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar", "_FillValue")}
    plain = xr.Variable(variable.dims, np.empty(values.shape, bool), attrs)
    return plain.copy(data=values) if values.ndim else xr.Variable((), values, attrs)


def _holds_cftime(values: np.ndarray) -> bool:
    return values.dtype == object and values.size > 0 and hasattr(values.flat[0], "calendar")
