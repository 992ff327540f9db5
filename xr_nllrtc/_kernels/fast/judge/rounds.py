"""Judging in rounds: the far view, and then the near view twice.

Each round forecasts again without what the last one doubted, and sees that doubt around each place.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from xr_nllrtc._kernels.fast import tuned
from xr_nllrtc._kernels.fast.judge.forecast import first_doubts, forecast
from xr_nllrtc._kernels.fast.judge.lattice import blur, blurring_room
from xr_nllrtc._kernels.fast.judge.network import Network, log_odds, probability
from xr_nllrtc._kernels.fast.judge.signs import PLACE_SIGNS, hazy_rims, read_signs
from xr_nllrtc._kernels.fast.judge.views import View, Views

ROUNDS = ("far", "near", "again")
_UNSEEN = -20.0  # the log odds where nothing is observed


def _not_yet() -> np.ndarray:
    return np.empty(0, np.float32)


@dataclass
class Rounds:
    """The judging of one tile, round by round. Odds are the (time, place) log odds of cloud or shadow."""

    views: Views
    far_odds: np.ndarray = field(default_factory=_not_yet)
    near_odds: np.ndarray = field(default_factory=_not_yet)
    hazy_rims: np.ndarray = field(default_factory=_not_yet)
    series_signs: np.ndarray = field(default_factory=_not_yet)  # from the last round

    @property
    def view(self) -> View:
        """The one that the next round judges."""
        return self.views.near if self.far_odds.size else self.views.far

    def judge(self, network: Network) -> None:
        """Hold the next round."""
        odds = np.full(self.view.seen.shape, _UNSEEN, np.float32)
        self.hazy_rims = np.zeros_like(odds)
        for date, place_signs, common_signs in self.signs():
            odds[date] = log_odds(network, place_signs, common_signs)
            if self.near_odds.size:  # the last round
                self.hazy_rims[date] = hazy_rims(place_signs)
        if len(self.views.bands) == 1:
            odds -= tuned.ONE_BAND_CAUTION
        if self.far_odds.size:
            self.near_odds = odds
        else:
            self.far_odds = odds

    def signs(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For the next round: each date that shows anything, its places' signs, and those common to them."""
        view, shares = self.view, self.view.shares
        if not shares.any():
            return
        doubts = probability(self.near_odds) if self.near_odds.size else first_doubts(view)
        expected = forecast(view, doubts, self.views.walks)
        ground = np.repeat(view.seen.max(0)[None], 2, axis=0)
        blur(ground[0], np.ones_like(ground[0]), view.lattice.pitch, blurring_room(view.lattice), ground[1])

        bands = len(self.views.bands)
        sizes = [*(expected.usual_errors + 0.002), min(shares.sum(), 16), min(ground[0].sum(), 1000) + 1]
        self.series_signs = np.array([*np.log(sizes), bands == 1, bands <= 2], np.float32)
        far_signs, signs = self._far_signs(), np.empty((PLACE_SIGNS, view.seen.shape[1]), np.float32)
        for date in np.flatnonzero(shares).tolist():
            date_signs = read_signs(
                view.values, view.seen, doubts, ground, expected, view.lattice, date, signs
            )
            yield date, signs, np.concatenate([date_signs, self.series_signs, far_signs[date]])

    def plain_misses(self) -> np.ndarray:
        """(time,): the share of each date's observations that the rounds found to be plainly cloud."""
        pairs = (self.views.near.seen, self.near_odds), (self.views.far.seen, self.far_odds)
        missed = np.sum([(seen * (odds > tuned.PLAIN_ODDS)).sum(1) for seen, odds in pairs], axis=0)
        return missed / (self.views.near.seen.sum(1) + self.views.far.seen.sum(1) + np.float32(1))

    def _far_signs(self) -> np.ndarray:
        """(time, sign): how much of the surroundings is seen, and how much of that is doubted."""
        far = self.views.far
        if not self.far_odds.size:
            return np.empty((len(far.seen), 0), np.float32)
        doubted = np.einsum("ij,ij->i", probability(self.far_odds), far.seen) / (far.seen.sum(1) + 1)
        return np.stack([far.shares, doubted], axis=1)
