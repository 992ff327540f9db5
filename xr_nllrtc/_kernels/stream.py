"""A haloed block that is read from top to bottom, so that only a few of its rows are in memory at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xr_nllrtc._encoding import Encoding, find_gaps
from xr_nllrtc._kernels.interface import Area, Block, CoarseLevel, Wanted
from xr_nllrtc._kernels.recycling import Recycler

Read = Callable[[slice, Recycler], tuple[np.ndarray, np.ndarray | None]]
"""Gives the values and the mask of some rows, at the block's whole width. The mask may have one band."""


@dataclass
class _Slab:
    """Rows that were read together. Their gaps are found once, though several tiles ask for them."""

    top: int
    bottom: int
    values: np.ndarray
    mask: np.ndarray | None
    gaps: np.ndarray  # (time, 1, y, x): in every band
    ragged: np.ndarray  # (time,): whether some bands have more gaps than those


@dataclass
class BlockStream:
    """A core to fill and the halo around it, which stops short at the scene's edge.

    `read` is asked for each row at most once, in order. With `wanted`, dates that have no observation in the
    block may be left out, and that changes nothing in the result.
    """

    read: Read
    shape: tuple[int, int, int, int]  # with the halo
    dtype: np.dtype
    encodings: Sequence[Encoding]
    times: np.ndarray  # float64, ascending, ties allowed
    core: Area
    origin: tuple[int, int] = (0, 0)  # of the halo's first pixel, in the scene
    coarse: CoarseLevel | None = None
    wanted: Wanted | None = None
    _slabs: list[_Slab] = field(default_factory=list, init=False)
    _arrays: Recycler = field(default_factory=Recycler, init=False)
    _rows_read: int = field(default=0, init=False)

    @property
    def result_dates(self) -> int:
        return len(self.times if self.wanted is None else self.wanted.times)

    def crop(self, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        """The values of a rectangle, and its gaps. Neither may be written to."""
        values, gaps = [], []
        for slab, inner in self._slabs_of(rows):
            values.append(slab.values[:, :, inner, columns])
            gaps.append(np.broadcast_to(slab.gaps[:, :, inner, columns], values[-1].shape))
            if slab.ragged.any():
                gaps[-1] = gaps[-1].copy()
                for date in np.flatnonzero(slab.ragged).tolist():
                    gaps[-1][date] = self._gaps_of(slab, date, inner, columns)
        return _joined(values), _joined(gaps)

    def copy_image(
        self, date: int, rows: slice, columns: slice, values: np.ndarray, gaps: np.ndarray
    ) -> None:
        """Write one date of a rectangle to (band, y, x) arrays, of any dtype."""
        for slab, inner in self._slabs_of(rows):
            part = slice(slab.top + inner.start - rows.start, slab.top + inner.stop - rows.start)
            values[:, part] = slab.values[date, :, inner, columns]
            gaps[:, part] = self._gaps_of(slab, date, inner, columns)

    def dates_seen(self, rows: slice, columns: slice) -> np.ndarray:
        """True for the dates that have an observation in a rectangle."""
        empty = [slab.gaps[:, 0, inner, columns].all((1, 2)) for slab, inner in self._slabs_of(rows)]
        return ~np.all(empty, axis=0)

    def _gaps_of(self, slab: _Slab, date: int, rows: slice, columns: slice) -> np.ndarray:
        """(band, y, x), with one band if that stands for all."""
        if not slab.ragged[date]:
            return slab.gaps[date, :, rows, columns]
        part = np.s_[date : date + 1, :, rows, columns]
        return find_gaps(slab.values[part], None if slab.mask is None else slab.mask[part], self.encodings)[0]

    def _slabs_of(self, rows: slice) -> list[tuple[_Slab, slice]]:
        """Those that hold some of the rows, and where."""
        self.read_down_to(rows.stop)
        assert self._slabs[0].top <= rows.start, "these rows were forgotten"
        return [
            (slab, slice(max(rows.start, slab.top) - slab.top, min(rows.stop, slab.bottom) - slab.top))
            for slab in self._slabs
            if slab.top < rows.stop and rows.start < slab.bottom
        ]

    def _read_slab(self, rows: slice) -> _Slab:
        values, mask = map(_with_compact_rows, self.read(rows, self._arrays))
        gaps, ragged = np.ones((len(values), 1, *values.shape[2:]), bool), np.zeros(len(values), bool)
        for date in range(len(values)):
            hidden = None if mask is None else mask[date : date + 1]
            if hidden is None or not hidden.all():
                by_band = find_gaps(values[date : date + 1], hidden, self.encodings)[0]
                np.all(by_band, axis=0, out=gaps[date, 0])
                ragged[date] = np.count_nonzero(by_band) > len(by_band) * np.count_nonzero(gaps[date])
        return _Slab(rows.start, rows.stop, values, mask, gaps, ragged)

    def block(self, rows: slice, halo: int) -> Block:
        """Some rows of the core, with `halo` rows above and below them."""
        top = max(rows.start - halo, 0)
        self.forget_above(top)
        values, gaps = self.crop(slice(top, min(rows.stop + halo, self.shape[2])), slice(None))
        return Block(values, gaps, self.times, (slice(rows.start - top, rows.stop - top), self.core[1]))

    def read_down_to(self, row: int) -> None:
        """Rows that are read together can be cropped without a copy."""
        if (row := min(row, self.shape[2])) > self._rows_read:
            self._slabs.append(self._read_slab(slice(self._rows_read, row)))
            self._rows_read = row

    def forget_above(self, row: int) -> None:
        """Free the rows that will not be asked for again."""
        self._arrays.give_back(*(slab.values for slab in self._slabs if slab.bottom <= row))
        self._slabs = [slab for slab in self._slabs if slab.bottom > row]


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)


def _with_compact_rows(array: Any) -> Any:
    """Where dates or bands vary fastest, a copy row by row stays in cache and is far quicker."""
    if array is None or abs(array.strides[-1]) <= array.itemsize:
        return array
    compact = np.empty(array.shape, array.dtype)
    for row in range(array.shape[2]):
        compact[:, :, row] = array[:, :, row]
    return compact
