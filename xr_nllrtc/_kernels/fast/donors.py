"""Choosing the whole patches that a date's damaged patches are completed from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast.settings import S
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.jit import compiled

_FEWEST_FAR = 8
_COARSENESS = 4  # distances are measured between squares of this side


@dataclass(frozen=True)
class Donors:
    """Observed pixels of one date: those in the window first, then the far samples."""

    pixels: np.ndarray
    near: int
    trust: float  # 1, but less if they are few and all far, or where the coarse level's reach ends


def choose_donors(tile: Tile, known: np.ndarray, gap: np.ndarray, gap_size: int) -> Donors:
    """Sample the known pixels, most densely beside the gap."""
    distance = distance_to(gap, tile.rows, tile.pitch)
    appeal = (1 + distance / np.float32(S.rim_scale)) ** np.float32(-S.rim_pow)
    wanted = min(S.donors, S.donors / 4 + S.donors_per_gap * gap_size)
    near = _sample(known, appeal, tile.rows, tile.pitch, wanted)
    far = np.flatnonzero(known[tile.area :])
    wanted_far = int(wanted * S.far_donors / S.donors + max(wanted - len(near), 0) / 2)
    if len(far) > wanted_far:
        far = far[np.arange(wanted_far) * len(far) // wanted_far]
    pixels = np.concatenate([near, (far + tile.area).astype(np.uint32)])
    if len(near):
        return Donors(pixels, len(near), 1.0)
    return Donors(pixels, 0, float(tile.presence[far].max()) * min(len(far) / _FEWEST_FAR, 1))


def depth_in_gap(tile: Tile, known: np.ndarray) -> np.ndarray:
    """Each pixel's rough distance to the window's known ground."""
    squares = distance_to(known, tile.rows, tile.pitch)
    return squares.repeat(_COARSENESS, 0)[: tile.rows].repeat(_COARSENESS, 1)[:, : tile.pitch].ravel()


@compiled
def distance_to(marked: np.ndarray, rows: int, pitch: int) -> np.ndarray:
    """Rough distance to the nearest marked pixel, for each small square of a plane."""
    height, width = (rows - 1) // _COARSENESS + 1, (pitch - 1) // _COARSENESS + 1
    distance = np.full((height, width), np.float32(1e4))
    for y in range(rows):
        row, squares = marked[y * pitch : (y + 1) * pitch], distance[y // _COARSENESS]
        for x in range(pitch):
            if row[x]:
                squares[x // _COARSENESS] = 0
    step = np.float32(_COARSENESS * 0.8)  # a city-block path overstates the diagonal
    for y in range(height):
        for x in range(1, width):
            distance[y, x] = min(distance[y, x], distance[y, x - 1] + step)
        for x in range(width - 2, -1, -1):
            distance[y, x] = min(distance[y, x], distance[y, x + 1] + step)
    for y in range(1, height):
        for x in range(width):
            distance[y, x] = min(distance[y, x], distance[y - 1, x] + step)
    for y in range(height - 2, -1, -1):
        for x in range(width):
            distance[y, x] = min(distance[y, x], distance[y + 1, x] + step)
    return distance


@compiled
def _sample(known: np.ndarray, appeal: np.ndarray, rows: int, pitch: int, wanted: float) -> np.ndarray:
    """About `wanted` known pixels, evenly scattered at a density that follows `appeal`."""
    chances = np.empty(rows * pitch, np.float32)
    across = np.empty(pitch, np.float32)
    for y in range(rows):
        if y % _COARSENESS == 0:
            for x in range(pitch):
                across[x] = appeal[y // _COARSENESS, x // _COARSENESS]
        row, out = known[y * pitch : (y + 1) * pitch], chances[y * pitch : (y + 1) * pitch]
        for x in range(pitch):
            out[x] = across[x] * np.float32(row[x])
    gain = np.float32(1)
    for _ in range(3):  # a pixel can be taken only once, so the gain is found by iteration
        expected = np.float32(1e-3)
        for pixel in range(len(chances)):
            expected += min(chances[pixel] * gain, np.float32(1))
        gain *= np.float32(wanted) / expected
    chosen, count = np.empty(rows * pitch + 1, np.uint32), np.uint64(0)
    for x in range(pitch):
        across[x] = x * 0.5698402910 % 1
    for y in range(rows):
        shift, out = np.float32(y * 0.7548776662 % 1), chances[y * pitch : (y + 1) * pitch]
        for x in range(pitch):
            lot = across[x] + shift
            out[x] = out[x] * gain - (lot - np.float32(lot >= 1))
    for pixel in range(len(chances)):
        chosen[count] = pixel
        count += np.uint64(chances[pixel] > 0)
    return chosen[:count]
