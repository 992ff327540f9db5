"""A band's encoding: what its numbers stand for, which of them mean "gap", and which a fill may take."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

_ROUNDING = 0.05  # of a count, which decoding to float32 may cost


@dataclass(frozen=True)
class Encoding:
    """How a band holds its numbers, in a file or in a cube. NaN and ±inf are gaps in every band."""

    dtype: str = "float64"  # NumPy's name for it
    scale: float = 1.0  # a physical value is a number times `scale`, plus `offset`
    offset: float = 0.0
    nodata: tuple[float, ...] = ()  # read as gaps, and never produced by a fill
    valid: tuple[float, float] | None = None  # values outside it are codes, and read as gaps
    blank: float | None = math.nan  # written where a gap stays; None keeps the input's value
    low: float = -math.inf  # fills are clipped to low..high, and to what the dtype holds
    high: float = math.inf
    packed: Encoding | None = None  # of the integers that xarray decoded these floats from

    @property
    def is_integer(self) -> bool:
        return np.dtype(self.dtype).kind in "iu"

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def unpack(self, count: float) -> float:
        """The float that xarray makes of a `packed` count, rounded as it rounds. Other numbers stay."""
        if (
            self.packed is None
            or not np.iinfo(self.packed.dtype).min <= count <= np.iinfo(self.packed.dtype).max
        ):
            return count
        value = np.array([count], self.dtype)
        value *= self.packed.scale
        value += self.packed.offset
        return float(value[0])

    @property
    def packable(self) -> tuple[float, float]:
        """The floats that pack again without wrapping, or turning into a fill value at either end."""
        if self.packed is None:
            return -math.inf, math.inf
        info, nodata = np.iinfo(self.packed.dtype), self.packed.nodata
        ends = self.unpack(info.min + (info.min in nodata)), self.unpack(info.max - (info.max in nodata))
        return min(ends), max(ends)


def find_gaps(values: np.ndarray, mask: np.ndarray | None, encodings: Sequence[Encoding]) -> np.ndarray:
    """True where a (time, band, y, x) array is masked, nodata, outside its valid range or not finite."""
    gaps = np.zeros(values.shape, bool)
    if values.dtype.kind == "f":
        np.logical_not(np.isfinite(values, out=gaps), out=gaps)
    for band, encoding in enumerate(encodings):
        for nodata in encoding.nodata:
            gaps[:, band] |= values[:, band] == nodata
        if encoding.valid:
            gaps[:, band] |= _outside(values[:, band], encoding.valid)
    if mask is not None:
        gaps |= mask
    return gaps


def encode(fills: np.ndarray, encoding: Encoding, dtype: np.dtype) -> np.ndarray:
    """Turn finite estimates into values of `dtype` that neither wrap nor read as nodata."""
    low, high = _limits(encoding, dtype)
    integer = encoding.is_integer or dtype.kind in "iu"
    if integer and dtype.itemsize > 2:
        fills = fills.astype(np.float64)  # float32 cannot hold the limits
    encoded = np.clip(np.rint(fills) if integer else fills, low, high).astype(dtype)
    for nodata in encoding.nodata:
        clash = encoded == nodata
        if clash.any():
            up, down = (_next_free(nodata, sign, encoding, dtype, integer) for sign in (1, -1))
            go_up = (fills[clash] >= nodata) if low <= down and up <= high else up <= high
            encoded[clash] = np.where(go_up, up, down)
    return encoded


def keep_packable(
    filled: np.ndarray,
    encodings: Sequence[Encoding],
    read: Callable[[], tuple[np.ndarray, np.ndarray | None]],
) -> None:
    """Clip, in place, the fills that would wrap when the result is saved. `read` gives the source and mask.

    An encoding outlives ``copy(data=...)`` and in-place arithmetic. So it is believed only at the pixels
    whose own observations are whole counts of it, which no chunking can change.
    """
    source = None
    for band, encoding in enumerate(encodings):
        if (packed := encoding.packed) is None:
            continue
        (low, high), values = encoding.packable, filled[:, band]
        beyond = _outside(values, (low, high))
        if (
            not beyond.any()
            or not (beyond := beyond & ~find_gaps(values[:, None], None, [encoding])[:, 0]).any()
        ):
            continue
        source, pixels = source or read(), beyond.any(0)
        series = source[0][:, band][:, pixels]
        gaps = find_gaps(series[:, None], None, [encoding])[:, 0]
        if (mask := source[1]) is not None:
            gaps |= mask[:, band % mask.shape[1]][:, pixels]
        counts = (np.where(gaps, 0, series).astype(np.float64) - packed.offset) / packed.scale
        fits = (np.abs(counts - np.rint(counts)) < _ROUNDING) & ~_outside(series, (low, high))
        beyond[:, pixels] &= (fits | gaps).all(0)
        narrowed = replace(encoding, low=max(low, encoding.low), high=min(high, encoding.high))
        values[beyond] = encode(values[beyond].astype(np.float64), narrowed, values.dtype)


def as_gaps(values: np.ndarray, encoding: Encoding) -> np.ndarray:
    """What unfilled values become: those that already read as gaps stay, and the rest are blanked."""
    if encoding.blank is None or (math.isnan(encoding.blank) and values.dtype.kind != "f"):
        return values
    kept = np.isnan(values) | np.isin(values, encoding.nodata)
    if encoding.valid:
        kept |= _outside(values, encoding.valid)
    return np.where(kept, values, values.dtype.type(encoding.blank))


def _outside(values: np.ndarray, valid: tuple[float, float]) -> np.ndarray:
    return (values < valid[0]) | (values > valid[1])


def _limits(encoding: Encoding, dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind == "f":
        low, high = float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    else:
        low, high = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
        if high > np.iinfo(dtype).max:  # 64 bits round up
            high = math.nextafter(high, 0)
    return max(low, encoding.low), min(high, encoding.high)


def _next_free(value: float, sign: int, encoding: Encoding, dtype: np.dtype, integer: bool) -> float:
    """The nearest value on one side that is not nodata."""
    while value in encoding.nodata:
        if integer:
            value += sign * max(1.0, math.ulp(value))
        else:
            with np.errstate(over="ignore"):
                value = float(np.nextafter(dtype.type(value), dtype.type(sign * math.inf)))
    return value
