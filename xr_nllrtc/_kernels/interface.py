"""What every method takes and returns. All arrays are (time, band, y, x)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

Area = tuple[slice, slice]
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
class Wanted:
    """The dates of the result, where they are not the cube's own. They may come in any order."""

    times: np.ndarray  # float64, in the unit of the block's times
    starts: np.ndarray  # an image belongs to a wanted date if its time is in [start, stop)
    stops: np.ndarray

    def images(self, times: np.ndarray) -> list[Sequence[int]]:
        """For each wanted date, which of some ascending times fall on its day, the nearest first."""
        days = map(range, np.searchsorted(times, self.starts), np.searchsorted(times, self.stops))
        return [
            day if len(day) < 2 else (day.start + np.argsort(abs(times[day] - time), kind="stable")).tolist()
            for day, time in zip(days, self.times, strict=True)
        ]


@dataclass(frozen=True)
class Block:
    """A core to fill and the halo around it, held in memory. The halo stops short at the scene's edge."""

    values: np.ndarray  # source dtype, never written to; arbitrary in the gaps
    gaps: np.ndarray
    times: np.ndarray  # float64, ascending, ties allowed
    core: Area  # indexes `values`


@dataclass(frozen=True)
class Estimate:
    """A method's answer for some pixels, on the result's dates. Only the entries in gaps are read."""

    values: np.ndarray  # floats; NaN leaves a gap to interpolation in time
    source: np.ndarray  # uint8 `Source`
    deviation: np.ndarray | None  # float32 standard deviation, if asked for; NaN leaves it to interpolation
    suspect: np.ndarray | None = None  # (time, y, x), on the cube's own dates: missed cloud or shadow
