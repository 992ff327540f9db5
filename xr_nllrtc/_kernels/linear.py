"""The "linear" method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xr_nllrtc._kernels.interface import CELL, Block, Estimate, Source


@dataclass(frozen=True)
class LinearKernel:
    """Estimates nothing, which leaves every gap to the interpolation that backs all methods."""

    search_radius: int = 0
    uses_coarse_level: ClassVar[bool] = False
    cell: ClassVar[int] = CELL

    def estimate(self, block: Block, with_deviation: bool) -> Estimate:
        shape = block.values[:, :, *block.core].shape
        nothing = np.broadcast_to(np.float32("nan"), shape)
        source = np.broadcast_to(np.uint8(Source.INTERPOLATED), shape)
        return Estimate(nothing, source, nothing if with_deviation else None)

    def working_bytes(self, dates: int, bands: int, side: int) -> int:
        return 0
