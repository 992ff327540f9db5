"""The "linear" method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xr_nllrtc._kernels.interface import CELL, Area, Estimate, Source
from xr_nllrtc._kernels.stream import BlockStream


@dataclass(frozen=True)
class LinearKernel:
    """Estimates nothing, which leaves every gap to the interpolation that backs all methods."""

    search_radius: int = 0
    uses_coarse_level: ClassVar[bool] = False
    replaces_suspects: ClassVar[bool] = False
    cell: ClassVar[int] = CELL

    def strip_rows(self, rows: int) -> int:
        return min(rows, 2 * CELL)

    def pieces(self, stream: BlockStream, with_deviation: bool) -> Iterator[tuple[Area, Estimate]]:
        rows, columns = stream.core
        height = self.strip_rows(rows.stop - rows.start)
        for top in range(rows.start, rows.stop, height):
            stream.forget_above(top)
            strip = slice(top, min(top + height, rows.stop))
            shape = (stream.result_dates, stream.shape[1], strip.stop - top, columns.stop - columns.start)
            yield (strip, columns), no_estimate(shape, with_deviation)

    def working_bytes(self, dates: int, bands: int, side: int) -> int:
        return 0


def no_estimate(shape: tuple[int, ...], with_deviation: bool) -> Estimate:
    """An estimate that leaves everything to interpolation in time."""
    nothing = np.broadcast_to(np.float32("nan"), shape)
    source = np.broadcast_to(np.uint8(Source.INTERPOLATED), shape)
    return Estimate(nothing, source, nothing if with_deviation else None)
