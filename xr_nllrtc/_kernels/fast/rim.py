"""Joining a fill to the ground around it: the misfit at the gap's rim is carried inward, but not across edges."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.jit import compiled

_SHORTEST_SKIP = 48  # shorter stretches of clear ground are swept along with the gap


@compiled
def gap_and_rim(gap: np.ndarray, fillable: np.ndarray, area: int, pitch: int) -> np.ndarray:
    """The gap's pixels and those that share an edge with them."""
    holes, inside = gap.view(np.uint8), fillable.view(np.uint8)[pitch:]
    up, left, here, right, down = holes, holes[pitch - 1 :], holes[pitch:], holes[pitch + 1 :], holes[2 * pitch :]
    marked = np.empty(area - 2 * pitch, np.uint8)
    for i in range(len(marked)):
        marked[i] = (up[i] | left[i] | here[i] | right[i] | down[i]) & inside[i]
    pixels, count = np.empty(area, np.uint32), np.uint64(0)
    for i in range(len(marked)):
        pixels[count] = i + pitch
        count += np.uint64(marked[i])
    return pixels[:count]


@compiled
def contrasts(components: np.ndarray, fillable: np.ndarray, area: int, pitch: int) -> np.ndarray:
    """Squared distance from each pixel to the next across, and to the next down; infinite off the ground."""
    squares = np.zeros((2, area), np.float32)
    inside = fillable.view(np.uint8)
    for axis, step in enumerate((1, pitch)):
        out, beyond = squares[axis], inside[step:]
        for plane in components:
            ahead = plane[step:]
            for i in range(area - step):
                out[i] += (ahead[i] - plane[i]) * (ahead[i] - plane[i])
        for i in range(area - step):
            out[i] = out[i] if inside[i] & beyond[i] else np.float32(np.inf)
        out[area - step :] = np.inf
    return squares


@compiled
def spread_misfit(
    values: np.ndarray, target: np.ndarray, gap: np.ndarray, pixels: np.ndarray, decay: np.ndarray, pitch: int, eps: float
) -> np.ndarray:
    """Add to `values` a mean of the rim's misfits, weighted by their decay along the way. Returns its weight."""
    first, last = pixels[0] // pitch * pitch, (pixels[-1] // pitch + 1) * pitch
    across, down = decay[0, first:last], decay[1, first:last]
    support = np.empty(len(pixels), np.float32)
    sources = np.zeros(last - first, np.float32)
    once, twice, total = np.empty_like(sources), np.empty_like(sources), np.empty_like(sources)
    rim = np.empty(len(pixels), np.uint32)
    count = 0
    for pixel in pixels:
        rim[count] = pixel
        count += not gap[pixel]
    for band in range(-1, len(values)):
        for pixel in rim[:count]:
            sources[pixel - first] = 1 if band < 0 else target[band, pixel] - values[band, pixel]
        _sum_across(sources, across, pitch, once)
        _sum_down(once, down, pitch, total)
        _sum_down(sources, down, pitch, once)
        _sum_across(once, across, pitch, twice)
        for i in range(len(pixels)):
            at = np.uint32(pixels[i] - first)
            if band < 0:
                support[i] = total[at] + twice[at]
            else:
                values[band, pixels[i]] += (total[at] + twice[at]) / (support[i] + np.float32(eps))
    return support


@compiled
def _sum_down(sources: np.ndarray, decay: np.ndarray, pitch: int, out: np.ndarray) -> None:
    carried = np.zeros(pitch, np.float32)
    for start in range(0, len(sources), pitch):
        source, fade, row = sources[start:], decay[start:], out[start:]
        for x in range(pitch):
            row[x] = carried[x] + source[x]
            carried[x] = row[x] * fade[x] + np.float32(1e-20)
    carried[:] = 0
    for start in range(len(sources) - pitch, -1, -pitch):
        source, fade, row = sources[start:], decay[start:], out[start:]
        for x in range(pitch):
            arriving = carried[x] * fade[x] + np.float32(1e-20)
            row[x] += arriving
            carried[x] = arriving + source[x]


@compiled
def _sum_across(sources: np.ndarray, decay: np.ndarray, pitch: int, out: np.ndarray) -> None:
    for start in range(0, len(sources), pitch):
        source, fade, row = sources[start:], decay[start:], out[start:]
        carried = np.float32(0)
        for x in range(pitch):
            row[x] = carried + source[x]
            carried = carried * fade[x] + (source[x] * fade[x] + np.float32(1e-20))
        carried = np.float32(0)
        for back in range(pitch):
            x = np.uint64(pitch - 1 - back)
            row[x] += carried * fade[x]
            carried = carried * fade[x] + (source[x] + np.float32(1e-20))


@compiled
def follow_slopes(
    values: np.ndarray,
    divergence: np.ndarray,
    target: np.ndarray,
    gap: np.ndarray,
    pixels: np.ndarray,
    links: np.ndarray,
    pitch: int,
    screen: float,
    sweeps: int,
) -> None:
    """Make `values` meet the rim and follow the predicted slopes, while staying near where they were.

    This is a screened Poisson equation, solved by Chebyshev-accelerated Jacobi sweeps.
    """
    area = links.shape[1]
    inverse, constant = np.zeros(area, np.float32), np.zeros(area, np.float32)
    runs, count = np.empty((len(pixels), 2), np.int64), 0
    for pixel in pixels:
        if gap[pixel]:
            inverse[pixel] = 1 / (links[0, pixel] + links[0, pixel - 1] + links[1, pixel] + links[1, pixel - pitch] + screen)
            if count == 0 or pixel > runs[count - 1, 1] + _SHORTEST_SKIP:
                runs[count, 0] = pixel
                count += 1
            runs[count - 1, 1] = pixel + 1
    radius = 4 / (4 + screen)
    now, before = np.zeros(area, np.float32), np.zeros(area, np.float32)
    for band in range(len(values)):
        for pixel in pixels:
            if gap[pixel]:
                now[pixel] = before[pixel] = values[band, pixel]
                constant[pixel] = (divergence[band, pixel] + np.float32(screen) * values[band, pixel]) * inverse[pixel]
            else:
                now[pixel] = before[pixel] = constant[pixel] = target[band, pixel]
        momentum = 1.0
        for sweep in range(sweeps):
            _sweep(now, before, constant, inverse, links, runs[:count], pitch, np.float32(momentum))
            now, before = before, now
            momentum = 1 / (1 - radius * radius * (0.5 if sweep == 0 else momentum / 4))
        # Chebyshev sweeps leave a chequerboard; half a plain one removes it.
        for pixel in pixels:
            before[pixel] = now[pixel]
        _sweep(now, before, constant, inverse, links, runs[:count], pitch, np.float32(0.6))
        for pixel in pixels:
            values[band, pixel] = before[pixel]


@compiled
def _sweep(
    now: np.ndarray,
    before: np.ndarray,
    constant: np.ndarray,
    inverse: np.ndarray,
    links: np.ndarray,
    runs: np.ndarray,
    pitch: int,
    momentum: float,
) -> None:
    across, down, one, row = links[0], links[1], np.uint64(1), np.uint64(pitch)
    for run in range(len(runs)):
        for at in range(np.uint64(runs[run, 0]), np.uint64(runs[run, 1])):
            pull = across[at] * now[at + one] + across[at - one] * now[at - one]
            pull += down[at] * now[at + row] + down[at - row] * now[at - row]
            before[at] += momentum * (pull * inverse[at] + constant[at] - before[at])
