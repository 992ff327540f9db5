"""Checks of the methods' options."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

from xr_nllrtc._kernels.paper.admm import MODES


def check_whole(kernel: Any, name: str, least: int) -> None:
    value = getattr(kernel, name)
    _require(kernel, name, _is_number(value, Integral) and value >= least, f"a whole number from {least} up")


def check_real(kernel: Any, name: str, least: float, most: float = math.inf) -> None:
    value = getattr(kernel, name)
    advice = f"a number from {least} " + (f"to {most}" if most < math.inf else "up")
    _require(kernel, name, _is_number(value) and least <= value <= most, advice)


def check_positive(kernel: Any, name: str) -> None:
    value = getattr(kernel, name)
    _require(kernel, name, _is_number(value) and value > 0, "a number above 0")


def check_choice(kernel: Any, name: str, *choices: Any) -> None:
    _require(kernel, name, getattr(kernel, name) in choices, " or ".join(map(repr, choices)))


def check_solver(kernel: Any) -> None:
    """Check the options that both methods pass to ADMM, and make `mode_weights` a tuple."""
    check_positive(kernel, "penalty")
    check_real(kernel, "penalty_growth", 1, 2)
    check_real(kernel, "tolerance", 0, 1)
    check_whole(kernel, "max_iterations", 1)
    try:
        weights = tuple(kernel.mode_weights)
    except TypeError:
        weights = ()
    valid = len(weights) == MODES and all(_is_number(w) and w >= 0 for w in weights) and any(weights)
    _require(kernel, "mode_weights", valid, f"{MODES} numbers, none negative and not all 0")
    object.__setattr__(kernel, "mode_weights", tuple(map(float, weights)))


def _is_number(value: Any, kind: type = Real) -> bool:
    return (
        math.isfinite(value)
        if isinstance(value, Real) and isinstance(value, kind) and type(value) is not bool
        else False
    )


def _require(kernel: Any, name: str, valid: bool, advice: str) -> None:
    if not valid:
        raise ValueError(f"{name}={getattr(kernel, name)!r} is out of range. Pass {advice}.")
