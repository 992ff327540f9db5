"""Choosing the whole patches that a date's damaged patches are completed from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast import tuned
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.jit import compiled

_FEWEST_FAR = 8
_SQUARE = 4  # distances are measured between squares of this side


@dataclass(frozen=True)
class Donors:
    """Observed pixels of one date: the near ones first, then the far samples."""

    pixels: np.ndarray
    near: int
    trust: float  # 1, but less if they are few and all far, or where the coarse level's reach ends


def choose_donors(tile: Tile, known: np.ndarray, distance: np.ndarray, wanted: float) -> Donors:
    """Sample the known pixels, most densely beside the gap. `distance` is from `distance_to` the gap."""
    appeal = 1 / (1 + distance)
    near = _sample(known, appeal * np.sqrt(appeal), tile.pitch, wanted)
    far = spaced(
        np.flatnonzero(known[tile.area :]), int(wanted * tuned.FAR_SHARE + max(wanted - len(near), 0) / 2)
    )
    pixels = np.concatenate([near, (far + tile.area).astype(np.uint32)])
    if len(near):
        return Donors(pixels, len(near), 1.0)
    return Donors(
        pixels, 0, float(tile.far.presence[tile.far_samples[far]].max()) * min(len(far) / _FEWEST_FAR, 1)
    )


def spaced(pixels: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the pixels, evenly spaced."""
    return pixels if len(pixels) <= most else pixels[np.arange(most) * len(pixels) // most]


def distance_to(marked: np.ndarray, tile: Tile) -> np.ndarray:
    """Rough distance to the nearest marked pixel, as (row, small square of columns)."""
    return _chamfer(marked[: tile.area].view(np.uint32).reshape(tile.rows, -1))


def by_pixel(distance: np.ndarray) -> np.ndarray:
    """Distances as a flat plane."""
    return distance.repeat(_SQUARE)


def at_pixels(distance: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Distances of some pixels that are not far samples."""
    return distance.take(pixels // _SQUARE)


@compiled
def _chamfer(marked: np.ndarray) -> np.ndarray:
    rows, width = marked.shape
    distance = np.empty((rows, width), np.float32)
    down, across = np.float32(0.8), np.float32(0.8 * _SQUARE)  # a city-block path overstates the diagonal
    for y in range(rows):
        for x in range(width):
            distance[y, x] = 0 if marked[y, x] else (distance[y - 1, x] + down if y else np.float32(1e4))
    for y in range(rows - 2, -1, -1):
        for x in range(width):
            distance[y, x] = min(distance[y, x], distance[y + 1, x] + down)
    for x in range(1, width):
        for y in range(rows):
            distance[y, x] = min(distance[y, x], distance[y, x - 1] + across)
    for x in range(width - 2, -1, -1):
        for y in range(rows):
            distance[y, x] = min(distance[y, x], distance[y, x + 1] + across)
    return distance


@compiled
def _sample(known: np.ndarray, appeal: np.ndarray, pitch: int, wanted: float) -> np.ndarray:
    """About `wanted` known pixels, evenly scattered at a density that follows `appeal`."""
    rows, width = appeal.shape
    counts = np.empty((rows, width), np.float32)
    flags = known.view(np.uint8)
    for y in range(rows):
        for x in range(width):
            at = np.uint64(y * pitch + x * _SQUARE)
            counts[y, x] = (
                flags[at] + flags[at + np.uint64(1)] + flags[at + np.uint64(2)] + flags[at + np.uint64(3)]
            )
    gain = np.float32(1)
    for _ in range(4):  # a pixel can be taken only once, so the gain is found by iteration
        expected = np.float32(1e-3)
        for y in range(rows):
            for x in range(width):
                expected += counts[y, x] * min(appeal[y, x] * gain, np.float32(1))
        gain *= np.float32(wanted) / expected
    chosen, count = np.empty(rows * pitch + 1, np.uint32), np.uint64(0)
    for y in range(rows):
        for x in range(width):
            if counts[y, x]:
                chance = np.int64(min(appeal[y, x] * gain, np.float32(1)) * 2.0**32)
                for column in range(x * _SQUARE, (x + 1) * _SQUARE):
                    # An additive recurrence in two irrationals spreads its picks evenly.
                    lot = (y * 3242174889 + column * 2447445414) & 0xFFFFFFFF
                    chosen[count] = pixel = np.uint32(y * pitch + column)
                    count += np.uint64(flags[pixel] & (lot < chance))
    return chosen[:count]
