"""Grouping similar patches: soft clusters of the damaged ones, each with its most similar donors."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.jit import compiled


@compiled
def square_distances(centres: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """(group, column) from centres (group, key) and keys (key, column)."""
    distances = np.dot(centres, keys)
    norms = np.zeros(keys.shape[1], np.float32)
    for key in keys:
        for i in range(len(key)):
            norms[i] += key[i] * key[i]
    for group, row in enumerate(distances):
        own = np.float32(0)
        for value in centres[group]:
            own += value * value
        for i in range(len(row)):
            row[i] = abs(norms[i] + own - row[i] - row[i])
    return distances


@compiled
def memberships(centres: np.ndarray, keys: np.ndarray, softness: float) -> np.ndarray:
    """(group, column) shares that sum to 1. They vary smoothly, so groups leave no edges."""
    shares = square_distances(centres, keys)
    totals, soft = np.full(keys.shape[1], np.float32(1e-36)), np.float32(softness)
    for row in shares:
        for i in range(len(row)):
            closeness = np.float32(1) / (row[i] + soft)
            row[i] = closeness * closeness * closeness
            totals[i] += row[i]
    for i in range(len(totals)):
        totals[i] = np.float32(1) / totals[i]
    for row in shares:
        for i in range(len(row)):
            row[i] *= totals[i]
    return shares


def cluster(keys: np.ndarray, groups: int, softness: float, rounds: int) -> np.ndarray:
    """Centres (group, key), by soft k-means from evenly spaced columns."""
    centres = keys.T[(2 * np.arange(groups) + 1) * keys.shape[1] // (2 * groups)]
    for _ in range(rounds):
        shares = memberships(centres, keys, softness)
        shares *= shares
        centres = shares @ keys.T / (shares.sum(1, keepdims=True) + np.float32(1e-20))
    return centres


@compiled
def most_similar(distances: np.ndarray, wanted: float) -> tuple[np.ndarray, np.ndarray]:
    """About `wanted` of the nearest donors, with weights that fall to zero at the last of them."""
    least, mean = np.float32(np.inf), np.float32(0)
    for i in range(len(distances)):
        mean += distances[i]
    low, high = np.float32(1e-4), np.float32(4) * mean / len(distances) + np.float32(1e-3)
    for _ in range(9):  # bisect for the limit, on a log scale
        limit, count = np.sqrt(low * high), np.int32(0)
        for i in range(len(distances)):
            count = np.int32(count + (distances[i] < limit))
        low, high = (limit, high) if count < wanted else (low, limit)
    members, found = np.empty(len(distances) + 1, np.uint32), np.uint64(0)
    for i in range(len(distances)):
        members[found] = i
        found += np.uint64(distances[i] < high)
    weights = np.empty(found, np.float32)
    for i in range(len(weights)):
        least = min(least, distances[members[i]])
    for i in range(len(weights)):
        closeness = (high - distances[members[i]]) / (high - least)
        weights[i] = closeness * closeness
    return members[:found], weights
