"""Arithmetic on rectangles of pixels, each a pair of slices."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from xr_nllrtc._kernels.interface import COARSE_STEP, Area


def overlap(area: Area, other: Area) -> Area:
    """What two areas share. It may be empty."""
    rows, columns = (
        slice(start := max(span.start, part.start), max(min(span.stop, part.stop), start))
        for span, part in zip(area, other, strict=True)
    )
    return rows, columns


def grown(area: Area, margin: int, extent: Area) -> Area:
    rows, columns = (slice(part.start - margin, part.stop + margin) for part in area)
    return overlap((rows, columns), extent)


def inside(area: Area, outer: Area) -> Area:
    """An area, counted from the corner of another."""
    rows, columns = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(area, outer, strict=True))
    return rows, columns


def shape_of(area: Area) -> tuple[int, int]:
    return area[0].stop - area[0].start, area[1].stop - area[1].start


def samples_in(area: Area) -> Area:
    """Which of the scene's coarse samples lie in some of its pixels."""
    rows, columns = (slice(-(-part.start // COARSE_STEP), -(-part.stop // COARSE_STEP)) for part in area)
    return rows, columns


def steps(part: slice, side: int) -> list[slice]:
    """One side of an area, cut where it meets the scene's multiples of `side`."""
    starts = range(part.start // side * side, part.stop, side)
    return [slice(max(start, part.start), min(start + side, part.stop)) for start in starts]


def touched(edges: Sequence[int], part: slice) -> range:
    """Which of the stretches between ascending `edges` share pixels with `part`."""
    if part.start >= part.stop:
        return range(0)
    return range(
        max(bisect_right(edges, part.start) - 1, 0), min(bisect_left(edges, part.stop), len(edges) - 1)
    )
