"""Rectangles of a scene, and the surroundings that filling them takes."""

from __future__ import annotations

from xr_nllrtc._kernels.interface import Window


def widen(window: Window, margin: int, shape: tuple[int, ...]) -> Window:
    """A window and its margin, as far as a scene of this (..., y, x) shape goes."""
    rows, columns = (
        slice(max(part.start - margin, 0), min(part.stop + margin, length))
        for part, length in zip(window, shape[-2:], strict=True)
    )
    return rows, columns


def snap(window: Window, cell: int, shape: tuple[int, ...]) -> Window:
    """The smallest window of whole cells that holds this one."""
    rows, columns = (
        slice(part.start // cell * cell, min(-(-part.stop // cell) * cell, length))
        for part, length in zip(window, shape[-2:], strict=True)
    )
    return rows, columns


def within(window: Window, outer: Window) -> Window:
    """Where a window lies in one that holds it."""
    rows, columns = (
        slice(part.start - around.start, part.stop - around.start)
        for part, around in zip(window, outer, strict=True)
    )
    return rows, columns
