"""How the text of a flag becomes a Python value."""

from __future__ import annotations

import ast
import math
import os
import pkgutil
import re
import sys
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import Any

_LONGEST_RANGE = 4096

ByBand = dict[str | None, Any]
"""Values by the name of their band, or under None if they are for every band."""


def pairs(convert: Callable[[str], Any], example: str) -> Callable[[str], dict[str, Any]]:
    def parse(text: str) -> dict[str, Any]:
        try:
            split = [pair.split("=") for pair in text.split(",")]
            parsed = {name.strip(): convert(value.strip()) for name, value in split}
        except ValueError:
            raise ArgumentTypeError(f"{text!r} is not of the form {example}") from None
        if len(parsed) < len(split):
            raise ArgumentTypeError(f"{text!r} names something twice")
        return parsed

    return parse


def pixel_range(text: str) -> slice:
    start, stop = (int(end) if end else None for end in text.split(":"))
    return slice(start, stop)


def part(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise ArgumentTypeError(f"{text!r} is not I/N with I from 0 to N-1, such as 0/10")
    return int(index), int(count)


def positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def length(text: str) -> float:
    value = number_or_text(text.removesuffix("m"))
    if isinstance(value, str) or not 0 < value < math.inf:
        raise ArgumentTypeError(f"{text!r} is not a pixel's size, such as 20")
    return value


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def box(text: str) -> tuple[float, float, float, float]:
    from xr_nllrtc._sources.options import checked_box

    try:
        edges = checked_box(map(float, text.strip("[]() ").replace(",", " ").split()))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not of the form WEST,SOUTH,EAST,NORTH") from None
    if edges is None:
        raise ArgumentTypeError(f"{text!r} is empty. Write it as WEST,SOUTH,EAST,NORTH")
    return edges


def function(text: str) -> Callable[..., Any]:
    if ":" not in text:
        raise ArgumentTypeError(f"{text!r} is not of the form planetary_computer:sign")
    if os.getcwd() not in sys.path:  # as under `python -m`, for a module of the user's own
        sys.path.append(os.getcwd())
    try:
        found = pkgutil.resolve_name(text)
    except (ImportError, AttributeError, ValueError) as error:
        raise ArgumentTypeError(
            f"{text!r} cannot be imported ({error}). Install it on every worker"
        ) from None
    if not callable(found):
        raise ArgumentTypeError(f"{text!r} is not a function")
    return found


def _numbers_by_band(text: str, example: str) -> ByBand:
    found: ByBand = {}
    band = None
    for item in text.strip("[](){} ").split(","):
        name, equals, value = item.strip().rpartition("=")
        band = name.strip() if equals else band
        run = re.fullmatch(r"(-?\d+)(?:-|\.\.)(-?\d+)", value)
        listed = range(int(run[1]), int(run[2]) + 1) if run else range(0)
        try:
            numbers = listed if 0 < len(listed) <= _LONGEST_RANGE else [value]
            found.setdefault(band, []).extend(map(float, numbers))
        except ValueError:
            raise ArgumentTypeError(f"{text!r} is not of the form {example}") from None
    if None in found and len(found) > 1:
        raise ArgumentTypeError(f"{text!r} names the band of only some values. Write it as {example}")
    return found


def nodata(text: str) -> ByBand:
    return _numbers_by_band(text, "0, or 254,255, or 249-255, or B02=0,B03=-1")


def valid_range(text: str) -> ByBand:
    example = "0,100 or NDVI=-2000,10000"
    found = _numbers_by_band(re.sub(r"(?<=\d)(-|\.\.|:)(?=-?\d)", ",", text), example)
    if any(len(ends) != 2 for ends in found.values()):
        raise ArgumentTypeError(f"{text!r} is not of the form {example}")
    return found


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def option(reserved: tuple[str, ...]) -> Callable[[str], tuple[str, Any]]:
    def parse(text: str) -> tuple[str, Any]:
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise ArgumentTypeError(f"{text!r} is not of the form patch_size=4")
        name = name.replace("-", "_")
        if name in reserved:
            raise ArgumentTypeError(f"{name} is not a method's option. Pass --{name.replace('_', '-')}")
        try:
            return name, ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
        except (ValueError, SyntaxError):
            return name, value

    return parse
