"""Where tiles lie along one axis of a block, and how neighbours are feathered."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast import tuned

_STRIDES = (128, 64, 32, 16, 8)


def stride_for(radius: int) -> int:
    """Spacing of the nodes: the widest at which neighbouring squares still share half a cell."""
    return next((stride for stride in _STRIDES if 3 * stride <= 4 * radius), _STRIDES[-1])


def reach_for(radius: int, dates: int) -> int:
    """Half the side of a tile that is seen on so many dates.

    Overlap buys a short series more donors. A long one has better references, and would pay on every date.
    """
    half_stride = stride_for(radius) // 2
    if dates <= tuned.SHORT_SERIES:
        return radius
    return half_stride + math.ceil(tuned.LONG_SERIES_OVERLAP * (radius - half_stride))


@dataclass(frozen=True)
class Overlap:
    """The part of a tile that falls in a core, along one axis."""

    start_in_square: int
    start_in_core: int
    weights: np.ndarray  # those of all tiles sum to 1, if the tiles are of one size

    @property
    def whole(self) -> tuple[slice, slice]:
        """Where it lies in the square, and in the core."""
        return self._part(0, len(self.weights))

    @property
    def leading(self) -> tuple[slice, slice]:
        """The same, for the part where this tile outweighs its neighbours."""
        major = np.flatnonzero(self.weights > 0.5)
        return self._part(major[0], major[-1] + 1) if len(major) else self._part(0, 0)

    def _part(self, first: int, last: int) -> tuple[slice, slice]:
        return (
            slice(self.start_in_square + first, self.start_in_square + last),
            slice(self.start_in_core + first, self.start_in_core + last),
        )


def square_of(node: int, length: int, reach: int) -> slice:
    """The pixels of a node's tile."""
    return slice(max(node - reach, 0), min(node + reach, length))


def nodes_of(core: slice, radius: int) -> list[int]:
    """The nodes whose tiles reach a core.

    A core starts and ends on nodes, and a tile's weight ends short of the next node. So no tile that
    matters is centred outside the core, and a halo of `radius` is enough.
    """
    stride = stride_for(radius)
    nodes = range(core.start, core.stop + stride, stride)
    return [node for node in nodes if node - min(radius, stride) < core.stop]


def overlap_with(core: slice, node: int, reach: int, stride: int) -> Overlap | None:
    """What a node's tile adds to a core, if it reaches it."""
    weighty = min(reach, stride)
    start, stop = max(node - weighty, core.start), min(node + weighty, core.stop)
    if start >= stop:
        return None
    inward = weighty - np.abs(np.arange(start, stop) + 0.5 - node)
    weights = np.minimum(inward / max(2 * weighty - stride, 0.5), 1).astype(np.float32)
    return Overlap(start - max(node - reach, 0), start - core.start, weights)
