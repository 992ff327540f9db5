"""Joining a fill to its surroundings: the misfit at the gap's rim is carried inward, but not across edges."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.fast import tuned
from xr_nllrtc._kernels.fast.strips import STRIP, load, repeat, store
from xr_nllrtc._kernels.jit import compiled

_FLOOR = np.float32(1e-20)  # keeps decaying sums clear of the slow subnormal numbers


def with_neighbours(marked: np.ndarray, fillable: np.ndarray, pitch: int) -> np.ndarray:
    """The marked pixels, and the fillable ones that share an edge with them."""
    wider = marked.copy()
    for step in (1, pitch):
        wider[step:] |= marked[:-step]
        wider[:-step] |= marked[step:]
    return np.logical_and(wider, fillable, out=wider)


@compiled
def weigh_links(
    components: np.ndarray, ground: np.ndarray, strips: np.ndarray, pitch: int
) -> tuple[np.ndarray, np.ndarray]:
    """How firmly each pixel is tied to the next across and the next down, and how much misfit passes.

    Both fall with the contrast that the references show there, and are 0 where `ground` is.
    """
    area, size = len(ground), components.shape[1]
    links, decay = np.zeros((2, area), np.float32), np.zeros((2, area), np.float32)
    for axis in range(2):
        step = pitch if axis else 1
        for at in strips:
            contrast = repeat(0.0)
            for here in range(at, min(len(components), tuned.KEY_RANK) * size, size):
                difference = load(components, here + step) - load(components, here)
                contrast += difference * difference
            both = load(ground, at) * load(ground, at + step)
            store(links, axis * area + at, both / (1 + contrast * tuned.EDGE_CONTRAST**-2))
            store(decay, axis * area + at, both / (1 + 1 / tuned.RIM_REACH + contrast * tuned.EDGE_LOSS))
    return links, decay


@compiled
def spread_misfit(
    values: np.ndarray,
    variances: np.ndarray,
    target: np.ndarray,
    rim: np.ndarray,
    beliefs: np.ndarray,
    strips: np.ndarray,
    decay: np.ndarray,
    pitch: int,
) -> None:
    """Add to `values` a mean of the rim's misfits, each weighted by its belief and its decay on the way.

    Paths go across and then down, or down and then across. The more weight reaches a pixel, the lower its
    variance. The rim in `target` moves towards `values` as far as it is doubted, so that the fill need not
    meet it.
    """
    bands, area = values.shape
    sources, support = np.zeros(area, np.float32), np.zeros(area, np.float32)
    across_first, down_first = np.zeros(area, np.float32), np.zeros(area, np.float32)
    halfway, spare = np.zeros(area, np.float32), np.zeros(area, np.float32)
    for band in range(-1, bands):
        for i, pixel in enumerate(rim):
            sources[pixel] = beliefs[i] * (1 if band < 0 else target[band, pixel] - values[band, pixel])
        _sum_across(sources, decay[0], strips, spare, halfway)
        _sum_down(halfway, decay[1], strips, pitch, spare, across_first)
        _sum_down(sources, decay[1], strips, pitch, spare, halfway)
        _sum_across(halfway, decay[0], strips, spare, down_first)
        for at in strips:
            total = load(across_first, at) + load(down_first, at)
            if band < 0:
                store(support, at, total)
            else:
                store(
                    values,
                    band * area + at,
                    load(values, band * area + at) + total / (load(support, at) + tuned.NO_MISFIT_WEIGHT),
                )
    for band in range(bands):
        for i, pixel in enumerate(rim):
            target[band, pixel] += (1 - beliefs[i]) * (values[band, pixel] - target[band, pixel])
    for band in range(len(variances)):
        for at in strips:
            left = tuned.RIM_VARIANCE_FLOOR + (1 - tuned.RIM_VARIANCE_FLOOR) / (
                1 + load(support, at) / tuned.HALVING_SUPPORT
            )
            store(variances, band * area + at, load(variances, band * area + at) * left)


@compiled
def _sum_down(
    sources: np.ndarray, decay: np.ndarray, strips: np.ndarray, pitch: int, spare: np.ndarray, out: np.ndarray
) -> None:
    for at in strips:
        store(out, at, load(sources, at) + (load(out, at - pitch) * load(decay, at - pitch) + _FLOOR))
    for i in range(len(strips) - 1, -1, -1):
        at = strips[i]
        arriving = load(spare, at + pitch) * load(decay, at) + _FLOOR
        store(spare, at, arriving + load(sources, at))
        store(out, at, load(out, at) + arriving)


@compiled
def _sum_across(
    sources: np.ndarray, decay: np.ndarray, strips: np.ndarray, spare: np.ndarray, out: np.ndarray
) -> None:
    """Both directions share a loop, since each alone would wait on its own last step."""
    forward = backward = np.float32(0)
    for i in range(len(strips)):
        j = len(strips) - 1 - i
        if strips[i] != strips[i - 1] + STRIP:
            forward = np.float32(0)
        if i == 0 or strips[j + 1] != strips[j] + STRIP:
            backward = np.float32(0)
        for lane in range(STRIP):
            ahead, behind = np.uint64(strips[i] + lane), np.uint64(strips[j] + STRIP - 1 - lane)
            out[ahead] = forward + sources[ahead]
            forward = forward * decay[ahead] + (sources[ahead] * decay[ahead] + _FLOOR)
            spare[behind] = backward * decay[behind]
            backward = backward * decay[behind] + (sources[behind] + _FLOOR)
    for at in strips:
        store(out, at, load(out, at) + load(spare, at))
