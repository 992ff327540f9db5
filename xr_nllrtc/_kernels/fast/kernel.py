"""The "fast" method on one block: fill each tile on its own, and feather them together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np

from xr_nllrtc._kernels.fast.feather import add_tile
from xr_nllrtc._kernels.fast.grid import nodes_of, overlap_with, stride_for
from xr_nllrtc._kernels.fast.series import fill_tile
from xr_nllrtc._kernels.fast.surroundings import FAR_SAMPLES
from xr_nllrtc._kernels.fast.tile import FRAME, load_tile
from xr_nllrtc._kernels.feed import Feed
from xr_nllrtc._kernels.interface import CELL, COARSE_STEP, Area, Estimate, Source
from xr_nllrtc._messages import option, passed

_SMALLEST_RADIUS = 4


@dataclass(frozen=True)
class FastKernel:
    """NL-LRTC with a direct solver."""

    search_radius: int = 96
    missed_clouds: str = "keep"
    uses_coarse_level: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.search_radius < _SMALLEST_RADIUS:
            raise ValueError(
                f"{passed('search_radius', self.search_radius)} leaves the fast method no room to find "
                f"similar patches. Pass {_SMALLEST_RADIUS} or more, or {option('method', 'linear')} to use "
                "each pixel's own series alone."
            )

    @property
    def cell(self) -> int:
        return max(stride_for(self.search_radius), CELL)

    @property
    def replaces_suspects(self) -> bool:
        return self.missed_clouds == "replace"

    def strip_rows(self, rows: int) -> int:
        return min(rows, self.cell)

    def pieces(self, feed: Feed, with_deviation: bool) -> Iterator[tuple[Area, Estimate]]:
        """Walk the tiles row by row, and give out each cell as soon as its last tile is in."""
        radius = self.search_radius
        down, across = (_Axis(core, self.cell, radius) for core in feed.core)
        with_suspects = self.replaces_suspects or feed.wanted is not None
        open_cells: dict[tuple[int, int], Estimate] = {}
        for row, column in product(down.nodes, across.nodes):
            feed.forget_above(min(row - radius, down.cells[min(down.overlaps[row])].start))
            tile = load_tile(feed, (row, column), radius, with_deviation)
            answer = fill_tile(tile, feed.wanted, self.missed_clouds) if tile else None
            for (i, rows), (j, columns) in product(
                down.overlaps[row].items(), across.overlaps[column].items()
            ):
                area = down.cells[i], across.cells[j]
                if (i, j) not in open_cells:
                    open_cells[i, j] = _empty_estimate(feed, area, with_deviation, with_suspects)
                if tile and answer:
                    add_tile(open_cells[i, j], tile, answer, rows, columns)
            tile = answer = None
            for i, j in sorted(open_cells):
                if (down.last_node[i], across.last_node[j]) <= (row, column):
                    yield (down.cells[i], across.cells[j]), open_cells.pop((i, j))
                else:
                    break

    def working_bytes(self, dates: int, bands: int, side: int) -> int:
        small_scene = side < self.cell
        square = side if small_scene else 2 * self.search_radius
        far = (side // COARSE_STEP + 1) ** 2 if small_scene else FAR_SAMPLES
        per_pixel = dates * (9 * bands + 2) + 24 * bands + 160  # the tile, and one date's planes
        return ((square + 4 * FRAME) ** 2 + far) * per_pixel + 48 * dates**2 + 10_000_000


class _Axis:
    """The cells and the tiles along one axis of a core."""

    def __init__(self, core: slice, side: int, radius: int) -> None:
        self.cells = [
            slice(start, min(start + side, core.stop)) for start in range(core.start, core.stop, side)
        ]
        self.nodes = nodes_of(core, radius)
        self.overlaps = {
            node: {
                i: overlap
                for i, cell in enumerate(self.cells)
                if (overlap := overlap_with(cell, node, radius))
            }
            for node in self.nodes
        }
        self.last_node = {i: node for node in self.nodes for i in self.overlaps[node]}


def _empty_estimate(feed: Feed, area: Area, with_deviation: bool, with_suspects: bool) -> Estimate:
    shape = (feed.result_dates, feed.shape[1], *(part.stop - part.start for part in area))
    deviation = np.zeros(shape, np.float32) if with_deviation else None
    suspect = np.zeros((len(feed.times), *shape[2:]), bool) if with_suspects else None
    return Estimate(np.zeros(shape, np.float32), np.full(shape, Source.NLLRTC, np.uint8), deviation, suspect)
