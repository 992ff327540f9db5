"""How far a fill from a date's own ground is trusted, against the estimate from the other dates.

That follows from how much believed ground lies around, at three distances. It is worked out for pools, so it
varies smoothly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast import tuned
from xr_nllrtc._kernels.fast.judge.lattice import pool
from xr_nllrtc._kernels.fast.judge.network import Network, log_odds, probability
from xr_nllrtc._kernels.fast.judge.rounds import Rounds

KIND_OF_SERIES = [0, 1, 4, 5]
"""The signs of the series that trust may use: errors and bands. Its size would give the scene away."""

_WIDER = 3.0  # pools
_FAR_WEIGHT = 0.05  # of the far view's means, which stand in where nothing is seen nearby
_FAR_COVER = 0.5  # what believed surroundings count for, against a believed tile
_CLEAREST_ODDS = -10.0
_SCANT = 0.01


@dataclass(frozen=True)
class Support:
    """What lies around each pool. Arrays end in (time, pool row, pool column)."""

    signs: np.ndarray  # the inputs of the network of trust, which the signs of the series follow
    believed_share: np.ndarray  # of the ground nearby
    wide_share: np.ndarray  # and of the ground further around
    date_shares: np.ndarray  # (time,): the same, of the whole tile or else of its surroundings


def read_support(rounds: Rounds, near_weights: np.ndarray, far_weights: np.ndarray) -> Support:
    """Weights are those of the (time, place) observations: 0 for a suspect."""
    near, far = rounds.views.near, rounds.views.far
    planes = _planes(near.seen, near_weights, rounds.near_odds)
    pools = pool(planes.reshape(-1, planes.shape[2]), near.lattice)
    pools = pools.reshape(*planes.shape[:2], *pools.shape[1:])
    ground = pool(near.seen.max(0)[None], near.lattice)[0] + np.float32(1e-4)
    down, across = (_gaussian(length) for length in ground.shape)
    far_ground = far.seen.max(0).sum()
    far_sums = _planes(far.seen, far_weights, rounds.far_odds).sum(2)[..., None, None]
    far_means = far_sums / (far_ground + 1)
    wide = (down @ pools @ across) / (down @ ground @ across)
    seen, believed, odds = wide + _FAR_WEIGHT * far_means

    believed_share = pools[1] / ground
    places = planes[1].sum(1)[:, None, None] + far_sums[1]
    signs = np.broadcast_arrays(
        *(np.log(share + _SCANT) for share in (believed_share, wide[1], far_means[1], seen)),
        np.log(np.minimum(places, 1000) + 1),
        np.log((believed + 1e-4) / (seen + 1e-4) + _SCANT),
        np.log(rounds.plain_misses() + 1e-3)[:, None, None],
        odds / (believed + 1e-4),
        (pools[2] / ground + 0.1 * odds) / (believed_share + 0.1 * believed + 1e-4),
    )
    date_shares = np.maximum(
        planes[1].sum(1) / (near.seen.max(0).sum() + 1e-6), _FAR_COVER * far_means[1].ravel()
    )
    return Support(np.array(signs, np.float32), believed_share, wide[1], date_shares)


def trust_from(network: Network, support: Support, rounds: Rounds, caution: np.ndarray) -> np.ndarray:
    """(time, pool row, pool column), from 0 to 1. The more `caution` a date's suspects met, the higher."""
    signs, series_signs = support.signs.reshape(len(support.signs), -1), rounds.series_signs[KIND_OF_SERIES]
    odds = log_odds(network, signs, series_signs).reshape(support.believed_share.shape)
    odds += tuned.TRUST_IN_CAUTION * caution[:, None, None]
    scant, ample = tuned.AMPLE_SHARES  # amid believed ground, nothing beats a date's own fill
    least = np.clip((support.wide_share - scant) / (ample - scant), 0, 1)
    return np.clip(0.5 + tuned.TRUST_STRETCH * (probability(odds) - 0.5), least, 1)


def _planes(seen: np.ndarray, weights: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """What is seen; what is believed; and how clear that looks."""
    believed = seen * weights
    return np.stack([seen, believed, believed * np.maximum(odds, np.float32(_CLEAREST_ODDS))])


def _gaussian(length: int) -> np.ndarray:
    return np.exp(-0.5 * (np.subtract.outer(np.arange(length), np.arange(length)) / _WIDER) ** 2, dtype="f4")
