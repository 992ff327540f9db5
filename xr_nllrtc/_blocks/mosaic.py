"""A part of a stack that is held in chunks of any shape, from which a task reads the rows that it needs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xr_nllrtc._blocks.areas import inside, overlap, samples_in, shape_of, steps
from xr_nllrtc._blocks.stack import BandRuns, Stack
from xr_nllrtc._encoding import Encoding, find_gaps
from xr_nllrtc._kernels.interface import COARSE_STEP, Area
from xr_nllrtc._kernels.recycling import Recycler

_VALUES_AT_ONCE = 2**20  # so that their flags stay in the cache


@dataclass(frozen=True)
class Chunk:
    """Some dates and bands of an area, in memory."""

    dates: np.ndarray  # their places in the stack
    bands: slice
    area: Area
    values: np.ndarray | None  # None in a chunk that only adds to the mask
    mask: np.ndarray | None
    is_final: bool = True  # False if the hook may yet spare some of what its mask hides

    @property
    def arrays(self) -> list[np.ndarray]:
        return [array for array in (self.values, self.mask) if array is not None]

    def __sizeof__(self) -> int:  # a cluster places and spills its results by this
        return sum(array.nbytes for array in self.arrays)

    def cut(self, area: Area) -> Chunk:
        area = overlap(area, self.area)
        return self._indexed((..., *inside(area, self.area)), area=area)

    def samples(self) -> Chunk:
        """The pixels that the coarse level keeps. Their area is counted in samples."""
        kept = (slice(-part.start % COARSE_STEP, None, COARSE_STEP) for part in self.area)
        return self._indexed((..., *kept), area=samples_in(self.area))

    def seen(self, encodings: Sequence[Encoding]) -> np.ndarray:
        """True for each of its dates that has an observation."""
        seen = np.zeros(len(self.dates), bool)
        if self.values is None or not self.values.size:
            return seen
        for dates in steps(slice(0, len(seen)), max(_VALUES_AT_ONCE // self.values[0].size, 1)):
            mask = None if self.mask is None else self.mask[dates]
            if mask is None or not mask.all():
                seen[dates] = ~find_gaps(self.values[dates], mask, encodings[self.bands]).all((1, 2, 3))
        return seen

    def kept(self, encodings: Sequence[Encoding] | None) -> np.ndarray:
        """Which of its dates are worth keeping: all, or given `encodings`, those that are not empty."""
        # A mask may be shared between bands, so a chunk with only some of them keeps every date.
        if encodings and len(encodings[self.bands]) == len(encodings):
            return np.flatnonzero((self if self.is_final else replace(self, mask=None)).seen(encodings))
        return np.arange(len(self.dates))

    def copy(self, encodings: Sequence[Encoding] | None) -> Chunk:
        """A copy of the dates that are `kept`, which keeps no larger array alive."""
        kept = self.kept(encodings)
        return self._indexed(kept, dates=self.dates[kept])

    def _indexed(self, index: Any, **changes: Any) -> Chunk:
        values, mask = (None if array is None else array[index] for array in (self.values, self.mask))
        return replace(self, values=values, mask=mask, **changes)


@dataclass(frozen=True)
class Spared:
    """Values of an area that count as observed, although the chunks' masks hide them."""

    area: Area
    bits: np.ndarray  # (dates / 8, mask bands, y, x), as `numpy.packbits` packs them

    def dates_in(self, area: Area) -> set[int]:
        found = np.bitwise_or.reduce(self.bits[..., *inside(area, self.area)], axis=(1, 2, 3))
        return set(np.flatnonzero(np.unpackbits(found)).tolist())

    def clear(self, chunk: Chunk) -> Chunk:
        """The chunk with a mask that does not hide them."""
        assert chunk.mask is not None
        bits = self.bits[
            :, chunk.bands if self.bits.shape[1] > 1 else slice(None), *inside(chunk.area, self.area)
        ]
        cleared = np.empty((len(chunk.dates), max(bits.shape[1], chunk.mask.shape[1]), *bits.shape[2:]), bool)
        for step, date in enumerate(chunk.dates.tolist()):
            np.logical_and(
                chunk.mask[step], (bits[date // 8] & np.uint8(0x80 >> date % 8)) == 0, out=cleared[step]
            )
        return replace(chunk, mask=cleared)


@dataclass(frozen=True)
class Mosaic:
    """Chunks that cover an area. Where a date was left out as empty, it reads as masked."""

    chunks: Sequence[Chunk]
    bands: int
    dtype: np.dtype
    mask_bands: int  # 0 if there is no mask and no date was left out
    spared: Spared | None = None

    @classmethod
    def like(cls, stack: Stack, sparse: bool = False) -> Mosaic:
        """One without chunks yet. They are `sparse` if they may leave out empty dates."""
        mask_bands = int(sparse) if stack.mask is None else stack.mask.shape[1]
        return cls((), stack.values.shape[1], stack.values.dtype, mask_bands)

    @classmethod
    def of(cls, stack: Stack) -> Mosaic:
        """A stack in memory, with one chunk for each run of bands."""
        chunks, mask, first = [], stack.mask, 0
        for run in stack.values.runs if isinstance(stack.values, BandRuns) else [stack.values]:
            bands = slice(first, first + run.shape[1])
            hidden = mask if mask is None or mask.shape[1] == 1 else mask[:, bands]
            chunks.append(Chunk(np.arange(len(run)), bands, stack.extent, run, hidden))
            first = bands.stop
        return replace(cls.like(stack), chunks=chunks)

    def samples(self) -> Mosaic:
        return replace(self, chunks=[chunk.samples() for chunk in self.chunks])

    def __sizeof__(self) -> int:
        return sum(chunk.__sizeof__() for chunk in self.chunks)

    def load(self, dates: np.ndarray, area: Area) -> Iterator[Chunk]:
        """The chunks that hold those dates of an area. Those that only add to the mask come last."""
        return (chunk.cut(area) for chunk in self.chunks if all(shape_of(overlap(chunk.area, area))))

    def dates_seen(self, area: Area, encodings: Sequence[Encoding]) -> set[int]:
        """The dates that have an observation in an area, and perhaps some that have one near it."""
        chunks = (chunk.cut(area) for chunk in self.chunks)
        seen = {date for chunk in chunks for date in chunk.dates[chunk.seen(encodings)].tolist()}
        return seen | self.spared.dates_in(area) if self.spared else seen

    def read(
        self, dates: np.ndarray, area: Area, arrays: Recycler | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The values and the mask of an area, on some dates in the order given."""
        shape = (len(dates), self.bands, *shape_of(area))
        if len(self.chunks) == 1 and len(dates):
            chunk = self.chunks[0].cut(area)
            run = slice(
                first := int(dates[0] - chunk.dates[0]) if len(chunk.dates) else 0, first + len(dates)
            )
            chunk = chunk._indexed(run, dates=chunk.dates[run])
            if (
                chunk.values is not None
                and chunk.values.shape == shape
                and np.array_equal(chunk.dates, dates)
            ):
                return chunk.values, self.spared.clear(chunk).mask if self.spared else chunk.mask
        values = arrays.full(shape, 0, self.dtype) if arrays else np.zeros(shape, self.dtype)
        mask = np.ones((len(dates), self.mask_bands, *shape_of(area)), bool)
        chunks = self.load(dates, area)
        places = {date: place for place, date in enumerate(dates.tolist())}
        for chunk in map(self.spared.clear, chunks) if self.spared else chunks:
            where, mask_bands = inside(chunk.area, area), chunk.bands if self.mask_bands > 1 else slice(None)
            for step, date in enumerate(chunk.dates.tolist()):
                if (place := places.get(date)) is None:
                    continue
                hidden = False if chunk.mask is None else chunk.mask[step]
                if chunk.values is None:
                    mask[place, mask_bands, *where] |= hidden
                else:
                    values[place, chunk.bands, *where] = chunk.values[step]
                    mask[place, mask_bands, *where] = hidden
        return values, mask if self.mask_bands else None
