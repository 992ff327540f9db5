"""The plain arrays that go into the block layer and come out of it. All are (time, band, y, x)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._kernels.interface import Area

Array = Any
"""A NumPy or a dask array."""


@dataclass(frozen=True)
class BandRuns:
    """Values in memory, as several arrays that each hold some of the bands."""

    runs: list[np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        dates, _, *plane = self.runs[0].shape
        return dates, sum(run.shape[1] for run in self.runs), *plane

    @property
    def dtype(self) -> np.dtype:
        return self.runs[0].dtype


class Hook(Protocol):
    """What each task does first. It returns the mosaic to fill from, whose mask may hide less."""

    @property
    def reach(self) -> int:
        """How far beyond a task's halo it reads the stack's `codes`. 0 if it leaves the mask alone."""

    def __call__(self, inputs: Any, core: Area, haloed: Area, extent: Area) -> Any: ...


@dataclass(frozen=True)
class Stack:
    """A scene, or a rectangle of one, in its source dtype and with any chunking."""

    values: Array  # or `BandRuns`, for a fill in memory
    mask: Array | None  # bool, True where bad; may have one band, which then stands for all
    times: np.ndarray  # float64, in any order, ties allowed
    encodings: tuple[Encoding, ...]  # one for each band
    origin: tuple[int, int] = (0, 0)  # of values[..., 0, 0] in the scene
    codes: Mapping[str, Stack] = field(default_factory=dict)  # the masks' own values, for the hook
    hook: Hook | None = None

    @property
    def extent(self) -> Area:
        """Where it lies in the scene."""
        (top, left), (rows, columns) = self.origin, self.values.shape[2:]
        return slice(top, top + rows), slice(left, left + columns)

    def on_dates(self, dates: slice) -> Stack:
        """Its values and mask on some dates. One that has a single image holds for them all."""
        if len(self.values) == 1:
            return self
        mask = None if self.mask is None else self.mask[dates]
        return replace(self, values=self.values[dates], mask=mask, times=self.times[dates])


@dataclass(frozen=True)
class Filled:
    """A filled stack. The quality layers are there only when the plan asks for them."""

    values: Array  # the stack's dtype
    source: Array | None = None  # uint8 `Source`
    uncertainty: Array | None = None  # float32; 0 where observed, NaN where unfilled

    @property
    def layers(self) -> list[Array]:
        return [layer for layer in (self.values, self.source, self.uncertainty) if layer is not None]
