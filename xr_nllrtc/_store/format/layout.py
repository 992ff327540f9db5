"""How a store is cut up: blocks are filled, chunks or shards are written, and windows are recorded."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from xr_nllrtc._blocks.areas import inside, overlap, steps
from xr_nllrtc._blocks.plan import LARGEST_BLOCK, Plan, resize
from xr_nllrtc._compat.strips import strip_share
from xr_nllrtc._kernels.interface import Area
from xr_nllrtc._messages import option, passed, phrase

_CHUNK_BYTES = 2 * 2**20
_CHUNK_SIDES = (512, 256, 128)
_SHARE_OF_BUDGET = 0.08
_SMALLEST_WRITE = 128
_FEWEST_WINDOWS = 4
# Windows are single blocks, until there are too many to list quickly.
_MANY_WINDOWS = 4096
_GROWN_WINDOW_SIDE = 1024
_LARGEST_WINDOW_SIDE = 4096

Place = tuple[int, int]
"""A window's row and column in the grid of windows."""


@dataclass(frozen=True)
class Layout:
    """Fixed when a store is made. Chunks and shards are by dimension name."""

    plane: tuple[str, str]  # the names of y and x
    shape: tuple[int, int]
    block_size: int
    window: tuple[int, int]
    chunks: dict[str, int]
    shards: dict[str, int] | None

    @property
    def grid(self) -> tuple[int, int]:
        """Rows and columns of windows."""
        return -(-self.shape[0] // self.window[0]), -(-self.shape[1] // self.window[1])

    def pixels(self, places: Sequence[Place]) -> tuple[slice, slice]:
        """The rectangle that spans some windows."""
        rows, columns = (
            slice(min(indices) * side, min((max(indices) + 1) * side, length))
            for indices, side, length in zip(zip(*places, strict=True), self.window, self.shape, strict=True)
        )
        return rows, columns

    @property
    def stored(self) -> tuple[int, int]:
        """Rows and columns of a shard, or else of a chunk."""
        sizes = self.shards or self.chunks
        return sizes[self.plane[0]], sizes[self.plane[1]]

    def written_together(self, window: Area, area: Area) -> Iterator[Area]:
        """The rectangles of whole chunks or shards of a window that an area meets. Small ones are joined."""
        sides = [-(-_SMALLEST_WRITE // side) * side for side in self.stored]
        met = (steps(part, side) for part, side in zip(inside(area, window), sides, strict=True))
        for parts in product(*met):
            starts = [
                whole.start + part.start // side * side
                for whole, part, side in zip(window, parts, sides, strict=True)
            ]
            yield overlap(
                (slice(starts[0], starts[0] + sides[0]), slice(starts[1], starts[1] + sides[1])), window
            )

    def describe(self, place: Place) -> str:
        parts = zip(self.plane, self.pixels([place]), strict=True)
        return ",".join(f"{dim}={part.start}:{part.stop}" for dim, part in parts)


def size_blocks(plan: Plan, threads: int) -> Plan:
    """A store's blocks are larger than a lazy fill's, since its tasks hold only a strip of each."""
    if plan.fixed or not plan.is_divisible:
        return plan
    side = LARGEST_BLOCK
    while side // 2 >= max(plan.block_size, _CHUNK_SIDES[1]):
        if math.prod(-(-length // side) for length in plan.shape[2:]) >= max(threads, _FEWEST_WINDOWS):
            break
        side //= 2
    return resize(plan, side)


def choose_layout(
    sizes: Mapping[str, int],
    plane: tuple[str, str],
    time: str,
    plan: Plan,
    chunks: Mapping[Any, int] | None,
    shards: Mapping[Any, int] | bool | None,
) -> Layout:
    """Complete the user's `chunks` and `shards`, and find a window that holds whole ones."""
    block_size = plan.block_size
    outer = checked_sizes("shards", shards, sizes) if shards and shards is not True else {}
    # A task holds a chunk's pixels, with all their dates and bands, until they are all filled.
    room = _SHARE_OF_BUDGET * plan.budget / plan.result_bytes
    largest = next((side for side in _CHUNK_SIDES if side**2 <= room), _CHUNK_SIDES[-1])
    side = max(length for length in range(1, largest + 1) if not block_size % length)
    inner = dict.fromkeys(sizes, 1) | {dim: math.gcd(side, outer.get(dim, side)) for dim in plane}
    inner |= {dim: side for dim in plane if outer.get(dim, sizes[dim]) >= sizes[dim]}
    if not shards:
        image_bytes = plan.dtype.itemsize * math.prod(min(side, sizes[dim]) for dim in plane)
        inner[time] = math.ceil(sizes[time] / math.ceil(sizes[time] * image_bytes / _CHUNK_BYTES))
    inner |= checked_sizes("chunks", chunks or {}, sizes)
    inner = {dim: min(size, sizes[dim]) for dim, size in inner.items()}

    if shards:
        side = block_size if plan.fixed else side
        outer = {**sizes, **{dim: math.lcm(side, inner[dim]) for dim in plane}, **outer}
        outer = {dim: _shard_size(dim, size, inner[dim], sizes[dim]) for dim, size in outer.items()}
    rows, columns = (_window_side(dim, (outer or inner)[dim], block_size, sizes[dim]) for dim in plane)
    shape = (sizes[plane[0]], sizes[plane[1]])
    while math.prod(shape) > _MANY_WINDOWS * rows * columns and 2 * max(rows, columns) <= _GROWN_WINDOW_SIDE:
        rows, columns = 2 * rows, 2 * columns
    return Layout(plane, shape, block_size, (rows, columns), inner, outer or None)


def checked_sizes(name: str, given: Any, sizes: Mapping[str, int]) -> dict[str, int]:
    """Sizes by dimension name, cut to the dimension's length. -1 stands for all of it."""
    label = phrase(name, option(name))
    if not isinstance(given, Mapping):
        example = f"{{{next(iter(sizes))!r}: 1}}"
        raise TypeError(f"{passed(name, given)} names no dimension. Pass a mapping, such as {example}.")
    for dim, size in given.items():
        if str(dim) not in sizes:
            raise ValueError(f"{label} names {dim!r}, which the images lack. Choose from {list(sizes)}.")
        if not isinstance(size, Integral) or not (int(size) > 0 or size == -1):
            raise ValueError(
                f"{label} gives {dim!r} the size {size!r}. Pass a positive integer, or -1 for all."
            )
    named = {str(dim): int(size) for dim, size in given.items()}
    return {dim: sizes[dim] if size == -1 else min(size, sizes[dim]) for dim, size in named.items()}


def _shard_size(dim: str, size: int, chunk: int, length: int) -> int:
    if size >= length:
        return -(-length // chunk) * chunk
    if size % chunk:
        raise ValueError(
            f"A shard of {size} along {dim!r} holds no whole number of chunks. Pass a multiple of {chunk}."
        )
    return size


def _window_side(dim: str, stored: int, block_size: int, length: int) -> int:
    side = min(math.lcm(stored, block_size), -(-length // block_size) * block_size)
    if side > max(_LARGEST_WINDOW_SIDE, block_size):
        raise ValueError(
            f"Chunks or shards of {stored} px along {dim!r} meet blocks of {block_size} px only every "
            f"{side} px. Pass a divisor of {block_size}, or a multiple up to {_LARGEST_WINDOW_SIDE}."
        )
    return side


def check_selection(region: Any, part: Any, plane: tuple[str, str], shape: tuple[int, int]) -> None:
    """Refuse a `region` or `part` that selects nothing, or something other than a rectangle of pixels."""
    if part is not None:
        whole = isinstance(part, tuple | list) and all(isinstance(number, Integral) for number in part)
        if not (whole and len(part) == 2 and 0 <= part[0] < part[1]):
            raise ValueError(
                f"{passed('part', part)} is not an index and a count with 0 <= index < count, "
                f"such as {option('part', (0, 10))}."
            )
    if region is None:
        return
    label = phrase("region", "--region")
    if not isinstance(region, Mapping) or not {str(dim) for dim in region} <= set(plane):
        raise ValueError(
            f"{passed('region', region)} must map {plane[0]!r}, {plane[1]!r} or both to slices of pixels. "
            "Every date and band of a pixel is filled at once."
        )
    for dim, span in region.items():
        length = shape[plane.index(str(dim))]
        plain = isinstance(span, slice) and span.step in (None, 1)
        if not (plain and all(isinstance(end, Integral | None) for end in (span.start, span.stop))):
            raise ValueError(
                f"{label} gives {dim!r} {span!r}. Pass a slice of pixel positions, "
                f"such as {phrase('slice(0, 1024)', '0:1024')}."
            )
        if not range(length)[span]:
            raise ValueError(
                f"{label} {dim}={span.start}:{span.stop} holds no pixel. It counts positions from 0 to "
                f"{length}, not coordinates."
            )


def select(
    layout: Layout, region: Mapping[Any, slice] | None, part: tuple[int, int] | None, in_strips: bool = False
) -> np.ndarray:
    """True for each window that `region` touches, or for one of `part`'s even shares of those."""
    spans = {str(dim): span for dim, span in (region or {}).items()}
    touched = []
    for dim, length, side in zip(layout.plane, layout.shape, layout.window, strict=True):
        start, stop, _ = spans.get(dim, slice(None)).indices(length)
        touched.append(slice(start // side, -(-stop // side)))
    chosen = np.zeros(layout.grid, bool)
    chosen[*touched] = True
    if part is not None:
        share = (strip_share if in_strips else _compact_share)(np.argwhere(chosen), layout.window, *part)
        chosen[:] = False
        chosen[*share.T] = True
    return chosen


def _compact_share(places: np.ndarray, window: tuple[int, int], index: int, count: int) -> np.ndarray:
    """Halve the jobs, and cut their windows across the longer side, until one job is left.

    The jobs of one store must all agree on this, whichever release runs them.
    """
    while count > 1 and len(places):
        axis, first = int(np.argmax((np.ptp(places, axis=0) + 1) * window)), count // 2
        places = places[np.lexsort((places[:, 1 - axis], places[:, axis]))]
        cut = first * (len(places) // count) + min(first, len(places) % count)
        if index < first:
            places, count = places[:cut], first
        else:
            places, index, count = places[cut:], index - first, count - first
    return places
