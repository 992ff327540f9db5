"""The coarse level's part in a tile: far pixels that lend their spectra where a cloud is deep."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from xr_nllrtc._kernels.fast import tuned
from xr_nllrtc._kernels.fast.patches import take
from xr_nllrtc._kernels.interface import COARSE_REACH, COARSE_STEP, CoarseLevel

_SIDE = 54
FAR_SAMPLES = _SIDE**2


@dataclass(frozen=True)
class Surroundings:
    """A lattice of coarse samples around a tile's node, row by row. It is densest in the middle."""

    values: np.ndarray  # (time, band, sample), NaN in the gaps
    shape: tuple[int, int]
    positions: np.ndarray  # (2, sample): rows and columns from the node
    presence: np.ndarray  # 1, falling to 0 where the reach ends; 0 in the tile, which has the pixels itself


def sample_surroundings(
    coarse: CoarseLevel, dates: np.ndarray, node: tuple[int, int], reach: int
) -> Surroundings:
    """Lay the lattice over what the coarse level's reach holds of the scene, and read some dates."""
    places, offsets = [], []
    for axis, length in enumerate(coarse.values.shape[2:]):
        centre, most = node[axis] // COARSE_STEP - coarse.origin[axis], COARSE_REACH // COARSE_STEP
        steps = _steps(max(-centre, -most), min(length - centre, most))
        places.append(centre + steps)
        offsets.append(steps * COARSE_STEP)
    planes = coarse.values.reshape(*coarse.values.shape[:2], -1)
    samples = (places[0][:, None] * coarse.values.shape[3] + places[1]).ravel()
    values = np.empty((len(dates), planes.shape[1], len(samples)), np.float32)
    for row, date in enumerate(dates):
        take(planes[date], np.arange(planes.shape[1]), samples.astype(np.uint32), values[row])
    positions = np.array(np.meshgrid(*offsets, indexing="ij")).reshape(2, -1)
    presence = np.clip((COARSE_REACH - np.hypot(*positions)) / (COARSE_REACH / 4), 0, 1)
    presence[((-reach <= positions) & (positions < reach)).all(0)] = 0
    return Surroundings(values, (len(places[0]), len(places[1])), positions, presence.astype(np.float32))


@cache
def _steps(first: int, stop: int) -> np.ndarray:
    """From a node to the lattice's rows, in coarse samples. They thin out with distance if they must."""
    steps = np.arange(first, stop)
    if len(steps) <= _SIDE:
        return steps
    density = 1 / np.hypot(steps * COARSE_STEP, tuned.FAR_SPREAD)
    for _ in range(8):  # a row can be taken only once, so the gain is found by iteration
        density = np.minimum(density * _SIDE / density.sum(), 1)
    return steps[np.diff(np.round(density.cumsum()), prepend=0) > 0]
