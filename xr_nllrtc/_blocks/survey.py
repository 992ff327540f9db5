"""The coarse level of a scene that is filled window by window: read once, and kept while it is in reach."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from xr_nllrtc._blocks.culling import chunk_keys, needed_tasks
from xr_nllrtc._blocks.layout import samples_in
from xr_nllrtc._blocks.reading import COARSE_CHUNK, Samples, thin
from xr_nllrtc._blocks.stack import Stack
from xr_nllrtc._kernels.interface import COARSE_REACH, COARSE_STEP

SQUARE = COARSE_CHUNK * COARSE_STEP
"""Side of the squares of the scene whose samples are read and kept together, in pixels."""

Hold = Callable[[dict[Any, Any], list[Any]], list[tuple[Any, Any]]]
"""Computes keys of a graph. For each it gives a key that later graphs may use, and what keeps that alive."""


class Survey:
    """Made for windows that come column by column, in strips of `strip` rows of pixels."""

    def __init__(self, read: Callable[[slice, slice], Stack], shape: tuple[int, ...], hold: Hold) -> None:
        self._read, self._shape, self._hold = read, shape, hold
        self._squares: dict[tuple[int, int], list[tuple[Any, Any]]] = {}
        self.strip = 0

    @property
    def held(self) -> dict[Any, Any]:
        """What the keys in the latest `Samples` stand for."""
        return dict(layer for layers in self._squares.values() for layer in layers)

    def around(self, rows: slice, columns: slice) -> Samples:
        """The samples in reach of a window."""
        down, across = (
            range(
                max(part.start - COARSE_REACH, 0) // SQUARE,
                -(-min(part.stop + COARSE_REACH, length) // SQUARE),
            )
            for part, length in zip((rows, columns), self._shape, strict=True)
        )
        slack = -(-self.strip // SQUARE)
        self._squares = {
            (i, j): layers
            for (i, j), layers in self._squares.items()
            if j in across and down.start - slack <= i < down.stop + slack
        }
        for j in across:
            if missing := [i for i in down if (i, j) not in self._squares]:
                self._read_column(range(missing[0], missing[-1] + 1), j)

        layers = range(len(self._squares[down[0], across[0]]))
        keys = [[[self._squares[i, j][layer][0] for j in across] for i in down] for layer in layers]
        extent = (samples_in(self._pixels(squares, axis)) for axis, squares in enumerate((down, across)))
        return Samples(keys, (next(extent), next(extent)))

    def _read_column(self, down: range, j: int) -> None:
        arrays = thin(self._read(self._pixels(down, 0), self._pixels(range(j, j + 1), 1)))
        held = self._hold(needed_tasks(arrays), chunk_keys(arrays))
        for index, i in enumerate(down):
            self._squares[i, j] = held[index :: len(down)]

    def _pixels(self, squares: range, axis: int) -> slice:
        return slice(squares.start * SQUARE, min(squares.stop * SQUARE, self._shape[axis]))
