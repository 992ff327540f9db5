"""From a method's name and options to its kernel."""

from __future__ import annotations

import dataclasses
from importlib import import_module
from typing import Any

from xr_nllrtc._kernels.interface import Kernel

# Imported on demand, so that one method does not pay for loading the others.
_KERNELS = {
    "fast": ("fast", "FastKernel"),
    "paper": ("paper", "PaperKernel"),
    "halrtc": ("paper", "HalrtcKernel"),
    "linear": ("linear", "LinearKernel"),
}
METHODS = tuple(_KERNELS)


def make_kernel(method: str, options: dict[str, Any]) -> Kernel:
    """Build a method's kernel, refusing options that it does not have."""
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Pass one of {', '.join(map(repr, METHODS))}.")
    module, name = _KERNELS[method]
    kernel = getattr(import_module(f"xr_nllrtc._kernels.{module}"), name)
    known = [field.name for field in dataclasses.fields(kernel)]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(
            f"method={method!r} has no option {', '.join(map(repr, unknown))}. "
            f"Check the spelling and the method; its own options are {', '.join(known)}."
        )
    return kernel(**options)
