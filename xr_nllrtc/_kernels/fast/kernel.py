"""The "fast" method on one block: fill each tile on its own, and feather them together."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np

from xr_nllrtc._kernels.fast.date import fill_date
from xr_nllrtc._kernels.fast.empty_dates import fill_empty_dates
from xr_nllrtc._kernels.fast.grid import Span, spans, stride_for
from xr_nllrtc._kernels.fast.settings import S
from xr_nllrtc._kernels.fast.surroundings import sample_surroundings
from xr_nllrtc._kernels.fast.tile import Tile, load_tile
from xr_nllrtc._kernels.interface import CELL, Block, Estimate, Source
from xr_nllrtc._kernels.jit import compiled

_SMALLEST_RADIUS = 4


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
        assert block.coarse is not None
        shape = block.values[:, :, *block.core].shape
        estimate = Estimate(
            np.zeros(shape, np.float32),
            np.full(shape, Source.NLLRTC, np.uint8),
            np.zeros(shape, np.float32) if with_deviation else None,
        )
        radius = self.search_radius
        axes = (spans(core, length, radius) for core, length in zip(block.core, block.values.shape[2:], strict=True))
        for row, column in product(*axes):
            gaps = block.gaps[:, :, row.window, column.window]
            damaged = np.flatnonzero(gaps.any(axis=(1, 2, 3)))
            if not len(damaged) or gaps.all():
                continue
            node = (row.node, column.node)
            far = sample_surroundings(block.coarse, (node[0] + block.origin[0], node[1] + block.origin[1]), radius)
            tile = load_tile(block, (row.window, column.window), node, far, with_deviation)
            trust = _fill_tile(tile, damaged, radius)
            _add_tile(estimate, tile, trust, damaged, row, column)
        return estimate

    def working_bytes(self, dates: int, bands: int, side: int) -> int:
        pixels = (2 * self.search_radius + 2) ** 2 + int(S.far_count)
        return pixels * (dates * (10 * bands + 6) + 24 * bands + 200) + 20_000_000


def _fill_tile(tile: Tile, damaged: np.ndarray, radius: int) -> np.ndarray:
    """Fill the clearest dates first, so that the cloudier ones find their references whole.

    Returns how far each (date, band) rests on clear ground of its own date, from 0 to 1.
    """
    trust = (tile.counts > 0).astype(np.float64)
    filled = np.ones(len(trust), bool)
    filled[damaged] = False
    for date in damaged[np.argsort(-tile.counts[damaged].sum(1), kind="stable")]:
        fill_date(tile, date, filled, trust[date], radius)
        filled[date] = True
    fill_empty_dates(tile, trust)
    return trust


def _add_tile(estimate: Estimate, tile: Tile, trust: np.ndarray, dates: np.ndarray, row: Span, column: Span) -> None:
    corner = (row.start_in_window + 1) * tile.pitch + column.start_in_window + 1
    place = (dates, corner, tile.pitch, row.start_in_core, column.start_in_core, row.weights, column.weights)
    _feather(estimate.values, tile.values, tile.offsets, tile.scales, *place)
    if estimate.deviation is not None:
        _feather(estimate.deviation, tile.deviations, np.zeros_like(tile.offsets), tile.scales, *place)

    (window_rows, rows), (window_columns, columns) = row.leading, column.leading
    for date in np.flatnonzero(tile.deep.any(1)):
        deep = tile.image(tile.deep[date])[window_rows, window_columns]
        np.copyto(estimate.source[date, :, rows, columns], np.uint8(Source.COARSE_LEVEL), where=deep)
    estimate.source[trust < 0.5, rows, columns] = Source.INTERPOLATED


@compiled
def _feather(
    core: np.ndarray,
    planes: np.ndarray,
    offsets: np.ndarray,
    scales: np.ndarray,
    dates: np.ndarray,
    corner: int,
    pitch: int,
    top: int,
    left: int,
    down: np.ndarray,
    across: np.ndarray,
) -> None:
    for date in dates:
        for band in range(len(scales)):
            offset, scale = np.float32(offsets[date, band]), np.float32(scales[band])
            for y in range(len(down)):
                source, out = planes[date, band, corner + y * pitch :], core[date, band, top + y, left:]
                for x in range(len(across)):
                    out[x] += down[y] * across[x] * (offset + scale * source[x])
