"""A switch for each step of "fast". These reach into the package, for benchmarks and tests only."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

from xr_nllrtc._kernels.fast import date, donors, model, references, rim, series, tile, tuned
from xr_nllrtc._kernels.fast.judge import belief

Switch = Callable[[], AbstractContextManager[Any]]


def _set(**constants: float) -> Switch:
    """Only for constants that no compiled function reads."""
    return lambda: patch.multiple(tuned, **constants)


def _wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> Switch:
    """Call `wrapper` in place of a function, with that function before its arguments."""
    original = getattr(owner, name)
    return lambda: patch.object(owner, name, lambda *args, **options: wrapper(original, *args, **options))


def _skip(owner: Any, name: str) -> Switch:
    return _wrap(owner, name, lambda *args, **options: None)


def _no_far_samples(sample: Callable[..., Any], *args: Any) -> Any:
    far = sample(*args)
    return replace(far, presence=0 * far.presence)


STEPS: dict[str, Switch] = {
    "Suspects are hidden": _set(SURE_ODDS=1e3),
    "Hazy rims are suspect": _set(HAZY_RIM_ODDS=0),
    "What stands out on a fair date is replaced": _set(STANDING_OUT=1e3),
    "Donors and the rim are weighed by belief": _wrap(
        belief.Belief, "at", lambda at, *args: np.ones_like(at(*args))
    ),
    "Caution where the mask seems sound": _set(CAUTION=0),
    "A doubted fill leans on other dates": _wrap(
        belief, "trust_from", lambda trust, *args: np.ones_like(trust(*args))
    ),
    "Cloudy dates count less in time": _set(SHARE_POWER=0, LOCAL_POWER=0, DOUBT_DISCOUNT=0),
    "Smoothing in time": _set(SMOOTH_SPAN=0, NOISE=1e-4, LOW_NOISE=1e-4, HIGH_NOISE=1e-4),
    "Far donors": _wrap(tile, "sample_surroundings", _no_far_samples),
    "Donors are densest beside the gap": _wrap(
        donors, "_sample", lambda sample, known, appeal, *args: sample(known, np.ones_like(appeal), *args)
    ),
    "References are chosen by agreement": _wrap(references, "_agreement", lambda *args: 1.0),
    "Unfilled dates are avoided as references": _set(NEARLY_WHOLE=-1),
    "The prior": _set(PRIOR_STRENGTH=0),
    "Patches are wider than a pixel": _wrap(
        model, "_fit_values", lambda fit, for_detail, *args: fit(0 * for_detail, *args)
    ),
    "Groups": _wrap(date.Effort, "groups_for", lambda *args: 1),
    "Caution when donors are scarce": _set(SCARCE_SLOPE=0, SCARCE_GROUP=0),
    "The rim's misfit is carried inward": _skip(rim, "spread_misfit"),
    "The Poisson solve": _skip(date, "follow_slopes"),
    "Stiffness in narrow gaps": _set(NARROW_GAP=np.inf),
    "Observed bands correct the missing": _skip(date, "use_observed_bands"),
    "Fills keep to the data's range": _skip(series, "keep_in_range"),
}
