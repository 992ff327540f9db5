"""Patches as columns: a pixel's components, then how its eight neighbours differ in the leading ones."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.jit import compiled

NEIGHBOURS = 8


@compiled(inline="always")
def neighbour_steps(pitch: int) -> tuple[int, ...]:
    """The four that share an edge come first."""
    return (1, -1, pitch, -pitch, pitch + 1, pitch - 1, 1 - pitch, -1 - pitch)


@compiled
def gather_patches(
    components: np.ndarray, pixels: np.ndarray, near: int, pitch: int, patch_rank: int, out: np.ndarray
) -> None:
    """Write patches in the first rows and columns of `out`. Those after the first `near` are flat."""
    rank = len(components)
    steps = neighbour_steps(pitch)
    for component in range(rank):
        plane, centres = components[component], out[component]
        for i in range(len(pixels)):
            centres[i] = plane[pixels[i]]
        if component >= patch_rank:
            continue
        for neighbour in range(NEIGHBOURS):
            row, step = out[rank + neighbour * patch_rank + component], np.uint32(steps[neighbour])
            for i in range(near):
                row[i] = plane[np.uint32(pixels[i] + step)] - centres[i]
            row[near : len(pixels)] = 0


@compiled
def pair_up(known: np.ndarray, pixels: np.ndarray, pitch: int) -> np.ndarray:
    """A known neighbour for each pixel, across and down by turns; or else the pixel itself."""
    partners = pixels.copy()
    for i, pixel in enumerate(pixels):
        first, second = (1, pitch) if i % 2 else (pitch, 1)
        if known[pixel + first]:
            partners[i] = pixel + first
        elif known[pixel + second]:
            partners[i] = pixel + second
    return partners
