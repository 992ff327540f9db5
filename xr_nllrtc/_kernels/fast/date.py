"""The steps of the method, for one date of one tile."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xr_nllrtc._kernels.fast import rim, tuned
from xr_nllrtc._kernels.fast.bands import BandSet, band_sets, use_observed_bands
from xr_nllrtc._kernels.fast.donors import by_pixel, choose_donors, distance_to
from xr_nllrtc._kernels.fast.groups import form_groups
from xr_nllrtc._kernels.fast.judge import Belief
from xr_nllrtc._kernels.fast.model import Model, fit_model, gather_evidence
from xr_nllrtc._kernels.fast.poisson import follow_slopes
from xr_nllrtc._kernels.fast.predict import predict
from xr_nllrtc._kernels.fast.references import choose_references
from xr_nllrtc._kernels.fast.strips import strips_of
from xr_nllrtc._kernels.fast.subspace import truncate
from xr_nllrtc._kernels.fast.tile import Tile


@dataclass(frozen=True)
class Effort:
    """The most donors, groups and references that a date may use."""

    donors: float
    groups: int
    references: int

    @classmethod
    def shared_by(cls, dates: int) -> Effort:
        """Each doubling of groups gains about 0.1 dB: worth having on a few dates, too dear on a hundred."""
        share = max(dates, 1) ** -tuned.GROUP_DECLINE
        return cls(
            donors=max(tuned.MOST_DONORS * share**0.4, tuned.FEWEST_DONORS),
            groups=max(int(tuned.MOST_GROUPS * share), tuned.FEWEST_GROUPS),
            references=tuned.MOST_REFERENCES if dates <= tuned.LONG_SERIES else tuned.LONG_SERIES_REFERENCES,
        )

    def for_gap(self, pixels: int) -> Effort:
        """A small gap needs less."""
        donors = min(self.donors, tuned.FEWEST_DONORS / 3 + 2 * pixels)
        return replace(self, donors=donors, groups=min(self.groups, 2 + pixels // tuned.GAP_PER_GROUP))

    def groups_for(self, donors: int) -> int:
        """Few donors cannot tell many groups apart."""
        return min(self.groups, 2 + donors // tuned.DONORS_PER_GROUP)


def fill_date(
    tile: Tile, date: int, belief: Belief, filled: np.ndarray, grounded: np.ndarray, effort: Effort
) -> None:
    """Fill a date's gaps in place, and lower each band's `grounded` if clear ground is barely in reach."""
    for band_set in band_sets(tile.gaps[date], tile.counts[date]):
        grounded[band_set.bands[: band_set.wanted]] = _fill_bands(
            tile, date, belief, band_set, filled, effort
        )


def _fill_bands(
    tile: Tile, date: int, belief: Belief, band_set: BandSet, filled: np.ndarray, effort: Effort
) -> float:
    bands, known = band_set.bands, band_set.known
    gap = ~known[: tile.area] & tile.fillable
    damaged = gap.nonzero()[0].astype(np.uint32)
    if not len(damaged):
        return 1.0
    effort = effort.for_gap(len(damaged))

    # 1. Donors, and reference dates.
    distance = distance_to(gap, tile)
    donors = choose_donors(tile, known, distance, effort.donors)
    references = choose_references(tile, date, bands, damaged, donors.pixels, filled, effort.references)
    if references is None:
        return 1.0

    # 2. Truncate the band and time modes.
    target = tile.values[date, bands]
    subspace = truncate(tile, bands, references, damaged, donors.pixels)
    evidence = gather_evidence(tile, target, subspace, donors, belief.at(date, donors.pixels))

    # 3. Group similar patches, and complete the patch mode.
    groups = form_groups(tile, subspace.planes, damaged, donors, effort.groups_for(len(donors.pixels)))
    model = fit_model(target, subspace, known, evidence, groups, tile.pitch)

    # 4. Aggregate the patches, and join them to the rim.
    values, variances = _aggregate(
        tile, model, subspace.planes, target, gap, band_set.ragged, partial(belief.at, date)
    )
    if band_set.ragged:
        use_observed_bands(values, variances, target, tile.gaps[date, bands], damaged, model.misfits)

    for row, band in enumerate(bands[: band_set.wanted]):
        missing = gap & tile.gaps[date, band, : tile.area] if band_set.ragged else gap
        np.copyto(tile.values[date, band, : tile.area], values[row], where=missing)
        if tile.deviations.size:
            np.sqrt(variances[row], out=tile.deviations[date, band])
    if donors.near < len(donors.pixels) and (not donors.near or len(damaged) > tile.reach**2 / 2):
        tile.deep[date] |= by_pixel(distance_to(known, tile) > tile.reach)
    return donors.trust


def _aggregate(
    tile: Tile,
    model: Model,
    components: np.ndarray,
    target: np.ndarray,
    gap: np.ndarray,
    ragged: bool,
    belief_at: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Planes of values, and of their variances if anything needs them."""
    reached = rim.with_neighbours(gap, tile.fillable, tile.pitch)
    rim_pixels = (reached ^ gap).nonzero()[0]
    narrow = len(rim_pixels) > tuned.NARROW_GAP * int(np.count_nonzero(gap))
    strips = strips_of(rim.with_neighbours(reached, tile.fillable, tile.pitch) if narrow else reached)
    links, decay = rim.weigh_links(
        components, tile.ground, strips if len(rim_pixels) else strips[:0], tile.pitch
    )

    wanted = (True, len(rim_pixels) > 0, ragged or tile.deviations.size > 0)
    values, divergence, variances = (np.zeros((len(target) * want, tile.area), np.float32) for want in wanted)
    predict(model, components, tile.positions, strips, links, values, divergence, variances)
    if len(rim_pixels):
        rim.spread_misfit(
            values, variances, target, rim_pixels, belief_at(rim_pixels), strips, decay, tile.pitch
        )
        follow_slopes(values, divergence, target, gap, strips, links, tile.pitch, stiff=narrow)
    return values, variances
