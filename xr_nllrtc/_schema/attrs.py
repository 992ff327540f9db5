"""What a layer's attrs declare of its values: a legend of classes or bits, and a valid range."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_nllrtc._schema.providers import words
from xr_nllrtc._schema.rules import Condition

Attrs = Mapping[Any, Any]

LEGEND_KEYS = (
    "flag_values",
    "flag_masks",
    "flags_definition",
    "classification:classes",
    "classification:bitfields",
)
RANGE_KEYS = ("valid_range", "valid_min", "valid_max")

_LONGEST_TITLE = 8  # words; a sentence may mention a mask without being one
_RANGE_KEY = re.compile(r"valid[ _]?(range|min|max)(imum)?", re.IGNORECASE)
_TEXT_KEYS = ("long_name", "comment", "description", "legend", "key", "classes", "values", "flag_meanings")
_MEANING = r"(?P<meaning>[A-Za-z][A-Za-z _/-]*)"
_VALUE_FIRST = re.compile(rf"(?<![\w.-])(?P<value>\d+)(?:\s*[=:]\s*| - | for | means ){_MEANING}")
_VALUE_LAST = re.compile(rf"{_MEANING}[=:(]\s*(?P<value>\d+)(?![\w-]|\.\d)")
_WRITTEN_RANGE = re.compile(r"(?<![\w.-])(\d+)\s*-\s*(\d+)\s*[=:]")
_NUMBER = re.compile(r"(?:(?<!\d)[-+])?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Entry:
    """One line of a legend."""

    value: int  # a class; with `bits`, what those bits hold, in place
    bits: int
    meaning: str  # lower-case words joined by "_"; empty if the legend gives none

    @property
    def condition(self) -> Condition:
        return Condition((self.value,), self.bits)


@dataclass(frozen=True)
class DeclaredRange:
    """A valid range as it was written, which may be in counts or in physical units."""

    low: float
    high: float
    dtype: np.dtype | None  # None for text and Python numbers, whose type says little
    is_integer: bool


def numbers_in(value: Any) -> list[float]:
    """The numbers in an attr. GDAL and HDF spell them as text, such as "{0,100}", "0-100" or "-20, 100"."""
    found: list[float] = []
    for item in np.ravel(np.asarray(value, object)):
        if isinstance(item, str):
            found += [
                int(text) if text.lstrip("+-").isdigit() else float(text) for text in _NUMBER.findall(item)
            ]
        elif isinstance(item, int | float | np.integer | np.floating):
            found.append(item.item() if isinstance(item, np.generic) else item)
    return found


def read_range(attrs: Attrs) -> DeclaredRange | None:
    """CF's `valid_range`; or `valid_min`, `valid_max` or both; or a range that is given in words."""
    matches = ((_RANGE_KEY.fullmatch(str(key)), value) for key, value in attrs.items())
    held = {f"valid_{match[1].lower()}": value for match, value in matches if match}
    if not held:
        return _written_range(attrs)
    if len(ends := numbers_in(held.get("valid_range"))) == 2:
        sources = [held["valid_range"]]
    else:
        lows, highs = (numbers_in(held.get(key)) for key in ("valid_min", "valid_max"))
        ends = [lows[0] if len(lows) == 1 else -math.inf, highs[0] if len(highs) == 1 else math.inf]
        sources = [held[key] for key in ("valid_min", "valid_max") if key in held]
    finite = [end for end in ends if math.isfinite(end)]
    if not finite or any(map(math.isnan, ends)):
        return None
    dtype = getattr(sources[0], "dtype", None)
    return DeclaredRange(ends[0], ends[1], dtype, all(isinstance(end, int) for end in finite))


def _written_range(attrs: Attrs) -> DeclaredRange | None:
    """One range followed by codes that lie above it, as in "0-100=NDSI snow, 237=inland water, 250=cloud"."""
    for text in _texts(attrs):
        spans = _WRITTEN_RANGE.findall(text)
        codes = [int(match["value"]) for match in _VALUE_FIRST.finditer(text)]
        if len(spans) == 1 and codes and min(codes) > int(spans[0][1]):
            return DeclaredRange(int(spans[0][0]), int(spans[0][1]), None, True)
    return None


def read_legend(attrs: Attrs) -> list[Entry]:
    """A layer's classes or bits, as CF, the Open Data Cube or STAC lists them."""
    for reader in (_cf_entries, _odc_entries, _stac_entries):
        try:
            if entries := list(reader(attrs)):
                return entries
        except (AttributeError, KeyError, TypeError, ValueError):
            continue  # not a legend after all
    return []


def read_written_legend(attrs: Attrs) -> list[Entry]:
    """Classes that are given in words, such as "0 = clear, 1 = cloud" or "clear (1), cloud (0)"."""
    for text in _texts(attrs):
        for pattern in (_VALUE_FIRST, _VALUE_LAST):
            found = [
                Entry(int(match["value"]), 0, _joined(match["meaning"])) for match in pattern.finditer(text)
            ]
            values = {entry.value for entry in found}
            # "version: 2, resolution: 20" is no legend.
            if len(found) == len(values) > 1 and (pattern is _VALUE_FIRST or {0, 1} <= values):
                return found
    return []


def title_of(attrs: Attrs) -> str:
    """What a layer calls itself in a few words, in lower case."""
    texts = (attrs.get(key) for key in ("long_name", "standard_name", "description"))
    titles = (words(text) for text in texts if isinstance(text, str))
    return " ".join(next((title for title in titles if len(title) <= _LONGEST_TITLE), []))


def _texts(attrs: Attrs) -> list[str]:
    texts = (text for key, text in attrs.items() if str(key).lower() in _TEXT_KEYS)
    return [text for text in texts if isinstance(text, str) and "bit" not in text.lower()]


def _cf_entries(attrs: Attrs) -> Iterator[Entry]:
    values, masks = ([int(n) for n in numbers_in(attrs.get(key))] for key in ("flag_values", "flag_masks"))
    values = values or [int(n) for n in numbers_in(attrs.get("mask_values"))]  # as NSIDC lists its codes
    masks = [mask if mask >= 0 else -mask for mask in masks]  # the top bit of a signed type
    count = len(values or masks)
    text = attrs.get("flag_meanings", attrs.get("mask_meanings", ""))
    splits = [text.split(), re.split("[,;]", text)] if isinstance(text, str) else [list(text)]
    meanings = next((split for split in splits if len(split) == count), [""] * count)
    for value, bits, meaning in zip(values or masks, masks or [0] * count, meanings, strict=True):
        yield Entry(value, bits, _joined(meaning))


def _odc_entries(attrs: Attrs) -> Iterator[Entry]:
    fields = _structure(attrs.get("flags_definition", {}))
    for name, field in fields.items():
        bits = [int(bit) for bit in np.ravel(field["bits"])]
        is_whole = min(bits) == 0 and len(bits) > 1 and (len(fields) == 1 or len(bits) >= 8)
        for value, label in field["values"].items():
            if is_whole:
                yield Entry(int(value), 0, _joined(label))
            else:
                said = {True: "", False: "not"}.get(label, label)
                yield Entry(int(value) << min(bits), sum(1 << bit for bit in bits), _joined(name, said))


def _stac_entries(attrs: Attrs) -> Iterator[Entry]:
    for item in _structure(attrs.get("classification:classes", ())):
        yield Entry(int(item["value"]), 0, _joined(item.get("name") or item.get("description", "")))
    for field in _structure(attrs.get("classification:bitfields", ())):
        offset, bits = field["offset"], (1 << field["length"]) - 1
        for item in field["classes"]:
            yield Entry(item["value"] << offset, bits << offset, _joined(field.get("name", ""), item["name"]))


def _structure(value: Any) -> Any:
    """NetCDF files hold mappings as JSON text."""
    return json.loads(value) if isinstance(value, str) else value


def _joined(*texts: Any) -> str:
    return "_".join(word for text in texts for word in words(text))
