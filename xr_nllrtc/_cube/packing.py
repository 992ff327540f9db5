"""How values relate to the integers in the file that they came from, and may go back to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._cube.arrays import glance

# Steps of a dask graph that move values about without changing them.
_NEUTRAL_STEPS = ("open_", "original", "getitem", "rechunk", "transpose", "concatenate", "stack", "broadcast")
_CHUNK_KEYS = ("chunks", "preferred_chunks", "shards", "chunksizes", "contiguous", "original_shape")


@dataclass(frozen=True)
class Packing:
    """Decoded floats are ``count * scale + offset``."""

    counts: np.dtype
    floats: np.dtype
    scale: Any
    offset: Any
    fill_value: Any

    def decode(self, count: float) -> float:
        """In place and in this order, as xarray does it, so that the rounding is the same."""
        value = np.array([count], self.floats)
        value *= self.scale
        value += self.offset
        return float(value[0])

    def limits(self) -> tuple[float, float]:
        """The floats that pack without wrapping, and without turning into a fill value at either end."""
        low, high = np.iinfo(self.counts).min, np.iinfo(self.counts).max
        ends = self.decode(low + (self.fill_value == low)), self.decode(high - (self.fill_value == high))
        return min(ends), max(ends)

    def decode_nodata(self, nodata: float) -> float:
        """Xarray scales a `nodata` that is not the `_FillValue` like any other count."""
        info = np.iinfo(self.counts)
        return self.decode(nodata) if info.min <= nodata <= info.max else nodata

    def describes(self, variable: xr.Variable) -> bool:
        """An encoding outlives ``copy(data=...)`` and in-place arithmetic, and its limits are then wrong."""
        if variable.chunks is not None:
            return all(str(step).startswith(_NEUTRAL_STEPS) for step in variable.data.dask.layers)
        if not variable._in_memory:
            return True
        spread = glance(variable)
        counts = (spread[np.isfinite(spread)].astype(np.float64) - self.offset) / self.scale
        info = np.iinfo(self.counts)
        whole = np.rint(counts)
        return bool(
            np.all(np.abs(counts - whole) < 0.05)
            and np.all((whole >= info.min) & (whole <= info.max) & (whole != self.fill_value))
        )


def value_dtype(variable: xr.Variable) -> np.dtype:
    """The native dtype of what a variable's values mean: NetCDF 3 keeps unsigned ones in signed types."""
    dtype = variable.dtype.newbyteorder("=")
    unsigned = dtype.kind == "i" and str(variable.attrs.get("_Unsigned")).lower() == "true"
    return np.dtype(f"u{dtype.itemsize}") if unsigned else dtype


def read_packing(variable: xr.Variable) -> Packing | None:
    """The packing of floats whose encoding says that they were decoded from integers."""
    encoding = variable.encoding
    counts = _encoded_dtype(encoding)
    if variable.dtype.kind != "f" or counts is None or counts.kind not in "iu" or "scale_units" in encoding:
        return None
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    fill_value: Any = encoding.get("_FillValue", encoding.get("missing_value"))
    if np.ndim(scale) or np.ndim(offset) or np.ndim(fill_value) or not scale:
        return None
    if str(encoding.get("_Unsigned")).lower() == "true":
        counts = np.dtype(f"u{counts.itemsize}")
        fill_value = None if fill_value is None else int(fill_value) % 2 ** (8 * counts.itemsize)
    return Packing(counts, variable.dtype.newbyteorder("="), scale, offset, fill_value)


def safe_encoding(variable: xr.Variable) -> dict[Any, Any]:
    """A filled variable's encoding, less what would spoil it when it is saved."""
    encoding = without_chunks(variable.encoding)
    stored = _encoded_dtype(encoding)
    if "scale_units" in encoding or stored is None or stored.kind == "f":
        # Xee puts the pixel size here, and floats need no packing.
        return {key: value for key, value in encoding.items() if key not in ("scale_factor", "add_offset")}
    return encoding


def without_chunks(encoding: dict[Any, Any]) -> dict[Any, Any]:
    """An encoding less the source's chunks, which `to_zarr` would insist on."""
    return {key: value for key, value in encoding.items() if key not in _CHUNK_KEYS}


def _encoded_dtype(encoding: dict[Any, Any]) -> np.dtype | None:
    try:
        return np.dtype(encoding.get("dtype") or encoding["rasterio_dtype"])
    except (KeyError, TypeError):
        return None
