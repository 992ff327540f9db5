"""The "fast" method on one block: fill each tile on its own, and feather them together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

from xr_nllrtc._kernels.fast.feather import Cell, add_tile, empty_cell
from xr_nllrtc._kernels.fast.grid import nodes_of, overlap_with, reach_for, square_of, stride_for
from xr_nllrtc._kernels.fast.series import fill_tile
from xr_nllrtc._kernels.fast.surroundings import FAR_SAMPLES
from xr_nllrtc._kernels.fast.tile import FRAME, load_tile
from xr_nllrtc._kernels.interface import CELL, COARSE_STEP, Area, Estimate
from xr_nllrtc._kernels.recycling import Recycler
from xr_nllrtc._kernels.stream import BlockStream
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

    def pieces(self, stream: BlockStream, with_deviation: bool) -> Iterator[tuple[Area, Estimate]]:
        """Walk the tiles row by row, and give out each cell as soon as its last tile is in."""
        radius, stride = self.search_radius, stride_for(self.search_radius)
        down, across = (_Axis(core, self.cell, radius) for core in stream.core)
        with_suspects = self.replaces_suspects or stream.wanted is not None
        for_tiles, for_cells = Recycler(), Recycler()
        open_cells: dict[tuple[int, int], Cell] = {}
        for node in product(down.nodes, across.nodes):
            row, column = node
            stream.forget_above(min(row - radius, down.cells[down.reached[row][0]].start))
            stream.read_down_to(row + max(radius, stride))  # so that a cell's rows are read together
            reach = _reach_at(stream, node, radius)
            tile = load_tile(stream, node, reach, with_deviation, for_tiles)
            answer = fill_tile(tile, stream.wanted, self.missed_clouds) if tile else None
            for i, j in product(down.reached[row], across.reached[column]):
                area = down.cells[i], across.cells[j]
                if (i, j) not in open_cells:
                    open_cells[i, j] = empty_cell(stream, area, with_deviation, with_suspects, for_cells)
                rows, columns = (overlap_with(*pair, reach, stride) for pair in zip(area, node, strict=True))
                if rows and columns:
                    add_tile(open_cells[i, j], tile, answer, rows, columns)
            if tile:
                for_tiles.give_back(tile.values, tile.gaps)
            tile = answer = None
            for i, j in sorted(open_cells):
                if (down.last_node[i], across.last_node[j]) > node:
                    break
                estimate = open_cells.pop((i, j)).estimate()
                yield (down.cells[i], across.cells[j]), estimate
                for_cells.give_back(estimate.values, estimate.source, estimate.deviation)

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
        self.reached = {
            node: [
                i for i, cell in enumerate(self.cells) if overlap_with(cell, node, radius, stride_for(radius))
            ]
            for node in self.nodes
        }
        self.last_node = {i: node for node in self.nodes for i in self.reached[node]}


def _reach_at(stream: BlockStream, node: tuple[int, int], radius: int) -> int:
    """Dates are counted where they show something, so that empty ones change nothing."""
    rows, columns = (square_of(at, length, radius) for at, length in zip(node, stream.shape[2:], strict=True))
    if (rows.stop - rows.start) * (columns.stop - columns.start) < 2 * radius**2:
        return radius  # the scene's edges leave it few donors as it is
    return reach_for(radius, int(stream.dates_seen(rows, columns).sum()))
