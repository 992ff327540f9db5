"""Whether a layer holds measurements, and how that is known."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from xr_nllrtc._schema.attrs import LEGEND_KEYS, Attrs, numbers_in, read_legend, read_range, title_of
from xr_nllrtc._schema.providers import known_rule, suggests

_NO_UNITS = re.compile(r"1|%|percent|none|n/?a|-|unitless|dimensionless|index|dn|counts?|")
_CLASS_UNITS = re.compile(
    r"bit[ _-]?(field|flags?|index|mask)|class([ _-]?(number|flag))?|flags?|rank|category"
)
_DATE_UNITS = re.compile(r".* since .*|julian[ _]days?.*|day[ _]of[ _](the[ _])?year")
_CLASS_STANDARD_NAME = re.compile(r".*(status_flag|quality_flag|binary_mask)|area_type|land_cover(_lccs)?")
_DESCRIBING_STANDARD_NAME = re.compile(
    r".*(standard_error|number_of_observations|(zenith|azimuth|view|incidence)_angle)|time"
)
_CLASS_TITLE = re.compile(
    r"(.* )?(quality (flags?|indicators?|level|control|assurance)|flags?|mask|classification)"
)
_DESCRIBING_TITLE = re.compile(
    r".*((cloud|snow) probability|probability of (cloud|clear)|day of (the )?year|time difference).*"
    r"|.*((number|count) of .*(observations|pixels|scenes)|(date|day|time) of .*(observation|acquisition)).*"
    r"|(.* )?(observation|acquisition|overpass) (date|day|time)|(\w+ ){0,2}(zenith|azimuth) angle"
)
_FEWEST_MEASURED_VALUES = 8
_LOWEST_CODE = 200


class Role(IntEnum):
    """Unless `bands=` says otherwise, the first role that a cube has is filled; but never the last two."""

    MEASUREMENT = 0
    COMPANION = 1  # such as radar or terrain
    DESCRIPTION = 2  # such as probabilities, dates or angles
    CLASSES = 3
    KNOWN_CLASSES = 4  # which not even `bands=` can fill


class Guess(NamedTuple):
    """A layer's role, and why it seems to have it."""

    role: Role
    reason: str = ""


@dataclass(frozen=True)
class Metadata:
    """What a layer says of itself."""

    names: tuple[Hashable, ...]
    attrs: Attrs = field(default_factory=dict)
    is_alone: bool = False  # a lone DataArray often keeps the name and attrs of what it was computed from
    is_variable: bool = False  # all of a Dataset's variable, and not one band of several
    describes: Hashable | None = None  # the variable whose `ancillary_variables` name this one


def find_role(metadata: Metadata) -> Guess:
    """A layer's role. Its attrs outrank its name."""
    for rule in filter(None, map(known_rule, metadata.names)):
        if rule.is_categorical:
            return Guess(Role.KNOWN_CLASSES, f"its name is that of {rule.title}")
    if metadata.is_alone:
        return Guess(Role.MEASUREMENT, "it is the only layer")
    guess = _by_attrs(metadata.attrs) or _by_name(metadata) or _by_title(metadata.attrs)
    if guess and guess.role > Role.MEASUREMENT:
        return guess
    if metadata.describes is not None:
        return Guess(Role.COMPANION, f"{metadata.describes!r} lists it among its ancillary_variables")
    if _text(metadata.attrs, "coverage_content_type") in ("auxiliaryinformation", "referenceinformation"):
        return Guess(
            Role.COMPANION, f"its coverage_content_type is {metadata.attrs['coverage_content_type']!r}"
        )
    return guess or Guess(Role.MEASUREMENT)


def lists_classes(attrs: Attrs) -> bool:
    """Whether a legend covers a layer's values, and not only a few codes beside its measurements."""
    if not any(key in attrs for key in LEGEND_KEYS):
        return False
    legend = read_legend(attrs)
    if not legend or any(entry.bits for entry in legend):
        return True
    values = [entry.value for entry in legend]
    if (declared := read_range(attrs)) and declared.high - declared.low >= _FEWEST_MEASURED_VALUES:
        inside = [value for value in values if declared.low <= value <= declared.high]
        if len(inside) < min(2, len(values)):
            return False
    is_scaled = numbers_in(attrs.get("scale_factor")) not in ([], [1])
    all_extreme = all(value >= _LOWEST_CODE or value < 0 for value in values)
    return not (is_scaled or all_extreme or _has_units(attrs, or_percent=True))


def _text(attrs: Attrs, key: str) -> str:
    return str(attrs.get(key, "")).strip().lower()


def _has_units(attrs: Attrs, or_percent: bool = False) -> bool:
    units = _text(attrs, "units")
    if or_percent and units in ("%", "percent"):
        return True
    return not any(pattern.fullmatch(units) for pattern in (_NO_UNITS, _CLASS_UNITS, _DATE_UNITS))


def _by_attrs(attrs: Attrs) -> Guess | None:
    units, standard_name = _text(attrs, "units"), _text(attrs, "standard_name")
    if lists_classes(attrs):
        return Guess(Role.CLASSES, "its attrs list classes or flags")
    if _CLASS_UNITS.fullmatch(units) or _DATE_UNITS.fullmatch(units):
        return Guess(
            Role.CLASSES if _CLASS_UNITS.fullmatch(units) else Role.DESCRIPTION, f"its units are {units!r}"
        )
    for role, pattern in (
        (Role.CLASSES, _CLASS_STANDARD_NAME),
        (Role.DESCRIPTION, _DESCRIBING_STANDARD_NAME),
    ):
        if pattern.fullmatch(standard_name):
            return Guess(role, f"its standard_name is {standard_name!r}")
    if _text(attrs, "coverage_content_type") in ("qualityinformation", "thematicclassification"):
        return Guess(Role.DESCRIPTION, f"its coverage_content_type is {attrs['coverage_content_type']!r}")
    return None


def _by_name(metadata: Metadata) -> Guess | None:
    attrs = metadata.attrs
    has_codes = any(key in attrs for key in LEGEND_KEYS)
    is_measured = has_codes or _has_units(attrs) or "standard_name" in attrs
    guesses = {
        "quality": (Role.CLASSES, "flags or classes"),
        **({} if is_measured else {"likely_quality": (Role.CLASSES, "flags or classes")}),
        "descriptive": (Role.DESCRIPTION, "a probability, date, count, error or angle"),
        "companion": (Role.COMPANION, "atmosphere, terrain, weather or radar"),
    }
    for listed, (role, what) in guesses.items():
        names = [
            name for name in metadata.names if listed != "descriptive" or not suggests(name, "processed")
        ]
        if any(suggests(name, listed) for name in names):
            return Guess(role, f"its name suggests {what}")
    return Guess(Role.MEASUREMENT, "its flag_values are codes beside its measurements") if has_codes else None


def _by_title(attrs: Attrs) -> Guess | None:
    title = title_of(attrs)
    describes = _DESCRIBING_TITLE.fullmatch(title)
    is_masked = re.search(r"\b(with|after|by|using|without|corrected|normali[sz]ed|adjusted)\b", title)
    if not is_masked and (describes or (_CLASS_TITLE.fullmatch(title) and not _has_units(attrs))):
        return Guess(Role.DESCRIPTION, f"it calls itself {title!r}")
    return None
