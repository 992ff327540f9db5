"""Each band's valid range, in the units of its values.

CF gives the range in packed counts, but many files give it in physical units, and xarray keeps the attr
through decoding and arithmetic. So a declared range is applied only if a sample of the values fits it.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._messages import option, warn
from xr_nllrtc._schema.attrs import DeclaredRange, read_range
from xr_nllrtc._schema.dims import Dims
from xr_nllrtc._schema.layers import Layer, by_band
from xr_nllrtc._schema.providers import rows_named
from xr_nllrtc._schema.sample import sample_values

Range = tuple[float, float]

_ANY_VALUE = (-1e308, 1e308)
_MOST_CODES = 16
_WIDEST_PLAIN_RANGE = (-1, 100)


def given_ranges(valid_range: Any, bands: Sequence[Layer], layers: Sequence[Layer]) -> dict[Layer, Range]:
    """The user's `valid_range=`, checked."""
    if valid_range is None:
        return {}
    if not isinstance(valid_range, Mapping):
        return dict.fromkeys(bands, _checked(valid_range))
    return {band: _checked(ends) for band, ends in by_band("valid_range", valid_range, bands, layers).items()}


def declared_range(
    obj: xr.DataArray | xr.Dataset, dims: Dims, band: Layer, encoding: Encoding
) -> Range | None:
    """The range that the metadata gives. One that does not fit the values is dropped, with a warning."""
    declared = read_range(band.attrs(obj, dims))
    candidates = possible_ranges(declared, band, encoding)
    if not candidates or _excludes_nothing(encoding, candidates[0]):
        return None
    for values in sample_values(band.values(obj, dims), dims.time):
        values = values.astype(encoding.dtype)
        if (values := values[~np.isin(values, encoding.nodata)]).size:
            break
    strictly = may_be_lost_counts(declared, encoding)
    if fitting := [ends for ends in candidates if fits(values, ends, strictly)]:
        return fitting[0]
    if declared is not None:
        why = "is not applied: it does not fit the values, which may have been rescaled"
        warn(explain_misfit(band.name, candidates[0], why))
    return None


def possible_ranges(declared: DeclaredRange | None, band: Layer, encoding: Encoding) -> list[Range]:
    """What a band's declared range, or else the table's, may mean in its own units, likeliest first."""
    rows = [row for name in band.names for row in rows_named("measurement", name)]
    if declared is None and rows:
        declared = DeclaredRange(rows[0]["valid"][0], rows[0]["valid"][1], None, True)
    return [] if declared is None else _in_own_units(declared, encoding)


def explain_misfit(name: Hashable, ends: Range, problem: str) -> str:
    example = tuple(float(f"{np.clip(end, *_ANY_VALUE):.7g}") for end in ends)
    return (
        f"The valid_range of {name!r}, {ends[0]:.7g} to {ends[1]:.7g}, {problem}. Give it in the units of "
        f"the values, as in {option('valid_range', {name: example})}, or ignore it with "
        f"{option('valid_range', _ANY_VALUE)}."
    )


def fits(values: np.ndarray, ends: Range, strictly: bool = False, most_outside: float = 0.1) -> bool:
    """Whether what lies outside a range looks like a few codes or outliers, and not like measurements."""
    values = values.astype(np.float64)
    outside = values[(values < ends[0]) | (values > ends[1])]
    if strictly and (outside != np.rint(outside)).any():
        return False
    return outside.size <= most_outside * values.size or len(np.unique(outside)) <= _MOST_CODES


def within(encoding: Encoding, ends: Range) -> Encoding:
    """An encoding whose values outside `ends` are gaps, and whose fills stay inside them."""
    low, high = _rounded(encoding, ends)
    if low <= encoding.low and high >= encoding.high:
        return encoding
    if low > encoding.high or high < encoding.low or low > high:
        raise ValueError(
            f"The valid range {ends[0]:g} to {ends[1]:g} holds no value of a band of {encoding.dtype}. Give "
            f"it in the units of the values, or ignore it with {option('valid_range', _ANY_VALUE)}."
        )
    slack = (
        min(abs(encoding.packed.scale) / 4, 1e-3 * (high - low)) if encoding.packed else 0
    )  # decoding rounds
    valid = (low - slack, high + slack)
    return replace(encoding, low=max(low, encoding.low), high=min(high, encoding.high), valid=valid)


def _rounded(encoding: Encoding, ends: Range) -> Range:
    """The ends as values of the band."""
    floats = np.dtype(np.float64 if encoding.is_integer else encoding.dtype)
    largest = float(np.finfo(floats).max)
    low, high = (float(floats.type(min(max(end, -largest), largest))) for end in ends)
    return (float(np.ceil(low - 1e-3)), float(np.floor(high + 1e-3))) if encoding.is_integer else (low, high)


def _excludes_nothing(encoding: Encoding, ends: Range) -> bool:
    (low, high), (least, most) = _rounded(encoding, ends), encoding.packable
    return low <= max(encoding.low, least) and high >= min(encoding.high, most)


def _checked(ends: Any) -> Range:
    try:
        low, high = (
            float(sign * math.inf if end is None else end) for end, sign in zip(ends, (-1, 1), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high:
        raise ValueError(
            f"{ends!r} is not a range. Give the lowest and highest value, as in "
            f"{option('valid_range', (0, 100))}."
        )
    return low, high


def _in_own_units(declared: DeclaredRange, encoding: Encoding) -> list[Range]:
    counts = np.dtype((encoding.packed or encoding).dtype)
    low, high = declared.low, declared.high
    if counts.kind == "u" and high < 0 <= low:  # unsigned values in a signed type
        high += 2 ** (8 * counts.itemsize)
    if not low < high:
        return []
    scaled = encoding.packed if encoding.packed and encoding.packed.is_scaled else encoding
    scale, offset, is_decoded = scaled.scale, scaled.offset, scaled is not encoding
    if counts.kind == "f" or not scale or (scale, offset) == (1, 0):
        return [(low, high)]

    def ordered(first: float, second: float) -> Range:
        return min(first, second), max(first, second)

    as_counts = ordered(low * scale + offset, high * scale + offset) if is_decoded else (low, high)
    as_physical = (low, high) if is_decoded else ordered((low - offset) / scale, (high - offset) / scale)
    least, most = ordered(*(end * scale + offset for end in (np.iinfo(counts).min, np.iinfo(counts).max)))
    finite = [end for end in (low, high) if math.isfinite(end)]
    if not all(float(end).is_integer() for end in finite):
        return [as_physical]
    cannot_be_physical = not all(least - abs(scale) <= end <= most + abs(scale) for end in finite)
    if declared.is_integer:
        has_type_of_counts = declared.dtype is not None and declared.dtype.itemsize == counts.itemsize
        return [as_counts] if has_type_of_counts or cannot_be_physical else [as_counts, as_physical]
    return [as_counts] if cannot_be_physical and max(finite) > most and not offset else [as_physical]


def may_be_lost_counts(declared: DeclaredRange | None, encoding: Encoding) -> bool:
    """Whether floats have a range of integers, and no record of how they were decoded."""
    if (
        declared is None
        or not declared.is_integer
        or encoding.is_integer
        or encoding.packed
        or encoding.is_scaled
    ):
        return False
    lowest, highest = _WIDEST_PLAIN_RANGE
    return not (lowest <= declared.low <= 0 and (declared.high <= highest or math.isinf(declared.high)))
