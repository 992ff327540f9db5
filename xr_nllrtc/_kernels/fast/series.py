"""The steps of the method, for all dates of one tile."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.fast.answer import Answer, leans, on_own_dates, on_wanted_dates
from xr_nllrtc._kernels.fast.date import Effort, fill_date
from xr_nllrtc._kernels.fast.judge import Belief, full_belief, judge
from xr_nllrtc._kernels.fast.rough import fill_roughly, rough_dates
from xr_nllrtc._kernels.fast.smoothing import fit_smoother
from xr_nllrtc._kernels.fast.standardise import keep_in_range, standardise
from xr_nllrtc._kernels.fast.tile import Tile, hide
from xr_nllrtc._kernels.interface import Wanted


def fill_tile(tile: Tile, wanted: Wanted | None, missed_clouds: str) -> Answer | None:
    """A tile's estimates, or None if nothing is asked of it."""
    # A neighbouring tile may replace what this one believes, and then needs its share of those pixels.
    replacing = wanted is not None or missed_clouds == "replace"
    shown = np.arange(len(tile.times)) if replacing else np.flatnonzero(tile.is_damaged())
    if not len(shown):
        return None

    # 1. Judge the observations. Only the tile's copy of the suspect ones is hidden.
    belief = full_belief(tile) if missed_clouds == "trust" else judge(tile, replacing)
    shares = tile.clear_shares()
    for date, pixels in belief.suspects.items():
        hide(tile, date, pixels)

    # 2. Fill each date from its own believed ground.
    standardise(tile)
    grounded = fill_dates(tile, belief, wanted)

    # 3. Lean on the other dates, where little ground is believed or none is in reach.
    needed = wanted is not None or leans(tile, belief, grounded)[shown].any()
    smoother = fit_smoother(tile, belief, grounded * belief.worth[:, None], shares) if needed else None
    suspects = belief.suspects if replacing else {}
    if wanted is None:
        return on_own_dates(tile, belief, smoother, grounded, shown, suspects)
    assert smoother is not None
    return on_wanted_dates(tile, belief, smoother, grounded, wanted, suspects)


def fill_dates(tile: Tile, belief: Belief, wanted: Wanted | None) -> np.ndarray:
    """Fill the clearest dates first, so that the cloudier ones find their references whole.

    Returns how far each date and band has clear ground of its own in reach, from 0 to 1.
    """
    grounded, trust = (tile.counts > 0).astype(np.float64), belief.trust.mean((1, 2))
    filled = ~tile.is_damaged()
    rough = rough_dates(tile, np.flatnonzero(~filled), wanted)
    damaged = np.flatnonzero(~filled & tile.seen & (trust > 0))
    effort = Effort.shared_by(len(damaged))
    for date in damaged[np.argsort(-tile.counts[damaged].sum(1) * trust[damaged], kind="stable")]:
        if rough[date]:
            fill_roughly(tile, date, filled)
        else:
            fill_date(tile, date, belief, filled, grounded[date], effort)
        keep_in_range(tile, date)
        filled[date] = True
    return grounded
