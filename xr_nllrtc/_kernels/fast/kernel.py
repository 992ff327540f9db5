"""The "fast" method on one block: fill each tile on its own, and feather them together."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np

from xr_nllrtc._kernels.fast.date import fill_date
from xr_nllrtc._kernels.fast.effort import Effort
from xr_nllrtc._kernels.fast.empty_dates import fill_empty_dates
from xr_nllrtc._kernels.fast.feather import add_tile
from xr_nllrtc._kernels.fast.grid import Span, spans, stride_for
from xr_nllrtc._kernels.fast.standardise import standardise
from xr_nllrtc._kernels.fast.surroundings import FAR_SAMPLES
from xr_nllrtc._kernels.fast.tile import FRAME, load_tile
from xr_nllrtc._kernels.interface import CELL, COARSE_STEP, Block, Estimate, Source

_SMALLEST_RADIUS = 4
_SHORT_SERIES = 32


@dataclass(frozen=True)
class FastKernel:
    """NL-LRTC with a direct solver."""

    search_radius: int = 96
    uses_coarse_level: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.search_radius < _SMALLEST_RADIUS:
            raise ValueError(
                f'search_radius={self.search_radius} leaves method="fast" no room to find similar patches. '
                f'Pass {_SMALLEST_RADIUS} or more, or method="linear" to use each pixel\'s own series alone.'
            )

    @property
    def cell(self) -> int:
        return max(stride_for(self.search_radius), CELL)

    def estimate(self, block: Block, with_deviation: bool) -> Estimate:
        shape = block.values[:, :, *block.core].shape
        estimate = Estimate(
            np.zeros(shape, np.float32),
            np.full(shape, Source.NLLRTC, np.uint8),
            np.zeros(shape, np.float32) if with_deviation else None,
        )
        for row, column in product(self._spans(block, 0), self._spans(block, 1)):
            self._fill_tile(block, row, column, estimate)
        return estimate

    def working_bytes(self, dates: int, bands: int, side: int) -> int:
        small_scene = side < self.cell
        window = side if small_scene else 2 * self.search_radius
        far = (side // COARSE_STEP + 1) ** 2 if small_scene else FAR_SAMPLES
        per_pixel = dates * (9 * bands + 2) + 24 * bands + 160  # the tile, and one date's planes
        return ((window + 4 * FRAME) ** 2 + far) * per_pixel + 16 * dates**2 + 10_000_000

    def _spans(self, block: Block, axis: int) -> list[Span]:
        length = block.values.shape[2 + axis]
        one_cell = block.origin[axis] == 0 and length <= stride_for(self.search_radius)
        # On a scene of one cell, overlapping tiles gain 0.3 dB for three times the work.
        whole = one_cell and len(block.times) > _SHORT_SERIES
        return spans(block.core[axis], length, self.search_radius, whole)

    def _fill_tile(self, block: Block, row: Span, column: Span, estimate: Estimate) -> None:
        """Fill the clearest dates first, so that the cloudier ones find their references whole."""
        gaps = block.gaps[:, :, row.window, column.window]
        damaged = np.flatnonzero(gaps.any(axis=(1, 2, 3)))
        if not len(damaged) or (len(damaged) == len(gaps) and gaps.all()):
            return
        tile = load_tile(block, row, column, self.search_radius, estimate.deviation is not None)
        standardise(tile)
        effort = Effort.shared_by(int(tile.seen[damaged].sum()))
        # How far each date and band rests on clear ground of its own, from 0 to 1.
        trust = (tile.counts > 0).astype(np.float64)
        filled = np.ones(len(trust), bool)
        filled[damaged] = False
        for date in damaged[np.argsort(-tile.counts[damaged].sum(1), kind="stable")]:
            fill_date(tile, date, filled, trust[date], effort)
            filled[date] = True
        fill_empty_dates(tile, trust)
        add_tile(estimate, tile, trust, damaged, row, column)
