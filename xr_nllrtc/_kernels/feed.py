"""A haloed block that is read from top to bottom, so that only a few of its rows are in memory at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xr_nllrtc._encoding import Encoding, find_gaps
from xr_nllrtc._kernels.interface import Area, Block, CoarseLevel, Wanted

Read = Callable[[slice], tuple[np.ndarray, np.ndarray | None]]
"""Gives the values and the mask of some rows, at the block's whole width. The mask may have one band."""


_ALL = slice(None)


@dataclass
class _Slab:
    """Rows that were read together."""

    top: int
    bottom: int
    values: np.ndarray
    mask: np.ndarray | None
    seen: np.ndarray | None = None  # (time, column): whether there may be an observation


@dataclass
class Feed:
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
    _rows_read: int = field(default=0, init=False)

    @property
    def result_dates(self) -> int:
        return len(self.times if self.wanted is None else self.wanted.times)

    def crop(
        self, rows: slice, columns: slice, dates: slice | np.ndarray = _ALL
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values of a rectangle, and its gaps."""
        parts, masks = [], []
        for slab in self._slabs_of(rows):
            part = np.s_[dates, :, max(rows.start - slab.top, 0) : rows.stop - slab.top, columns]
            parts.append(slab.values[part])
            masks += [] if slab.mask is None else [slab.mask[part]]
        values = _joined(parts)
        return values, find_gaps(values, _joined(masks) if masks else None, self.encodings)

    def dates_near(self, rows: slice, columns: slice) -> np.ndarray:
        """The dates that have an observation in a rectangle, and perhaps a few more."""
        seen = np.zeros(len(self.times), bool)
        for slab in self._slabs_of(rows):
            if slab.seen is None:
                slab.seen = self._maybe_seen(slab)
            seen |= slab.seen[:, columns].any(1)
        return np.flatnonzero(seen)

    def _maybe_seen(self, slab: _Slab) -> np.ndarray:
        """False where a column is masked, or is one gap value throughout, which is quick to tell."""
        low, high = (extreme.reduce(slab.values, 2, keepdims=True) for extreme in (np.fmin, np.fmax))
        seen = (low < high) | ~find_gaps(low, None, self.encodings)
        if slab.mask is not None:
            seen &= ~slab.mask.all(2, keepdims=True)
        return np.asarray(seen.any((1, 2)))

    def _slabs_of(self, rows: slice) -> list[_Slab]:
        if rows.stop > self._rows_read:
            values, mask = map(_with_compact_rows, self.read(slice(self._rows_read, rows.stop)))
            self._slabs.append(_Slab(self._rows_read, rows.stop, values, mask))
            self._rows_read = rows.stop
        assert self._slabs[0].top <= rows.start, "these rows were forgotten"
        return [slab for slab in self._slabs if slab.top < rows.stop and rows.start < slab.bottom]

    def block(self, rows: slice, halo: int) -> Block:
        """Some rows of the core, with `halo` rows above and below them."""
        top = max(rows.start - halo, 0)
        self.forget_above(top)
        values, gaps = self.crop(slice(top, min(rows.stop + halo, self.shape[2])), slice(None))
        return Block(values, gaps, self.times, (slice(rows.start - top, rows.stop - top), self.core[1]))

    def forget_above(self, row: int) -> None:
        """Free the rows that will not be asked for again."""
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
