"""What a kernel is, and how one is made from a method's name and options."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from importlib import import_module
from typing import Any, ClassVar, Protocol

from xr_nllrtc._kernels.interface import Area, Estimate
from xr_nllrtc._kernels.stream import BlockStream
from xr_nllrtc._messages import option, passed

# Imported on demand, so that one method does not pay for loading the others.
_KERNELS = {
    "fast": ("fast", "FastKernel"),
    "paper": ("paper", "PaperKernel"),
    "halrtc": ("paper", "HalrtcKernel"),
    "linear": ("linear", "LinearKernel"),
}
METHODS = tuple(_KERNELS)
MISSED_CLOUDS = ("keep", "replace", "trust")


class Kernel(Protocol):
    """A method and its options: a frozen dataclass that checks its fields when it is made."""

    uses_coarse_level: ClassVar[bool]

    @property
    def search_radius(self) -> int:
        """The halo, in pixels."""

    @property
    def cell(self) -> int:
        """Blocks must start on multiples of this, itself a multiple of `CELL`."""

    @property
    def replaces_suspects(self) -> bool:
        """Whether the observations that it suspects are filled like gaps."""

    def strip_rows(self, rows: int) -> int:
        """How many rows of a core are finished at a time."""

    def pieces(self, stream: BlockStream, with_deviation: bool) -> Iterator[tuple[Area, Estimate]]:
        """Estimates that cover the core, strip by strip and from left to right. Areas index the stream."""

    def working_bytes(self, dates: int, bands: int, side: int) -> int:
        """Scratch memory for a square core, beyond the rows that it has read and its estimates."""


def make_kernel(method: str, options: dict[str, Any]) -> Kernel:
    """Build a method's kernel, refusing options that it does not have."""
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Pass one of {', '.join(map(repr, METHODS))}.")
    options = dict(options)
    if (missed_clouds := options.pop("missed_clouds", None)) is not None:
        _check_missed_clouds(method, missed_clouds)
        if method == "fast":
            options["missed_clouds"] = str(missed_clouds)
    module, name = _KERNELS[method]
    kernel = getattr(import_module(f"xr_nllrtc._kernels.{module}"), name)
    known = [field.name for field in dataclasses.fields(kernel)]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(
            f"{passed('method', method)} has no option {', '.join(map(repr, unknown))}. "
            f"Check the spelling and the method; its own options are {', '.join(known)}."
        )
    return kernel(**options)


def _check_missed_clouds(method: str, value: object) -> None:
    if not isinstance(value, str) or value not in MISSED_CLOUDS:
        raise ValueError(
            f'{passed("missed_clouds", value)} is not known. Pass "keep" to fill without suspect '
            'observations, "replace" to fill them too, or "trust" to take the mask as exact.'
        )
    if value == "replace" and method != "fast":
        raise ValueError(
            f"{passed('method', method)} looks for no missed clouds, so it cannot replace them. Pass "
            f"{option('method', 'fast')}, or leave out {passed('missed_clouds', 'replace')}."
        )
