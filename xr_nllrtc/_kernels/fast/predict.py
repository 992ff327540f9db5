"""Applying a date's model to its damaged patches, a batch at a time so that they stay in cache."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.fast.groups import memberships
from xr_nllrtc._kernels.fast.model import Model, keys
from xr_nllrtc._kernels.fast.patches import gather_patches, neighbour_steps
from xr_nllrtc._kernels.jit import compiled

_BATCH = 256


@compiled
def predict(
    model: Model, components: np.ndarray, positions: np.ndarray, pixels: np.ndarray, links: np.ndarray, pitch: int,
    with_slopes: bool, key_rank: int, pos: float, soft: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Planes of values, of the slopes' weighted divergence, and of variances, valid at `pixels`."""
    bands, rank = len(model.group_variances), len(components)
    patch_rank = len(model.group_slopes) // bands
    values = np.zeros((bands, links.shape[1]), np.float32)
    divergence, variances = np.zeros_like(values), np.empty_like(values)
    steps = neighbour_steps(pitch)
    for start in range(0, len(pixels), _BATCH):
        batch = pixels[start : start + _BATCH]
        size = len(batch)
        patches = np.empty((model.shared.shape[1], size), np.float32)
        gather_patches(components, batch, size, pitch, patch_rank, patches)
        shares = memberships(model.centres, keys(components, positions, batch, key_rank, pos), soft)
        shared, own = np.dot(model.shared, patches), np.dot(model.group_values, shares)
        spread = np.dot(model.group_variances, shares)
        for band in range(bands):
            total, first = shared[band], band * (rank + 1)
            for k in range(rank):
                coefficient, component = own[first + k], patches[k]
                for i in range(size):
                    total[i] += coefficient[i] * component[i]
            for i in range(size):
                values[band, batch[i]] = total[i] + own[first + rank, i]
                variances[band, batch[i]] = spread[band, i]
        if not with_slopes:
            continue

        own, flow, strength = np.dot(model.group_slopes, shares), np.empty(size, np.float32), np.empty(size, np.float32)
        for side in range(4):
            step, link = np.uint32(steps[side]), links[side // 2]
            back = np.uint32(min(steps[side], 0))
            for i in range(size):
                strength[i] = link[np.uint32(batch[i] + back)]
            for band in range(bands):
                # Each end of a link adds its own term of the shared slope, and half of its groups' slope.
                flow[:] = 0
                for k in range(patch_rank):
                    coefficient, difference = own[band * patch_rank + k], patches[rank + side * patch_rank + k]
                    for i in range(size):
                        flow[i] += coefficient[i] * difference[i]
                guide, out = shared[bands + band], divergence[band]
                for i in range(size):
                    flow[i] = strength[i] * (guide[i] - np.float32(0.5) * flow[i])
                for i in range(size):
                    out[batch[i]] += flow[i]
                for i in range(size):
                    out[np.uint32(batch[i] + step)] -= flow[i]
    return values, divergence, variances
