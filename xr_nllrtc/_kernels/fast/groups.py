"""Grouping similar patches: soft clusters of the damaged ones, each with its most similar donors.

Patches are compared by their keys. Two more rows, a key's squared length and 1, make all squared
distances one matrix product with the centres.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_nllrtc._kernels.fast import tuned
from xr_nllrtc._kernels.fast.donors import Donors, spaced
from xr_nllrtc._kernels.fast.patches import take
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.jit import compiled

_ROUNDS = 3
_SAMPLES_PER_GROUP = 20


@dataclass(frozen=True)
class Groups:
    """Where the groups lie among the patches."""

    centres: np.ndarray  # (group, key row)
    distances: np.ndarray  # (group, donor), squared
    members: float  # donors for each
    scarcity: float  # near 1 if so few donors serve so large a gap that they cannot stand for it, else 0


def form_groups(
    tile: Tile, components: np.ndarray, damaged: np.ndarray, donors: Donors, count: int
) -> Groups:
    """Cluster a sample of the damaged patches."""
    centres = _cluster(_keys(tile, components, spaced(damaged, _SAMPLES_PER_GROUP * (count + 5))), count)
    members = min(
        max(tuned.GROUPS_PER_DONOR * len(donors.pixels) / count, tuned.FEWEST_MEMBERS), tuned.MOST_MEMBERS
    )
    worth = donors.near + tuned.FAR_WORTH * (len(donors.pixels) - donors.near)
    scarcity = max(1 - worth / tuned.ENOUGH_DONORS, 0) ** 2 * min(len(damaged) / (8 * worth), 1)
    return Groups(centres, centres @ _keys(tile, components, donors.pixels), members, scarcity)


def _keys(tile: Tile, components: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """A patch's leading components, and its place, which counts for little."""
    rank = min(len(components), tuned.KEY_RANK)
    keys = take(components, np.arange(rank), pixels, np.empty((rank + 4, len(pixels)), np.float32))
    take(tile.positions, np.arange(2), pixels, keys[rank:])
    keys[-2], keys[-1] = np.einsum("ij,ij->j", keys[:-2], keys[:-2]), 1
    return keys


def _cluster(keys: np.ndarray, groups: int) -> np.ndarray:
    """Centres (group, key row), by soft k-means."""
    centres = _as_centres(keys.T[_spread_out(keys, groups)])
    for _ in range(_ROUNDS):
        shares = closeness.py_func(np.abs(centres @ keys))
        shares /= shares.sum(0)
        shares *= shares
        sums = shares @ keys.T
        centres = _as_centres(sums / (sums[:, -1:] + np.float32(1e-30)))
    return centres


def _as_centres(points: np.ndarray) -> np.ndarray:
    centres = points * np.float32(-2)
    centres[:, -2], centres[:, -1] = 1, np.einsum("ij,ij->i", points[:, :-2], points[:, :-2])
    return centres


@compiled
def _spread_out(keys: np.ndarray, groups: int) -> np.ndarray:
    """Columns to start from. Each tends to be far from those before it, so that rare ground gets a group."""
    count = keys.shape[1]
    chosen, nearest, squares = (
        np.empty(groups, np.int64),
        np.empty(count, np.float32),
        np.empty(count, np.float32),
    )
    pick = count // 2
    for group in range(groups):
        chosen[group] = pick
        for i in range(count):
            squares[i] = 0
        for row in range(len(keys) - 2):
            key, picked = keys[row], keys[row, pick]
            for i in range(count):
                squares[i] += (key[i] - picked) * (key[i] - picked)
        total = np.float32(0)
        for i in range(count):
            nearest[i] = min(nearest[i], np.sqrt(squares[i])) if group else np.sqrt(squares[i])
            total += nearest[i]
        left, pick = total * np.float32((group + 1) * 0.618034 % 1), 0
        while pick < count - 1 and left > nearest[pick]:
            left -= nearest[pick]
            pick += 1
    return chosen


@compiled
def closeness(square_distance: Any) -> Any:
    """A patch's share in a group, before shares are scaled to sum to 1. Being smooth, it leaves no edges."""
    inverse = 1 / (square_distance + tuned.SOFTNESS)
    return inverse * inverse * inverse


@compiled
def most_similar(distances: np.ndarray, wanted: float) -> tuple[np.ndarray, np.ndarray, float]:
    """About `wanted` of the nearest donors; weights that fall to zero at the last; and the least distance."""
    mean = np.float32(0)
    for i in range(len(distances)):
        mean += abs(distances[i])
    low, high = np.float32(1e-4), np.float32(4) * mean / np.float32(len(distances)) + np.float32(1e-3)
    for _ in range(8):  # bisect for the limit, on a log scale
        limit, count = np.sqrt(low * high), np.int32(0)
        for i in range(len(distances)):
            count = np.int32(count + (distances[i] < limit))
        low, high = (limit, high) if count < wanted else (low, limit)
    members, found = np.empty(len(distances) + 1, np.uint32), np.uint64(0)
    for i in range(len(distances)):
        members[found] = i
        found += np.uint64(distances[i] < high)
    weights, least = np.empty(found, np.float32), high
    for i in range(len(weights)):
        least = min(least, distances[members[i]])
    for i in range(len(weights)):
        nearness = (high - distances[members[i]]) / (high - least)
        weights[i] = nearness * nearness
    return members[:found], weights, float(abs(least))
