"""What every method takes and returns. All arrays are (time, band, y, x)."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, Protocol

import numpy as np

Window = tuple[slice, slice]
"""Rows and columns, each with an explicit start and stop."""

CELL = 64
"""Side of the cells of the global grid, in pixels. Blocks start on its multiples."""

COARSE_STEP = 8
"""The coarse level keeps the pixels whose row and column in the scene are multiples of this."""

COARSE_REACH = 768
"""How far around a block's core the coarse level is supplied, in pixels."""


class Source(IntEnum):
    """Where a value of the result came from."""

    OBSERVED = 0
    NLLRTC = 1
    COARSE_LEVEL = 2
    INTERPOLATED = 3
    UNFILLED = 4


@dataclass(frozen=True)
class CoarseLevel:
    """A block's far surroundings at low resolution: float32, NaN in the gaps."""

    values: np.ndarray
    origin: tuple[int, int]  # of the first sample, counted in coarse samples


@dataclass(frozen=True)
class Block:
    """A core to fill and the halo around it, which stops short at the scene's edge."""

    values: np.ndarray  # source dtype, never written to; arbitrary in the gaps
    gaps: np.ndarray
    times: np.ndarray  # float64, ascending, ties allowed
    core: Window  # indexes `values`
    origin: tuple[int, int] = (0, 0)  # of values[..., 0, 0] in the scene
    coarse: CoarseLevel | None = None


@dataclass(frozen=True)
class Estimate:
    """A method's answer for a block's core. Only the entries in gaps are read."""

    values: np.ndarray  # floats; NaN leaves a gap to interpolation in time
    source: np.ndarray  # uint8 `Source`; may have one band, which then stands for all
    deviation: np.ndarray | None  # float32 standard deviation, if asked for


class Kernel(Protocol):
    """A method and its options: a frozen dataclass that checks its fields when it is made."""

    uses_coarse_level: ClassVar[bool]

    @property
    def search_radius(self) -> int:
        """The halo, in pixels."""

    @property
    def cell(self) -> int:
        """Blocks must start on multiples of this, itself a multiple of `CELL`."""

    def estimate(self, block: Block, with_deviation: bool) -> Estimate:
        """Estimate the gaps in a block's core."""

    def working_bytes(self, dates: int, bands: int, side: int) -> int:
        """Scratch memory for a square core, beyond the `Block` and the `Estimate`."""
