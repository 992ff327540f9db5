"""A mask's rule: which values of a layer are bad, and its text, as in ``"QA:bits=0-1:classes=1,2"``."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_

import numpy as np
import xarray as xr

from xr_nllrtc._messages import option

KEYS = ("classes", "good", "bits", "above", "below", "dilation")

DOUBT = 3
"""How near to a cloud, in dilations, a doubtful class counts as cloud."""

_RULE = re.compile(r"(.+?)((?::[a-z_]+=[^:/\\]*)+)")
_BITS = 64
_LONGEST_RANGE = 2**16


@dataclass(frozen=True)
class MaskFile:
    """A layer from outside the cube, to be read as a named one is. `text` is how the user named it."""

    layer: xr.DataArray
    text: str


@dataclass(frozen=True)
class Condition:
    """One test of a layer's values."""

    values: tuple[int, ...] = ()  # the classes that pass; with `bits`, what those bits must hold, in place
    bits: int = 0
    negated: bool = False
    above: float | None = None
    below: float | None = None

    @classmethod
    def any_bit(cls, bits: Iterable[int]) -> Condition:
        return cls((0,), sum(1 << bit for bit in set(bits)), negated=True)

    @property
    def is_threshold(self) -> bool:
        return self.above is not None or self.below is not None

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        if self.above is not None:
            return codes > self.above
        if self.below is not None:
            return codes < self.below
        if self.bits:
            codes = codes & (self.bits & np.iinfo(codes.dtype).max)
        tests = (
            codes == low if low == high else (codes >= low) & (codes <= high)
            for low, high in _runs(self.values)
        )
        found = reduce(or_, tests) if self.values else np.zeros(codes.shape, bool)
        return ~found if self.negated else found

    def __str__(self) -> str:
        """In the words of a rule."""
        if self.is_threshold:
            return f"above={self.above:g}" if self.above is not None else f"below={self.below:g}"
        key = "good" if self.negated else "classes"
        if not self.bits:
            return f"{key}={spell(self.values)}"
        bits = [bit for bit in range(_BITS) if self.bits >> bit & 1]
        if self == Condition.any_bit(bits) or (self.values, len(bits), key) == ((self.bits,), 1, "classes"):
            return f"bits={spell(bits)}"
        return f"bits={spell(bits)}:{key}={spell(value >> bits[0] for value in self.values)}"


@dataclass(frozen=True)
class MaskRule:
    """One way to read a layer. providers.toml explains the fields that it shares with a row."""

    title: str
    bad: tuple[Condition, ...]
    largest: int | None = None  # None if any number may occur
    meanings: Mapping[str, int] = field(default_factory=dict, hash=False)
    dilation: int = 0
    sharp: tuple[int, ...] = ()
    doubtful: tuple[int, ...] = ()
    fill: int | None = None
    nodata: tuple[float, ...] = ()  # not dilated: a swath's edge has no haze around it
    never: tuple[int, ...] = ()
    unused: tuple[int, ...] = ()
    fractions: bool = False
    outage: tuple[str, ...] = ()
    hint: str = ""
    ambiguous: bool = False
    nan_is_bad: bool = True
    nan_is_zero: bool = False  # the file called 0 its nodata, and decoding made NaN of it
    spares_ground: bool = False  # a place that it flags on most fair days is taken for ground
    label: str | None = None  # the layer's name as advice should spell it; None for an array
    reason: str = "of its name"  # why the layer is read this way; empty if the user said so

    @property
    def bitwise(self) -> bool:
        """Whether `meanings` and `sharp` number bits, and not classes."""
        return any(condition.bits for condition in self.bad)

    @property
    def is_categorical(self) -> bool:
        """Whether it lists classes or bits, beyond 0 and 1."""
        return self.largest != 1 and not any(condition.is_threshold for condition in self.bad)

    @property
    def absence_reads_as_clear(self) -> bool:
        return bool(self.never or self.outage)

    @property
    def reach(self) -> int:
        """How far one pixel's class can affect the mask."""
        return self.dilation * (DOUBT + 1 if self.doubtful else 1)

    def as_option(self, text: object) -> str:
        """Advice to read this layer by another rule."""
        return option("mask", f"{self.label}:{text}")

    def threshold_for(self, largest: int) -> Condition:
        """Its threshold, for a layer that runs from 0 to `largest`."""
        above, below = (
            None if end is None else round(end * largest / (self.largest or 1), 6)
            for end in (self.bad[0].above, self.bad[0].below)
        )
        return Condition(above=above, below=below)

    def with_nodata(self, declared: Iterable[float]) -> MaskRule:
        """Add a layer's own nodata, but not 0: files often declare that for all their bands at once."""
        return replace(self, nodata=(*self.nodata, *(value for value in declared if value != 0)))


BINARY = MaskRule(
    "a mask of 0 and 1", (Condition((1,)),), largest=1, ambiguous=True, reason="nothing more is known of it"
)


def split_rule(text: str) -> tuple[str, str]:
    """A layer's name or path, and the rule after it, which may be empty."""
    match = _RULE.fullmatch(text)
    return (match[1], match[2][1:]) if match else (text, "")


def read_rule(rule: str, meanings: Mapping[str, int]) -> tuple[tuple[Condition, ...], int | None]:
    """The conditions of a rule, of which any makes a pixel bad, and its dilation."""
    pairs = [part.split("=", 1) for part in rule.split(":") if part]
    given = dict(pairs)
    if not set(given) <= set(KEYS) or len(given) < len(pairs) or {"classes", "good"} <= set(given):
        raise ValueError(
            f"The rule {rule!r} of the mask is not understood. After the layer's name, write any of "
            "':classes=2,3' or ':good=0,1', ':bits=1,3', ':above=50', ':below=0.6' and ':dilation=4'."
        )
    conditions = []
    if key := next((key for key in ("classes", "good") if key in given), None):
        values = _whole_numbers(key, given[key], meanings if "bits" not in given else {})
        bits = _bit_numbers(given["bits"], meanings) if "bits" in given else []
        if bits and (len(_runs(bits)) > 1 or not all(0 <= value < 2 ** len(bits) for value in values)):
            raise ValueError(
                f"In the rule {rule!r} of the mask, the bits must lie side by side, and the classes are the "
                "numbers that those bits can hold, as in ':bits=2-3:classes=2,3'."
            )
        shifted = tuple(value << min(bits, default=0) for value in values)
        conditions.append(Condition(shifted, sum(1 << bit for bit in bits), negated=key == "good"))
    elif "bits" in given:
        conditions.append(Condition.any_bit(_bit_numbers(given["bits"], meanings)))
    if "above" in given:
        conditions.append(Condition(above=_threshold("above", given["above"])))
    if "below" in given:
        conditions.append(Condition(below=_threshold("below", given["below"])))
    if "dilation" in given and not given["dilation"].strip().isdecimal():
        raise ValueError(f"The mask's dilation, {given['dilation']!r}, is not a whole number of pixels.")
    return tuple(conditions), int(given["dilation"]) if "dilation" in given else None


def spell(numbers: Iterable[int]) -> str:
    """Whole numbers as a rule lists them, such as "0,1,3,8-10"."""
    parts = [
        f"{first}-{last}" if last > first + 1 and first >= 0 else ",".join(map(str, range(first, last + 1)))
        for first, last in _runs(numbers)
    ]
    return ",".join(parts)


def _runs(numbers: Iterable[int]) -> list[tuple[int, int]]:
    runs: list[tuple[int, int]] = []
    for number in sorted(set(numbers)):
        if runs and runs[-1][1] == number - 1:
            runs[-1] = (runs[-1][0], number)
        else:
            runs.append((number, number))
    return runs


def _whole_numbers(key: str, text: str, meanings: Mapping[str, int]) -> list[int]:
    numbers: set[int] = set()
    for item in (item.strip().lower() for item in text.split(",")):
        match = re.fullmatch(r"(-?\d+)(?:-(\d+))?", item)
        listed = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if item in meanings:
            numbers.add(meanings[item])
        elif 0 < len(listed) <= _LONGEST_RANGE:
            numbers.update(listed)
        else:
            named = f", or any of {', '.join(meanings)}" if meanings else ""
            raise ValueError(
                f"{item!r} is not understood among the mask's {key}. Write whole numbers and ranges, such "
                f"as ':{key}=1,3-5'{named}."
            )
    return sorted(numbers)


def _bit_numbers(text: str, meanings: Mapping[str, int]) -> list[int]:
    bits = _whole_numbers("bits", text, meanings)
    if not 0 <= bits[0] <= bits[-1] < _BITS:
        raise ValueError(
            f"The mask has no bits {text}. Give their positions, counting from 0: the value 1024 is bit 10."
        )
    return bits


def _threshold(key: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise ValueError(f"The mask's threshold {text!r} is not a number. Write it as in ':{key}=0.5'.")
    return number
