"""Which windows a call writes, and which are submitted together so that they share their reads."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._store.layout import Layout, Place

# A batch reads a margin around itself, so larger ones read less, and hold a larger graph.
_BATCH_SIDE = 2048
_WIDE_BATCH_SIDE = 4096
_THREADS_FOR_WIDE_BATCHES = 8
_MOST_BLOCKS_ACROSS = 32
_MOST_SOURCE_CHUNKS = 20_000
_COARSE_SHARE_OF_MEMORY = 0.2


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
        down, across = (max(_BATCH_SIDE // side, 1) for side in layout.window)
        share = np.array_split(np.lexsort((columns // across, rows // down)), part[1])[part[0]]
        chosen[:] = False
        chosen[rows[share], columns[share]] = True
    return chosen


def batch_side(plan: Plan, threads: int, chunks_per_pixel: float) -> int:
    """The side of a batch, in pixels. It decides memory and the count of reads, and never the result."""
    chunks = (_WIDE_BATCH_SIDE + 2 * plan.margin) ** 2 * chunks_per_pixel
    wide = threads >= _THREADS_FOR_WIDE_BATCHES and chunks <= _MOST_SOURCE_CHUNKS
    side = min(_WIDE_BATCH_SIDE if wide else _BATCH_SIDE, _MOST_BLOCKS_ACROSS * plan.block_size)
    while side > plan.margin and plan.coarse_bytes(side) > _COARSE_SHARE_OF_MEMORY * plan.budget * threads:
        side //= 2
    return side


def batches(layout: Layout, wanted: np.ndarray, side: Callable[[], int]) -> Iterator[list[Place]]:
    """The wanted windows, a square at a time. `side` is asked as they go, since clusters grow and shrink."""
    everything = (slice(0, layout.grid[0]), slice(0, layout.grid[1]))
    for tract in _squares(everything, _WIDE_BATCH_SIDE, layout):
        for rows, columns in _squares(tract, side(), layout) if wanted[tract].any() else ():
            found = np.argwhere(wanted[rows, columns]).tolist()
            if found:
                yield [(rows.start + row, columns.start + column) for row, column in found]


def _squares(within: tuple[slice, ...], side: int, layout: Layout) -> Iterator[tuple[slice, ...]]:
    """Cut a rectangle of windows into squares of about `side` pixels."""
    cuts = []
    for span, window in zip(within, layout.window, strict=True):
        step = max(side // window, 1)
        cuts.append([slice(at, min(at + step, span.stop)) for at in range(span.start, span.stop, step)])
    return product(*cuts)
