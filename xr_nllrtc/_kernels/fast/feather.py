"""Adding filled tiles to the cells that they overlap, weighted so that they fade into each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast.answer import Answer
from xr_nllrtc._kernels.fast.grid import Overlap
from xr_nllrtc._kernels.fast.tile import FRAME, Tile
from xr_nllrtc._kernels.interface import Area, Estimate, Source
from xr_nllrtc._kernels.jit import compiled
from xr_nllrtc._kernels.recycling import Recycler
from xr_nllrtc._kernels.stream import BlockStream

_LEAST_SAY = 0.15  # the weight at which a tile may call a pixel suspect


@dataclass(frozen=True)
class Cell:
    """The weighted sums of the tiles so far."""

    sums: Estimate
    weights: np.ndarray  # (y, x)

    def estimate(self) -> Estimate:
        """Call it once, when all tiles are in."""
        if np.abs(self.weights - 1).max() > 1e-4:  # tiles of two sizes meet here
            for sums in (self.sums.values, self.sums.deviation):
                if sums is not None:
                    sums /= self.weights
        return self.sums


def empty_cell(
    stream: BlockStream, area: Area, with_deviation: bool, with_suspects: bool, arrays: Recycler
) -> Cell:
    shape = (stream.result_dates, stream.shape[1], *(part.stop - part.start for part in area))
    sums = Estimate(
        arrays.full(shape, 0, np.float32),
        arrays.full(shape, Source.NLLRTC, np.uint8),
        arrays.full(shape, 0, np.float32) if with_deviation else None,
        np.zeros((len(stream.times), *shape[2:]), bool) if with_suspects else None,
    )
    return Cell(sums, np.zeros(shape[2:], np.float32))


def add_tile(cell: Cell, tile: Tile | None, answer: Answer | None, row: Overlap, column: Overlap) -> None:
    """Add a tile's part in a cell. A pixel takes its source from the tile that weighs most there."""
    estimate, weights = cell.sums, np.outer(row.weights, column.weights)
    cell.weights[row.whole[1], column.whole[1]] += weights
    if tile is None or answer is None:
        return
    corner = (row.start_in_square + FRAME) * tile.pitch + column.start_in_square + FRAME
    place = (
        answer.dates,
        corner,
        tile.pitch,
        row.start_in_core,
        column.start_in_core,
        row.weights,
        column.weights,
    )
    _feather(estimate.values, answer.values, answer.offsets, tile.scales, *place)
    if estimate.deviation is not None:
        _feather(estimate.deviation, answer.deviations, np.zeros_like(answer.offsets), tile.scales, *place)

    (square_rows, rows), (square_columns, columns) = row.leading, column.leading
    for date, plane in answer.sources.items():
        estimate.source[date, :, rows, columns] = tile.image(plane)[square_rows, square_columns]
    estimate.source[answer.in_time, rows, columns] = Source.INTERPOLATED
    if estimate.suspect is not None:  # at a tile's very edge, its suspicion would hardly change the value
        (square_rows, rows), (square_columns, columns) = row.whole, column.whole
        weighty = weights > _LEAST_SAY
        for date, plane in answer.suspects.items():
            suspect = tile.image(plane)[square_rows, square_columns] & weighty
            estimate.suspect[tile.dates[date], rows, columns] |= suspect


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
