"""Each band's valid range, in the units of its values.

CF gives the range in packed counts, but many files give it in physical units, and xarray keeps the attr
through decoding and arithmetic. So a declared range is applied only if its units can be told.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._cube.bands import Band, matching
from xr_nllrtc._cube.dims import Dims
from xr_nllrtc._cube.metadata import DeclaredRange, numbers_in, read_range
from xr_nllrtc._cube.packing import read_packing, value_dtype
from xr_nllrtc._cube.providers import rows_named
from xr_nllrtc._cube.sampling import is_in_memory, scatter
from xr_nllrtc._encoding import Encoding
from xr_nllrtc._messages import warn

Range = tuple[float, float]

_ARITHMETIC = {
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "pow",
    "neg",
    "log",
    "log10",
    "log1p",
    "exp",
    "sqrt",
}
_MOST_CODES = 16
_WIDEST_PLAIN_RANGE = (-1, 100)


def given_ranges(valid_range: Any, bands: Sequence[Band], layers: Sequence[Band]) -> dict[Band, Range]:
    """The user's `valid_range=`, checked."""
    if valid_range is None:
        return {}
    if not isinstance(valid_range, Mapping):
        return dict.fromkeys(bands, _checked(valid_range))
    given: dict[Band, Range] = {}
    for name, ends in valid_range.items():
        if not (named := matching(layers, name)):
            names = [band.name for band in bands]
            raise ValueError(f"valid_range names {name!r}, which is not a band. Choose from {names}.")
        given |= dict.fromkeys(named, _checked(ends))
    return given


def declared_range(obj: xr.DataArray | xr.Dataset, dims: Dims, band: Band, form: Encoding) -> Range | None:
    """The range that the metadata gives. One that does not fit the values is dropped, with a warning."""
    variable, attrs = band.holder(obj), band.attrs(obj, dims)
    declared = read_range(attrs)
    rows = [row for name in band.names for row in rows_named("measurement", name)]
    if declared is None and not rows:
        return None
    candidates = _in_own_units(
        declared or DeclaredRange(rows[0]["valid"][0], rows[0]["valid"][1], None, True), variable
    )
    if not candidates:
        return None
    layer = band.values(obj, dims)
    unsure = _may_be_lost_counts(declared, variable)
    if is_in_memory(layer):
        values = scatter(layer, (dims.y, dims.x)).values.astype(value_dtype(variable))
        values = values[np.isfinite(values) & ~np.isin(values, form.nodata)]
        fitting = [ends for ends in candidates if fits(values, ends, strictly=unsure)]
        if fitting:
            return fitting[0]
        why = "it does not fit the values, which may have been rescaled"
    elif unsure or _was_computed(variable):
        why = "the values may have been rescaled since it was declared"
    else:
        return max(candidates, key=lambda ends: min(ends[1], 1e300) - max(ends[0], -1e300))
    if declared is not None:
        warn(explain_misfit(band, candidates[0], f"is not applied: {why}"))
    return None


def explain_misfit(band: Band, ends: Range, problem: str) -> str:
    low, high = (f"{max(min(end, 1e308), -1e308):.7g}" for end in ends)
    return (
        f"The valid_range of {band.name!r}, {ends[0]:.7g} to {ends[1]:.7g}, {problem}. Give it in the units "
        f"of the values, as in valid_range={{{band.name!r}: ({low}, {high})}}, or ignore it with "
        "valid_range=(-1e308, 1e308)."
    )


def fits(values: np.ndarray, ends: Range, strictly: bool = False, most_outside: float = 0.1) -> bool:
    """Whether what lies outside a range looks like a few codes or outliers, and not like measurements."""
    values = values.astype(np.float64)
    outside = values[(values < ends[0]) | (values > ends[1])]
    if strictly and (outside != np.rint(outside)).any():
        return False
    return outside.size <= most_outside * values.size or len(np.unique(outside)) <= _MOST_CODES


def within(form: Encoding, ends: Range, variable: xr.Variable) -> Encoding:
    """A format whose values outside `ends` are gaps, and whose fills stay inside them."""
    dtype, slack = value_dtype(variable), 0.0
    largest = float(np.finfo(dtype if dtype.kind == "f" else np.float64).max)
    low, high = (min(max(end, -largest), largest) for end in ends)
    if form.is_integer:
        low, high = float(np.ceil(low - 1e-3)), float(np.floor(high + 1e-3))
    else:
        low, high = float(dtype.type(low)), float(dtype.type(high))
        if packing := read_packing(variable):
            slack = min(abs(float(packing.scale)) / 4, 1e-3 * (high - low))  # decoding rounds
    if low <= form.low and high >= form.high:
        return form
    if low > form.high or high < form.low or low > high:
        raise ValueError(
            f"The valid range {ends[0]:g} to {ends[1]:g} holds no value of a band of {dtype}. Give it in "
            "the units of the values, or ignore it with valid_range=(-1e308, 1e308)."
        )
    return replace(form, low=max(low, form.low), high=min(high, form.high), valid=(low - slack, high + slack))


def _checked(ends: Any) -> Range:
    try:
        low, high = (
            float(sign * math.inf if end is None else end) for end, sign in zip(ends, (-1, 1), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high:
        raise ValueError(
            f"{ends!r} is not a range. Give the lowest and highest value, as in valid_range=(0, 100)."
        )
    return low, high


def _in_own_units(declared: DeclaredRange, variable: xr.Variable) -> list[Range]:
    """What a declared range may mean, likeliest first."""
    packing = read_packing(variable)
    counts = packing.counts if packing else value_dtype(variable)
    low, high = declared.low, declared.high
    if counts.kind == "u" and high < 0 <= low:  # unsigned values in a signed type
        high += 2 ** (8 * counts.itemsize)
    if not low < high:
        return []
    if packing and (packing.scale, packing.offset) != (1, 0):
        scale, offset, is_decoded = float(packing.scale), float(packing.offset), True
    else:
        scale = next(iter(numbers_in(variable.attrs.get("scale_factor"))), 1)
        offset, is_decoded = next(iter(numbers_in(variable.attrs.get("add_offset"))), 0), False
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


def _may_be_lost_counts(declared: DeclaredRange | None, variable: xr.Variable) -> bool:
    """Whether floats have a range of integers, and no record of how they were decoded."""
    if declared is None or not declared.is_integer or variable.dtype.kind != "f":
        return False
    if read_packing(variable) or "scale_factor" in variable.attrs:
        return False
    lowest, highest = _WIDEST_PLAIN_RANGE
    return not (lowest <= declared.low <= 0 and (declared.high <= highest or math.isinf(declared.high)))


def _was_computed(variable: xr.Variable) -> bool:
    layers = () if variable.chunks is None else variable.data.dask.layers
    return any(str(step).rsplit("-", 1)[0] in _ARITHMETIC for step in layers)
