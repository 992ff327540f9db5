"""Where tiles lie along one axis of a block, and how neighbours are feathered."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_STRIDES = (128, 64, 32, 16, 8)


def stride_for(radius: int) -> int:
    """Spacing of the nodes: the widest at which neighbouring windows still share half a cell."""
    return next((stride for stride in _STRIDES if 3 * stride <= 4 * radius), _STRIDES[-1])


@dataclass(frozen=True)
class Span:
    """One tile's extent along one axis."""

    node: int  # these two index the block
    window: slice
    start_in_window: int  # of the part that it adds to the core
    start_in_core: int
    weights: np.ndarray  # of that part; all tiles' weights sum to 1

    @property
    def leading(self) -> tuple[slice, slice]:
        """Where this tile outweighs its neighbours, in the window and in the core."""
        major = np.flatnonzero(self.weights > 0.5)
        first, last = (major[0], major[-1] + 1) if len(major) else (0, 0)
        return (
            slice(self.start_in_window + first, self.start_in_window + last),
            slice(self.start_in_core + first, self.start_in_core + last),
        )


def spans(core: slice, length: int, radius: int, whole: bool) -> list[Span]:
    """The tiles that reach a core, or one tile for the `whole` axis.

    A core starts and ends on nodes, and a tile's weight ends short of the next node. So no tile that
    matters is centred outside the core, and a halo of `radius` is enough.
    """
    stride = stride_for(radius)
    if whole:
        return [Span(length // 2, slice(0, length), 0, 0, np.ones(length, np.float32))]
    reach = min(radius, stride)
    found = []
    for node in range(core.start, core.stop + stride, stride):
        start, stop = max(node - reach, core.start), min(node + reach, core.stop)
        if start < stop:
            inward = reach - np.abs(np.arange(start, stop) + 0.5 - node)
            weights = np.minimum(inward / max(2 * reach - stride, 0.5), 1).astype(np.float32)
            window = slice(max(node - radius, 0), min(node + radius, length))
            found.append(Span(node, window, start - window.start, start - core.start, weights))
    return found
