"""Ground that a quality layer mistakes for cloud or shadow on most fair days, such as white roofs.

A day is fair at a place if little is flagged around it. So a wide cloud that never leaves has no fair day,
and stays hidden. Every step is local, on a grid that is fixed to the scene, so no chunking can change it.

Each array of flags holds eight dates in the bits of a byte, as (dates / 8, y, x).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np
from scipy import ndimage

from xr_nllrtc._cube.mask.flags import Flags, classify, dilate
from xr_nllrtc._cube.mask.layers import MaskLayer

CELL = 8  # pixels; cloud cover is measured for each cell
_STEP = 4  # from every fourth row and column
_BOX = 7  # over this many cells each way
_FAIR_COVER = 0.25  # with the mistaken ground in it, so a town may be flagged this much
_CLEAR_COVER = 0.1  # without it
_FEWEST_DAYS = 3  # on two, small clouds meet by chance
_LASTING = 0.85  # of all days
_WIDE = 0.9  # of a square's pixels
_JITTER = 2  # pixels by which a flag wanders between dates


def reach(dilation: int) -> int:
    """How far from a pixel a flag can decide whether it is ground."""
    return (3 * (_BOX // 2) + 4) * CELL + 2 * dilation


def pack(read: Callable[[np.ndarray], np.ndarray], shape: tuple[int, int, int], mask: MaskLayer) -> Flags:
    """The flags of a (time, y, x) layer, whose values on some dates `read` gives."""
    packed = np.zeros((3, -(-shape[0] // 8), *shape[1:]), np.uint8)
    for byte, start in enumerate(range(0, shape[0], 8)):
        images = read(np.arange(start, min(start + 8, shape[0])))
        packed[2, byte] = 0xFF >> len(images)  # past the last date, all is missing
        for bit, image in enumerate(images):
            found = classify(image, mask.rule, mask.name) if mask.rule else [image]
            for plane, flags in zip(packed[:, byte], found, strict=False):
                if flags.any():
                    plane |= flags.view(np.uint8) * np.uint8(0x80 >> bit)
    return Flags(*packed)


def find_ground(flags: Flags, dilation: int, corner: tuple[int, int]) -> np.ndarray | None:
    """Where and when flags are mistaken, or None if they never are. `corner` is their place in the scene."""
    cells, imaged = _Cells(flags.cloud.shape[1:], corner), ~flags.missing
    flagged = flags.cloud | flags.doubtful

    def cover_without(places: np.ndarray) -> np.ndarray:
        others = _on_all_days(~places)
        return cells.cover(flags.cloud & others, imaged & others)

    # A beach would leave itself no fair day. But what is wide, and never clear, may be cloud.
    is_lasting = _days(flags.cloud) > _LASTING * _days(imaged)
    cover = cover_without(is_lasting & ~cells.near_wide(is_lasting))
    cover = ndimage.maximum_filter(cover, (1, 3, 3))  # so a cloud's corner counts
    fair = cells.spread(cover < _FAIR_COVER) & imaged

    fair_days, flagged_days = _days(fair), _days(fair & flagged)
    is_habit = dilate((2 * flagged_days > fair_days) & (flagged_days >= _FEWEST_DAYS), _JITTER)
    clear = fair & cells.spread(cover_without(is_habit) < _CLEAR_COVER)
    # Along a road the flags wander further, but once they are grown they hide it on every fair day.
    unhidden, clear_days = imaged & ~dilate(flagged, dilation), _days(clear)
    is_hole = ~(fair & unhidden).any(0) & (clear_days >= _FEWEST_DAYS)
    # A short series may have only two such days. They will do where a place would never be seen.
    is_hole |= ~unhidden.any(0) & (clear_days >= 2)
    is_ground = is_habit | dilate(is_hole, dilation)
    return _on_all_days(is_ground) & clear if is_ground.any() else None


def _days(flags: np.ndarray) -> np.ndarray:
    return np.bitwise_count(flags).sum(0, np.uint16)


def _on_all_days(places: np.ndarray) -> np.ndarray:
    return places.view(np.uint8) * np.uint8(0xFF)


class _Cells:
    """The scene's grid of cells over an area."""

    def __init__(self, shape: tuple[int, ...], corner: tuple[int, int]) -> None:
        self.shape, self.lead = shape, [start % CELL for start in corner]
        self.counts = [-(-(lead + size) // CELL) for lead, size in zip(self.lead, shape, strict=True)]

    def cover(self, flags: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The share that is flagged in the box around each cell, as (time, y, x). 1 if nothing is `among`."""
        flagged, total = self._count(flags), self._count(among)
        return np.divide(flagged, total, out=np.ones(total.shape, np.float32), where=total > 0)

    def near_wide(self, places: np.ndarray) -> np.ndarray:
        """The pixels around each square of 3 × 3 cells that the (y, x) `places` nearly fill."""
        margins = [(lead, -(lead + size) % CELL) for lead, size in zip(self.lead, self.shape, strict=True)]
        by_cell = np.pad(places, margins, "edge").reshape(self.counts[0], CELL, self.counts[1], CELL)
        is_wide = ndimage.uniform_filter(by_cell.sum((1, 3), float), 3, mode="nearest") > _WIDE * CELL**2
        return self.spread(ndimage.maximum_filter(is_wide, _BOX)[None])[0] != 0

    def spread(self, cells: np.ndarray) -> np.ndarray:
        """From a boolean for each date and cell to flags."""
        (top, left), (rows, columns) = self.lead, self.shape
        return (
            np.packbits(cells, 0).repeat(CELL, 2).repeat(CELL, 1)[:, top : top + rows, left : left + columns]
        )

    def _count(self, flags: np.ndarray) -> np.ndarray:
        side, margin = CELL // _STEP, _BOX // 2
        points = flags[:, -self.lead[0] % _STEP :: _STEP, -self.lead[1] % _STEP :: _STEP]
        before = [-(-lead // _STEP) + margin * side for lead in self.lead]
        padded = np.zeros((len(flags), *((count + 2 * margin) * side for count in self.counts)), np.uint8)
        padded[:, before[0] :, before[1] :][:, : points.shape[1], : points.shape[2]] = points
        counts = np.zeros((len(flags), 8, *self.counts), np.uint8)  # a box has fewer than 256 points
        for bit in range(8):
            found = ((padded & np.uint8(0x80 >> bit)) != 0).view(np.uint8)
            counts[:, bit] = _box_sums(_box_sums(found, side).swapaxes(1, 2), side).swapaxes(1, 2)
        return counts.reshape(-1, *self.counts)


def _box_sums(points: np.ndarray, side: int) -> np.ndarray:
    """Down the rows: the sum over each run of `_BOX` cells, of `side` points each."""
    cells = reduce(add, (points[:, row::side] for row in range(side)))
    return reduce(add, (cells[:, row : cells.shape[1] - _BOX + 1 + row] for row in range(_BOX)))
