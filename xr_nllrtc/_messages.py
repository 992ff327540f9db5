"""Speaking to the user: the package's warning, and advice in Python's terms or in the command line's."""

from __future__ import annotations

import inspect
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

# For the whole process and not for one context, since dask's threads write messages too.
_is_for_shell = False


class NllrtcWarning(UserWarning):
    """Every warning of this package: something in a cube or a call may not be what you meant.

    It points at your own line, unless a dask task of a lazy result raises it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=xr_nllrtc.NllrtcWarning):
    ...     filled = xr_nllrtc.load_sample().nllrtc.fill(mask="SCL", method="linear")
    """

    __module__ = "xr_nllrtc"


def warn(message: str) -> None:
    """Warn at the line that called into this package, however deep the check lies."""
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == "xr_nllrtc":
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NllrtcWarning, stacklevel=outermost + 1)


@contextmanager
def for_the_shell() -> Iterator[None]:
    """Spell the options in messages as flags."""
    global _is_for_shell
    before, _is_for_shell = _is_for_shell, True
    try:
        yield
    finally:
        _is_for_shell = before


def phrase(python: str, shell: str = "") -> str:
    """Words that differ between Python and the command line, or that only one of them can follow."""
    return shell if _is_for_shell else python


def option(name: str, value: Any = ...) -> str:
    """Advice that can be pasted: ``nodata={0, 255}`` or ``--nodata 0,255``. Without a value, the name."""
    if not _is_for_shell:
        return f"{name}=" if value is ... else f"{name}={value!r}"
    flag = "--" + name.replace("_", "-")
    if value is ... or value is True:
        return flag
    if value is False:
        return f"no {flag}"
    if name in ("mask", "exclude") and isinstance(value, list):
        return " ".join(option(name, part) for part in value)
    text = _spell(value).replace(",", "/") if name == "part" else _spell(value)
    # Double quotes work in every shell.
    return f"{flag} {text}" if re.fullmatch(r"[\w.,:=/+-]+", text) else f'{flag} "{text}"'


def passed(name: str, value: Any) -> str:
    """An option as the user gave it, which must not read as advice: ``retries=-1`` or ``--retries=-1``."""
    if not _is_for_shell or isinstance(value, bool):
        return option(name, value)
    return f"{option(name)}={repr(value) if isinstance(value, str) else _spell(value)}"


def _spell(value: object) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{key}={_spell(item)}" for key, item in value.items())
    if isinstance(value, set | list | tuple):
        return ",".join(map(_spell, sorted(value) if isinstance(value, set) else value))
    if isinstance(value, slice):
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop))
    if isinstance(value, float) and math.isfinite(value) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value)
