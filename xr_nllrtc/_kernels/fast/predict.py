"""Applying a date's model to its damaged patches, a batch at a time so that they stay in cache."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.fast.groups import closeness
from xr_nllrtc._kernels.fast.model import Model
from xr_nllrtc._kernels.fast.strips import STRIP, load, repeat, store
from xr_nllrtc._kernels.jit import compiled

_BATCH = 128


@compiled
def predict(
    model: Model,
    components: np.ndarray,
    positions: np.ndarray,
    strips: np.ndarray,
    links: np.ndarray,
    values: np.ndarray,
    divergence: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Write the values, the slopes' weighted divergence and the variances. The last two may be empty."""
    bands, area = values.shape
    (rank, size), (sources, steps, leading) = components.shape, model.stencil
    groups, key_rank = model.centres.shape[0], model.centres.shape[1] - 4
    patches = np.zeros((rank + len(steps), _BATCH), np.float32)
    keys = np.zeros((key_rank + 4, _BATCH), np.float32)
    for first in range(0, len(strips), _BATCH // STRIP):
        count = min(_BATCH // STRIP, len(strips) - first)
        for j in range(count):
            at, pixel = j * STRIP, strips[first + j]
            for k in range(rank):
                store(patches, k * _BATCH + at, load(components, k * size + pixel))
            for row in range(len(steps)):
                centre = sources[row] * size + pixel
                store(
                    patches,
                    (rank + row) * _BATCH + at,
                    load(components, centre + steps[row]) - load(components, centre),
                )
            length = repeat(0.0)
            for k in range(key_rank + 2):
                key = (
                    load(components, k * size + pixel)
                    if k < key_rank
                    else load(positions, (k - key_rank) * size + pixel)
                )
                store(keys, k * _BATCH + at, key)
                length += key * key
            store(keys, (key_rank + 2) * _BATCH + at, length)
            store(keys, (key_rank + 3) * _BATCH + at, repeat(1.0))

        shares = np.dot(model.centres, keys)
        for at in range(0, groups * _BATCH, STRIP):
            store(shares, at, closeness(load(shares, at)))
        shared, mixed = np.dot(model.shared, patches), np.dot(model.by_group, shares)

        for j in range(count):
            at, pixel = j * STRIP, strips[first + j]
            scale = 1 / load(mixed, at)  # the first row sums the shares
            row = _BATCH + at
            for band in range(bands):
                total = load(mixed, row + rank * _BATCH)
                for k in range(rank):
                    total += load(mixed, row + k * _BATCH) * load(patches, k * _BATCH + at)
                store(values, band * area + pixel, load(shared, band * _BATCH + at) + total * scale)
                row += (rank + 1) * _BATCH
            for band in range(len(divergence)):
                # Each end of a link adds its own term of the shared slope, and half of its groups' slope.
                guide, here = load(shared, (bands + band) * _BATCH + at), band * area + pixel
                outflow = repeat(0.0)
                for side in range(4):
                    step, slope = steps[side * leading], repeat(0.0)
                    for k in range(leading):
                        difference = load(patches, (rank + side * leading + k) * _BATCH + at)
                        slope += load(mixed, row + (band * leading + k) * _BATCH) * difference
                    flow = load(links, side // 2 * area + pixel + min(step, 0)) * (
                        guide - 0.5 * scale * slope
                    )
                    store(divergence, here + step, load(divergence, here + step) - flow)
                    outflow += flow
                store(divergence, here, load(divergence, here) + outflow)
            row += bands * leading * _BATCH
            for band in range(len(variances)):
                store(variances, band * area + pixel, load(mixed, row + band * _BATCH) * scale)
