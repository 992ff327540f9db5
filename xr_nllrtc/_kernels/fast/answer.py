"""A tile's answer: each date's own fill, moved towards the other dates as far as it is not trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast.judge import Belief
from xr_nllrtc._kernels.fast.smoothing import Smoother
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.interface import Source, Wanted
from xr_nllrtc._kernels.jit import compiled


@dataclass(frozen=True)
class Answer:
    """Estimates on the result's dates, in planes like the tile's."""

    values: np.ndarray  # (date, band, pixel); the data are `offsets + tile.scales * values`
    offsets: np.ndarray  # (date, band)
    deviations: np.ndarray  # (date, band, pixel); no pixels unless asked for
    in_time: np.ndarray  # (date, band): whether all of it rests mostly on other dates
    sources: dict[int, np.ndarray]  # planes of `Source`, for the dates that are not NL-LRTC throughout
    dates: np.ndarray  # those that hold any estimate
    suspects: dict[int, np.ndarray]  # planes of flags, by the tile's own dates


def on_own_dates(
    tile: Tile,
    belief: Belief,
    smoother: Smoother | None,
    grounded: np.ndarray,
    dates: np.ndarray,
    suspects: dict[int, np.ndarray],
) -> Answer:
    """Some of the tile's dates, which change in place. Without a smoother, all of them are trusted."""
    if smoother is not None:
        leaning = dates[leans(tile, belief, grounded)[dates]]
        leaning = leaning[np.argsort(-smoother.worth[leaning].sum(1), kind="stable")]
        for date, others in zip(leaning, smoother.estimates(tile.times[leaning], leaning), strict=True):
            trust, shifts = belief.trust_plane(date), smoother.shifts[date]
            _blend(
                tile.values[date],
                tile.deviations[date],
                tile.gaps[date],
                trust,
                grounded[date],
                *others,
                shifts,
            )
    sources = _sources(tile, belief, dates, dates)
    return Answer(tile.values, tile.offsets, tile.deviations, grounded < 0.5, sources, dates, suspects)


def on_wanted_dates(
    tile: Tile,
    belief: Belief,
    smoother: Smoother,
    grounded: np.ndarray,
    wanted: Wanted,
    suspects: dict[int, np.ndarray],
) -> Answer:
    """Each wanted date from the most trusted image of its day, or else from the other dates alone."""
    merit = (grounded * tile.counts).sum(1) * belief.trust.mean((1, 2))
    chosen = np.array([max(day, key=merit.__getitem__, default=-1) for day in wanted.images(tile.times)])
    shape, imaged = (len(chosen), len(tile.scales)), np.flatnonzero(chosen >= 0)
    values = np.empty((*shape, tile.area), np.float32)
    deviations = np.empty((*shape, tile.deviations.shape[2]), np.float32)
    offsets, in_time = np.tile(smoother.levels, (len(chosen), 1)), np.ones(shape, bool)
    values[imaged], deviations[imaged] = (
        tile.values[chosen[imaged], :, : tile.area],
        tile.deviations[chosen[imaged]],
    )
    offsets[imaged], in_time[imaged] = tile.offsets[chosen[imaged]], grounded[chosen[imaged]] < 0.5

    rows = np.flatnonzero((chosen < 0) | leans(tile, belief, grounded)[chosen])
    times = np.where(chosen < 0, wanted.times, tile.times[chosen])[rows]
    for row, date, others in zip(rows, chosen[rows], smoother.estimates(times, chosen[rows]), strict=True):
        if date < 0:
            values[row], deviations[row] = others[0], others[1][:, None]
        else:
            trust, shifts = belief.trust_plane(date), smoother.shifts[date]
            _blend(values[row], deviations[row], tile.gaps[date], trust, grounded[date], *others, shifts)
    sources = _sources(tile, belief, imaged, chosen[imaged])
    return Answer(values, offsets, deviations, in_time, sources, np.arange(len(chosen)), suspects)


def leans(tile: Tile, belief: Belief, grounded: np.ndarray) -> np.ndarray:
    """True for the dates with a gap that needs the estimate in time."""
    doubted = (belief.trust < 1).any((1, 2)) | (grounded < 1).any(1)
    return doubted & tile.is_damaged()


def _sources(tile: Tile, belief: Belief, rows: np.ndarray, dates: np.ndarray) -> dict[int, np.ndarray]:
    """`Answer.sources`, for the rows of the answer that show these dates."""
    sources = {}
    for row, date in zip(rows.tolist(), dates.tolist(), strict=True):
        doubted = belief.trust[date].min() < 0.5
        if doubted or tile.deep[date].any():
            sources[row] = np.where(tile.deep[date], np.uint8(Source.COARSE_LEVEL), np.uint8(Source.NLLRTC))
        if doubted:
            np.putmask(sources[row], belief.trust_plane(date) < 0.5, Source.INTERPOLATED)
    return sources


@compiled
def _blend(
    fills: np.ndarray,
    deviations: np.ndarray,
    gaps: np.ndarray,
    trust: np.ndarray,
    grounded: np.ndarray,
    others: np.ndarray,
    spreads: np.ndarray,
    shifts: np.ndarray,
) -> None:
    """Move a date's gaps towards the other dates' estimate. The variance is that of a mixture of the two."""
    one = np.float32(1)
    for band in range(len(fills)):
        plane, deviation, other, gap = fills[band], deviations[band], others[band], gaps[band]
        reach, shift, variance = np.float32(grounded[band]), shifts[band], spreads[band] * spreads[band]
        if reach > 0 and np.isnan(other[0]):
            continue
        for pixel in range(len(deviation)):
            kept, apart = reach * trust[pixel], other[pixel] - shift - plane[pixel]
            mixed = (one - kept) * (variance + kept * apart * apart) + kept * deviation[pixel] * deviation[
                pixel
            ]
            deviation[pixel] = np.sqrt(mixed) * gap[pixel]
        for pixel in range(len(other)):
            moved = (one - reach * trust[pixel]) * np.float32(gap[pixel])
            plane[pixel] += moved * (other[pixel] - shift - plane[pixel])
