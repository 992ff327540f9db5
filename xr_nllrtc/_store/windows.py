"""Which windows a call writes, and which are submitted together so that they share their reads."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._blocks.survey import SQUARE
from xr_nllrtc._store.layout import Layout, Place

# A batch reads a halo around itself, so larger ones read less, and hold more.
_BATCH_SIDE = 1024  # for one thread; its area grows with their number
_WIDEST_BATCH_SIDE = 4096
_MOST_SOURCE_CHUNKS = 20_000
# The interpreter, its libraries and the graph take the rest of a budget.
_SHARE_FOR_ARRAYS = 0.85
_PART_SIDE = 2048


def check_selection(region: Any, part: Any, plane: tuple[str, str], shape: tuple[int, int]) -> None:
    """Refuse a `region` or `part` that selects nothing, or something other than a rectangle of pixels."""
    if part is not None:
        whole = isinstance(part, tuple | list) and all(isinstance(number, Integral) for number in part)
        if not (whole and len(part) == 2 and 0 <= part[0] < part[1]):
            raise ValueError(f"part={part!r} is not (index, count) with 0 <= index < count, such as (0, 10).")
    if region is None:
        return
    if not isinstance(region, Mapping) or not {str(dim) for dim in region} <= set(plane):
        raise ValueError(
            f"region={region!r} must map {plane[0]!r}, {plane[1]!r} or both to slices of pixels. "
            "Every date and band of a pixel is filled at once."
        )
    for dim, span in region.items():
        length = shape[plane.index(str(dim))]
        plain = isinstance(span, slice) and span.step in (None, 1)
        if not (plain and all(isinstance(end, Integral | None) for end in (span.start, span.stop))):
            raise ValueError(
                f"region gives {dim!r} {span!r}. Pass a slice of pixel positions, such as slice(0, 1024)."
            )
        if not range(length)[span]:
            raise ValueError(
                f"region {dim}={span.start}:{span.stop} holds no pixel. It counts positions from 0 to "
                f"{length}, not coordinates."
            )


def select(layout: Layout, region: Mapping[Any, slice] | None, part: tuple[int, int] | None) -> np.ndarray:
    """True for each window that `region` touches, or for one of `part`'s even shares of those."""
    spans = {str(dim): span for dim, span in (region or {}).items()}
    touched = []
    for dim, length, side in zip(layout.plane, layout.shape, layout.window, strict=True):
        start, stop, _ = spans.get(dim, slice(None)).indices(length)
        touched.append(slice(start // side, -(-stop // side)))
    chosen = np.zeros(layout.grid, bool)
    chosen[*touched] = True
    if part is not None:
        # Square by square, so that shares are compact. Jobs on different machines must agree on this.
        rows, columns = np.nonzero(chosen)
        down, across = (max(_PART_SIDE // side, 1) for side in layout.window)
        share = np.array_split(np.lexsort((columns // across, rows // down)), part[1])[part[0]]
        chosen[:] = False
        chosen[rows[share], columns[share]] = True
    return chosen


@dataclass(frozen=True)
class Pace:
    """Sizes in pixels that decide memory and the count of reads, and never the result."""

    batch: int  # side of the squares that are submitted at once
    strip: int  # rows that share the coarse level as it moves across the scene


def choose_pace(plan: Plan, threads: int, chunk_side: int, chunks_deep: int) -> Pace:
    """The largest batch whose source, and the tallest strip whose coarse level, the threads can hold."""
    spare = _SHARE_FOR_ARRAYS * plan.budget - plan.running_bytes
    block, reach = plan.block_size, 2 * SQUARE

    def fits(batch: int, strip: int) -> bool:
        coarse = plan.coarse_bytes(strip + reach, max(batch, SQUARE) + reach)
        busy = min(threads, (batch // block) ** 2)  # any other threads hold other batches
        chunks = ((batch + 2 * plan.kernel.search_radius) / chunk_side) ** 2 * chunks_deep
        return chunks <= _MOST_SOURCE_CHUNKS and plan.source_bytes(batch) / busy + coarse / threads <= spare

    widest = min(max(_BATCH_SIDE * math.sqrt(threads), 2 * chunk_side), _WIDEST_BATCH_SIDE)
    counts = (32, 16, 8, 4, 2)
    batch = next((n * block for n in counts if n * block <= widest and fits(n * block, n * block)), block)
    strips = (
        strip for strip in (8 * SQUARE, 4 * SQUARE, 2 * SQUARE) if strip >= batch and fits(batch, strip)
    )
    return Pace(batch, next(strips, max(batch, SQUARE)))


def batches(layout: Layout, wanted: np.ndarray, pace: Callable[[], Pace]) -> Iterator[list[Place]]:
    """The wanted windows, a square at a time, down each column of a strip and then across.

    `pace` is asked for each column, since clusters grow and shrink.
    """
    top, (height, width) = 0, layout.window
    while (rows_left := wanted[top:].any(1)).any():
        top += int(rows_left.argmax())
        bottom, left = top + max(pace().strip // height, 1), 0
        busy = np.atleast_1d(wanted[top:bottom].any(0))
        while busy[left:].any():
            left += int(busy[left:].argmax())
            side = pace().batch
            right, step = left + max(side // width, 1), max(side // height, 1)
            for row in range(top, bottom, step):
                if found := np.argwhere(wanted[row : min(row + step, bottom), left:right]).tolist():
                    yield [(row + i, left + j) for i, j in found]
            left = right
        top = bottom
