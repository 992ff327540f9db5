"""The steps of the method, for one date of one tile."""

from __future__ import annotations

import numpy as np

from xr_nllrtc._kernels.fast import rim
from xr_nllrtc._kernels.fast.bands import BandSet, band_sets, use_observed_bands
from xr_nllrtc._kernels.fast.donors import choose_donors, depth_in_gap
from xr_nllrtc._kernels.fast.model import fit_model, _donor_weights
from xr_nllrtc._kernels.fast.predict import predict
from xr_nllrtc._kernels.fast.references import choose_references
from xr_nllrtc._kernels.fast.settings import S
from xr_nllrtc._kernels.fast.subspace import truncate
from xr_nllrtc._kernels.fast.tile import Tile

LOG = None


def fill_date(tile: Tile, date: int, filled: np.ndarray, trust: np.ndarray, radius: int) -> None:
    """Fill a date's gaps in place, and lower each band's `trust` if its clear ground is barely in reach."""
    for band_set in band_sets(tile.gaps[date], tile.counts[date]):
        trust[band_set.bands[: band_set.wanted]] = _fill_bands(tile, date, band_set, filled, radius)


def _fill_bands(tile: Tile, date: int, band_set: BandSet, filled: np.ndarray, radius: int) -> float:
    bands, known = band_set.bands, band_set.known
    gap = ~known & tile.fillable
    gap_pixels = np.flatnonzero(gap).astype(np.uint32)
    if not len(gap_pixels):
        return 1.0
    donors = choose_donors(tile, known, gap, len(gap_pixels))
    references = choose_references(tile, date, bands, gap_pixels, donors.pixels, filled)
    if references is None:
        return 1.0
    target = tile.values[date, bands]
    subspace = truncate(tile, references, gap_pixels, donors.pixels)
    model = fit_model(tile, target, known, gap_pixels, donors, references, subspace, subspace.prior[bands])

    pixels = rim.gap_and_rim(gap, tile.fillable, tile.area, tile.pitch)
    contrasts = rim.contrasts(subspace.planes[: S.key_rank], tile.fillable, tile.area, tile.pitch)
    links = 1 / (1 + contrasts * np.float32(S.edge**-2))
    has_rim = len(pixels) > len(gap_pixels)
    values, divergence, variances = predict(
        model, subspace.planes, tile.positions, pixels, links, tile.pitch, has_rim, S.key_rank, S.pos, S.soft
    )
    support = np.zeros(len(pixels), np.float32)
    if has_rim:
        decay = 1 / (np.float32(1 + 1 / S.reach) + np.float32(S.spread_edge) * contrasts)
        support = rim.spread_misfit(values, target, gap, pixels, decay, tile.pitch, S.spread_eps)
        rim.follow_slopes(values, divergence, target, gap, pixels, links, tile.pitch, S.screen, S.sweeps)
    if band_set.ragged:
        use_observed_bands(values, variances, target, tile.gaps[date, bands], gap_pixels, model.residuals)

    if donors.near < len(donors.pixels) and len(gap_pixels) > radius * radius / 2:
        tile.deep[date, : tile.area] = depth_in_gap(tile, known) > radius
    for row, band in enumerate(bands[: band_set.wanted]):
        missing = tile.gaps[date, band, : tile.area] & gap[: tile.area]
        np.copyto(tile.values[date, band, : tile.area], values[row], where=missing)
        if tile.deviations.size:
            tile.deviations[date, band, pixels] = 1.3 * np.sqrt(variances[row, pixels])
    if LOG is not None:
        LOG(locals())
    return donors.trust
