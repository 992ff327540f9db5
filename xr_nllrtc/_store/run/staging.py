"""Chunks of the source in scratch space: one object each, made of compressed squares that are read by range.

A Zarr array would not serve. The source's chunks need not be regular, and a chunk that
went missing from a Zarr array would silently read as its fill value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, product
from typing import Any

import numpy as np
from numcodecs import Blosc

from xr_nllrtc._blocks.areas import shape_of, steps, touched
from xr_nllrtc._blocks.mosaic import Chunk, Mosaic
from xr_nllrtc._encoding import Encoding
from xr_nllrtc._kernels.interface import Area
from xr_nllrtc._messages import option
from xr_nllrtc._store.errors import OutOfReachError, ScratchLostError, is_full
from xr_nllrtc._store.run.retry import Retry
from xr_nllrtc._store.storage.location import Location

MARKER = "README"
_SIDE = 128  # a task reads whole rows of cells
_CODEC = Blosc("lz4", 5, Blosc.SHUFFLE)
_WORTH_SKIPPING = 256 * 2**10  # bytes between two ranges; fewer cost less than another request
_BYTES_AT_ONCE = 32 * 2**20


@dataclass(frozen=True)
class Index:
    """Where a chunk's squares lie in its object. Each holds one date, and is empty if that is left out."""

    key: str
    dates: np.ndarray
    bands: slice
    rows: list[int]  # the squares' edges
    columns: list[int]
    mask_bands: int
    offsets: np.ndarray  # of each square, by row, column and date, and of the end

    @property
    def area(self) -> Area:
        return slice(self.rows[0], self.rows[-1]), slice(self.columns[0], self.columns[-1])

    def squares(self, area: Area, dates: set[int] | None = None) -> Iterator[tuple[int, int, Area]]:
        """The number, date and area of each square that holds some of an area."""
        wanted = [(at, date) for at, date in enumerate(self.dates.tolist()) if dates is None or date in dates]
        for i, j in product(touched(self.rows, area[0]), touched(self.columns, area[1])) if wanted else ():
            for at, date in wanted:
                number = (i * (len(self.columns) - 1) + j) * len(self.dates) + at
                if self.offsets[number] < self.offsets[number + 1]:
                    yield number, date, (slice(*self.rows[i : i + 2]), slice(*self.columns[j : j + 2]))


@dataclass(frozen=True)
class Stager:
    """Writes the chunks of one layer."""

    folder: Location  # the run's
    prefix: str
    retry: Retry
    coarse: bool = False
    encodings: Sequence[Encoding] | None = None  # given if empty dates are left out

    def save(self, chunk: Chunk) -> list[Index]:
        """The index of the chunk, and that of its coarse samples."""
        if self.folder.folder and self.folder.get(MARKER) is None:
            raise _lost(self.folder)
        content, indexes = self.encode(chunk)
        try:
            self.retry.write(self.folder, self.folder.set, indexes[0].key, content)
        except OSError as error:
            if not is_full(error):
                raise
            raise OutOfReachError(
                f"there is no room in the scratch space {self.folder} ({error.strerror}). Free some, or pass "
                f"a larger disk as {option('scratch')}"
            ) from error
        return indexes

    def encode(self, chunk: Chunk) -> tuple[bytes, list[Index]]:
        key = (
            f"{self.prefix}.{chunk.dates[0]}.{chunk.bands.start}.{chunk.area[0].start}.{chunk.area[1].start}"
        )
        squares: list[bytes] = []
        indexes = []
        levels = [chunk]
        if self.coarse:
            levels.append(chunk.samples())
        for level in levels:
            rows, columns = map(_edges, level.area)
            first, start = len(squares), sum(map(len, squares))
            for i, j in product(range(len(rows) - 1), range(len(columns) - 1)):
                squares += self._compress(level.cut((slice(*rows[i : i + 2]), slice(*columns[j : j + 2]))))
            offsets = np.array(list(accumulate(map(len, squares[first:]), initial=start)))
            mask_bands = 0 if level.mask is None else level.mask.shape[1]
            indexes.append(Index(key, level.dates, level.bands, rows, columns, mask_bands, offsets))
        return b"".join(squares), indexes

    def _compress(self, square: Chunk) -> list[bytes]:
        """For each date, its values and then its mask."""
        values, mask, kept = square.values, square.mask, square.kept(self.encodings)
        assert values is not None
        size, flags = values[0].size, 0 if mask is None else mask[0].size
        plain = np.zeros(size + -(-flags // values.itemsize), f"u{values.itemsize}")
        compressed = [b""] * len(values)
        for date in kept:
            plain[:size].view(values.dtype).reshape(values.shape[1:])[...] = values[date]
            if mask is not None:
                plain[size:].view(bool)[:flags].reshape(mask.shape[1:])[...] = mask[date]
            compressed[date] = _CODEC.encode(plain)
        return compressed


@dataclass(frozen=True, kw_only=True)
class Staged(Mosaic):
    """A mosaic whose chunks are in scratch space. Any that it holds in memory only add to the mask."""

    folder: Location
    indexes: Sequence[Index] = field(repr=False)
    retry: Retry

    def dates_seen(self, area: Area, encodings: Sequence[Encoding]) -> set[int]:
        return {date for index in self.indexes for _, date, _ in index.squares(area)}

    def load(self, dates: np.ndarray, area: Area) -> Iterator[Chunk]:
        wanted, size = set(dates.tolist()), 0
        runs: list[tuple[Index, list[Any]]] = []  # of squares that lie close in one object
        for index in self.indexes:
            for square in index.squares(area, wanted):
                start, stop = index.offsets[square[0] : square[0] + 2].tolist()
                if size > _BYTES_AT_ONCE:
                    yield from self._fetch(runs, area)
                    runs, size = [], 0
                end = index.offsets[runs[-1][1][-1][0] + 1] if runs and runs[-1][0] is index else -np.inf
                if start - end > _WORTH_SKIPPING:
                    runs.append((index, []))
                    end = start
                runs[-1][1].append(square)
                size += stop - end
        yield from self._fetch(runs, area)
        yield from super().load(dates, area)

    def lost_keys(self) -> list[str]:
        """Those of its objects that are gone, or have been cut short."""
        ends = {index.key: end for index in self.indexes if (end := int(index.offsets[-1]))}
        last_bytes = self.retry(self.folder.get_ranges, [(key, end - 1, end) for key, end in ends.items()])
        return [key for key, byte in zip(ends, last_bytes, strict=True) if byte is None or not len(byte)]

    def _fetch(self, runs: list[tuple[Index, list[Any]]], area: Area) -> Iterator[Chunk]:
        ranges = [
            (index.key, int(index.offsets[run[0][0]]), int(index.offsets[run[-1][0] + 1]))
            for index, run in runs
        ]
        contents = self.retry(self.folder.get_ranges, ranges)
        for (index, run), (_, start, stop), content in zip(runs, ranges, contents, strict=True):
            if content is None or len(content) != stop - start:
                raise _lost(self.folder)
            for number, date, square in run:
                plain = np.frombuffer(
                    _CODEC.decode(content[slice(*index.offsets[number : number + 2] - start)]), "u1"
                )
                bands, (rows, columns) = index.bands.stop - index.bands.start, shape_of(square)
                size = bands * rows * columns * self.dtype.itemsize
                values = plain[:size].view(self.dtype).reshape(1, bands, rows, columns)
                mask = (
                    plain[size:][: index.mask_bands * rows * columns].view(bool).reshape(1, -1, rows, columns)
                )
                yield Chunk(np.array([date]), index.bands, square, values, mask if mask.size else None).cut(
                    area
                )


def naming_losses(task: Callable[[], Any], inputs: Sequence[Staged]) -> Any:
    """Run a task. If it misses an object, name all that are lost, so that they are staged again at once."""
    try:
        return task()
    except ScratchLostError as error:
        error.keys = [key for staged in inputs for key in staged.lost_keys()]
        raise


def _edges(part: slice) -> list[int]:
    return [part.start, *(step.stop for step in steps(part, _SIDE))]


def _lost(folder: Location) -> Exception:
    return ScratchLostError(
        f"a worker does not find what was staged in {folder}. The store and {option('scratch')} must be on "
        "storage that all workers share, and that nothing cleans during the run"
    )
