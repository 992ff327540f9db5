"""From the odds of cloud to what a fill needs: weights, suspects and trust."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast import tuned
from xr_nllrtc._kernels.fast.judge import network
from xr_nllrtc._kernels.fast.judge.lattice import MARGIN, Lattice, blur, blurring_room, lattice_of, spread_out
from xr_nllrtc._kernels.fast.judge.rounds import ROUNDS, Rounds
from xr_nllrtc._kernels.fast.judge.trust import read_support, trust_from
from xr_nllrtc._kernels.fast.judge.views import View, read_views
from xr_nllrtc._kernels.fast.tile import FRAME, PLACE, Tile
from xr_nllrtc._kernels.jit import compiled


@dataclass(frozen=True)
class Belief:
    """What is believed of a tile's observations."""

    lattice: Lattice  # of the near view
    places: np.ndarray  # (pixel,): each pixel's place. Those of the far view follow those of the near
    weights: np.ndarray  # (time, place): how much an observation counts, from 0 to 1
    suspects: dict[int, np.ndarray]  # planes of the pixels that count for nothing, for the dates with any
    trust: np.ndarray  # (time, pool row, pool column): in a date's own fill, from 0 to 1
    worth: np.ndarray  # (time,): of a filled date to the estimates in time, from 0 to 1
    local_worth: np.ndarray  # (time, pool row, pool column): against the rest of its date
    area: int  # of the tile

    def at(self, date: int, pixels: np.ndarray) -> np.ndarray:
        """The weights of some pixels."""
        return self.weights[date].take(self.places.take(pixels))

    def trust_plane(self, date: int) -> np.ndarray:
        """A date's trust, by pixel of the framed square."""
        by_place = np.minimum(spread_out(self.trust[date : date + 1], self.lattice)[0], 1)
        return by_place.take(self.places[: self.area])


def full_belief(tile: Tile) -> Belief:
    """The mask is taken as exact."""
    lattice, places, dates = lattice_of(*tile.place_shares.shape[1:]), _places(tile), len(tile.times)
    pools = np.ones((dates, len(lattice.pool_down), len(lattice.spread_across)), np.float32)
    weights = np.broadcast_to(np.ones(places.max() + 1, np.float32), (dates, places.max() + 1))
    return Belief(lattice, places, weights, {}, pools, np.ones(dates), pools, tile.area)


def judge(tile: Tile, replacing: bool) -> Belief:
    """Look for the cloud, haze and shadow that the mask missed."""
    if (views := read_views(tile)) is None:
        return full_belief(tile)
    networks, rounds, lattice = network.trained_networks(), Rounds(views), views.near.lattice
    for name in ROUNDS:
        rounds.judge(networks[name])
    caution = _caution(rounds.plain_misses(), replacing)
    near_caution = np.minimum(caution, _caution_on_fair_dates(rounds)) if replacing else caution
    near_odds = rounds.near_odds + tuned.HAZY_RIM_ODDS * rounds.hazy_rims
    near, far = _weigh(views.near, near_odds, near_caution), _weigh(views.far, rounds.far_odds, caution)
    support = read_support(rounds, near, far)
    trust = trust_from(networks["trust"], support, rounds, caution)
    # The judge does not see a place that lacks one of its bands, which is no reason to doubt the others.
    observed = tile.place_shares.sum((1, 2))
    unjudged = np.clip(1 - views.near.seen.sum(1) / (observed + 1e-9), 0, 1).round(3) * (observed > 0)
    trust += (1 - trust) * unjudged[:, None, None]
    shares = np.maximum(support.date_shares, unjudged * tile.clear_shares())

    # Ground that is too poor to fill from is too poor to keep.
    poor = np.flatnonzero(trust.min((1, 2)) < tuned.LEAST_TRUST)
    if len(poor):
        near[poor] *= spread_out(trust[poor], lattice) >= tuned.LEAST_TRUST
    places, weights = _places(tile), np.concatenate([near, far], axis=1)
    suspects = _suspect_pixels(tile, places, weights, np.concatenate([near_odds, rounds.far_odds], 1))

    worth = (shares**tuned.SHARE_POWER + 1e-3) * (1 - tuned.DOUBT_DISCOUNT * (1 - trust.mean((1, 2))))
    local = (support.believed_share + 0.2) ** tuned.LOCAL_POWER * (trust + 0.05)
    local /= local.mean((1, 2), keepdims=True)
    return Belief(lattice, places, weights, suspects, trust, worth, local, tile.area)


def _caution(missed: np.ndarray, replacing: bool) -> np.ndarray:
    """What a suspicion has to overcome on each date: more, unless the mask has plainly missed some cloud.

    When `replacing`, a cloud that escapes spoils the image, so the misses of other dates count too.
    """
    shares = missed + replacing * missed.mean()
    return tuned.CAUTION / (1 + (shares / tuned.FAULTY_SHARE) ** 2)


def _caution_on_fair_dates(rounds: Rounds) -> np.ndarray:
    """The networks expect no cloud on a fair date, so there it is enough to stand out from the rest."""
    seen = rounds.views.near.seen
    usual_odds = np.einsum("ij,ij->i", rounds.near_odds, seen) / (seen.sum(1) + np.float32(1e-6))
    return np.maximum(usual_odds + tuned.STANDING_OUT - tuned.SURE_ODDS, tuned.LEAST_CAUTION)


def _weigh(view: View, odds: np.ndarray, caution: np.ndarray) -> np.ndarray:
    """The (time, place) weights of a view's observations, which are 0 for suspects."""
    weights = network.probability(np.float32(tuned.HALVING_ODDS) - odds)
    sure, likely = tuned.SURE_ODDS + caution, tuned.LIKELY_ODDS + np.minimum(caution, tuned.SKIRT * caution)
    _zero_suspects(weights, odds, view.seen, view.lattice, sure.astype(np.float32), likely.astype(np.float32))
    return weights


@compiled
def _zero_suspects(
    weights: np.ndarray,
    odds: np.ndarray,
    seen: np.ndarray,
    lattice: Lattice,
    sure: np.ndarray,
    likely: np.ndarray,
) -> None:
    """A cloud fades out, so a place that is only likely cloud is suspect too if it lies beside a sure one."""
    spare, beside, zero = blurring_room(lattice), np.empty_like(seen[0]), np.float32(0)
    for date in range(len(odds)):
        weight, doubt, alone, nearby = weights[date], odds[date], sure[date], likely[date]
        for i in range(len(doubt)):
            beside[i] = doubt[i] > alone
        blur(beside, seen[date], lattice.pitch, spare, beside)
        for i in range(len(doubt)):
            weight[i] = zero if (beside[i] > 0) & (doubt[i] > nearby) else weight[i]


def _places(tile: Tile) -> np.ndarray:
    """`Belief.places`. The frame takes the nearest place."""
    (rows, columns), far_columns = tile.place_shares.shape[1:], tile.far.shape[1]
    down = np.clip((np.arange(tile.rows) - FRAME) // PLACE, 0, rows - 1)
    across = np.clip((np.arange(tile.pitch) - FRAME) // PLACE, 0, columns - 1)
    places = np.zeros(tile.values.shape[2], np.uint32)
    places[: tile.area] = (down[:, None] * (columns + MARGIN) + across).ravel()
    far = rows * (columns + MARGIN) + tile.far_samples + tile.far_samples // max(far_columns, 1) * MARGIN
    places[tile.area : tile.area + len(far)] = far
    return places


def _suspect_pixels(
    tile: Tile, places: np.ndarray, weights: np.ndarray, odds: np.ndarray
) -> dict[int, np.ndarray]:
    """A pixel keeps its least doubted observation, since a fill needs at least one."""
    suspect = weights == 0
    planes = {int(date): suspect[date].take(places) for date in np.flatnonzero(suspect.any(1))}
    best = tile.clear.max(0)
    lost = best > 0
    for date, clear in enumerate(tile.clear):
        lost &= (clear < best) | planes.get(date, False)
    if len(pixels := np.flatnonzero(lost)):
        kept = np.where(tile.clear[:, pixels] < best[pixels], np.inf, odds[:, places[pixels]]).argmin(0)
        for date in np.unique(kept).tolist():
            planes[date][pixels[kept == date]] = False
    return planes
