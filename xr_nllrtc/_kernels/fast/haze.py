"""Finding the thin edge of a cloud that its mask missed. Left in, it would tint the whole fill."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.fast.completion import regress
from xr_nllrtc._kernels.fast.donors import at_pixels, by_pixel
from xr_nllrtc._kernels.fast.evidence import Evidence
from xr_nllrtc._kernels.fast.rim import widen
from xr_nllrtc._kernels.fast.subspace import Subspace
from xr_nllrtc._kernels.fast.tile import Tile

# Pixels from the gap: the rim, the ground that is taken as clean, and the widest haze.
_RIM, _OUTER, _WIDEST = 3.0, 10.0, 24.0
# Glow is the misfit in standard deviations, averaged over the bands.
_BRIGHT_GLOW, _FAINT_GLOW = 1.5, 0.4
_BRIGHT_SHARE = 0.5
_FADING = 1.3
_SAMPLES = 700
_RIDGE = 0.003
_FEWEST = 20


def find_haze(
    tile: Tile,
    target: np.ndarray,
    subspace: Subspace,
    known: np.ndarray,
    distance: np.ndarray,
    evidence: Evidence,
) -> np.ndarray | None:
    """Known pixels to distrust, if much of the rim is too bright in every band and that fades outwards."""
    some, rank = slice(0, evidence.donors.near, evidence.donors.near // _SAMPLES + 1), len(subspace.planes)
    depth = at_pixels(distance, evidence.donors.pixels[some])
    on_rim, outer = depth < _RIM, depth > _OUTER
    between = ~(on_rim | outer)
    if len(target) < 2 or min(np.count_nonzero(part) for part in (on_rim, between, outer)) < _FEWEST:
        return None
    columns, weights = np.ascontiguousarray(evidence.columns[:, some]), evidence.weights[some] * outer
    coefficients, intercept = regress(
        columns, weights, np.full(rank, _RIDGE * (float(weights.sum()) + 100)), subspace.prior
    )
    misfits = columns[rank:] - coefficients @ columns[:rank] - intercept[:, None]
    scales = 1.25 * (np.abs(misfits) @ weights)[:, None] / weights.sum() + np.float32(1e-6)
    glow = (misfits / scales).mean(0)
    if np.count_nonzero(on_rim & (glow > _BRIGHT_GLOW)) < _BRIGHT_SHARE * np.count_nonzero(on_rim):
        return None
    rim_glow, next_glow = np.median(glow[on_rim]), np.median(glow[between])
    if rim_glow < _FADING * next_glow or np.median(misfits[:, on_rim], axis=1).min() < 0:
        return None

    misfits = target[:, : tile.area] - coefficients @ subspace.planes[:, : tile.area] - intercept[:, None]
    ground = known[: tile.area]
    bright = widen(
        widen(ground & ((misfits / scales).mean(0) > _FAINT_GLOW), ground, tile.pitch), ground, tile.pitch
    )
    for reach in (_WIDEST, _OUTER):
        hazy = bright & by_pixel(distance < reach)
        if np.count_nonzero(ground ^ hazy) > np.count_nonzero(ground) / 8:
            return hazy
    return None
