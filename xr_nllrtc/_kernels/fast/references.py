"""Choosing the dates that a cloudy date is completed from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast.settings import S
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.jit import compiled

_SAMPLES = 256


@dataclass(frozen=True)
class References:
    """Dates, the best first."""

    dates: np.ndarray
    scores: np.ndarray  # relative to the best
    spreads: np.ndarray  # of their standardised values


def choose_references(
    tile: Tile, date: int, bands: np.ndarray, gap_pixels: np.ndarray, donors: np.ndarray, filled: np.ndarray
) -> References | None:
    """Prefer dates that are clear over the gap, agree with `date` where both are clear, and are near it."""
    over_gap, over_donors = thin(gap_pixels, _SAMPLES), thin(donors, _SAMPLES)
    candidates, cover = _nearest_clear(tile.clear, tile.counts, date, over_gap, S.cands)
    if not len(candidates):
        return None
    shared, agreement, spreads = _compare(tile.values, tile.clear, date, bands, candidates, over_donors, over_gap)
    cover = cover + (1 - cover) * np.where(filled[candidates], S.filled_cover, 0.02)
    shared = shared + (1 - shared) * np.where(filled[candidates], S.filled_cover, 0.02)
    lags = np.abs(tile.times[candidates] - tile.times[date])
    nearness = 1 / (1 + lags / (np.sort(lags)[min(2, len(lags) - 1)] or 1.0))
    scores = cover**S.cover_pow * shared**S.donor_cover * agreement**S.agree_pow * nearness**S.near_pow
    most = min(max(S.refs * 6 // tile.values.shape[1], 3), S.refs)
    best = np.argsort(-scores, kind="stable")[:most]
    return References(candidates[best], scores[best] / scores[best[0]], spreads[best])


def thin(pixels: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the pixels, evenly spaced."""
    return pixels if len(pixels) <= most else pixels[np.arange(most) * len(pixels) // most]


@compiled
def _nearest_clear(
    clear: np.ndarray, counts: np.ndarray, date: int, pixels: np.ndarray, enough: int
) -> tuple[np.ndarray, np.ndarray]:
    """Walk both ways in time until the pixels have been seen `enough` times over."""
    dates, covers, found = np.empty(len(clear), np.int64), np.empty(len(clear)), 0
    for step in (-1, 1):
        other, views = date + step, 0.0
        while 0 <= other < len(clear) and views < enough:
            if counts[other].max() > 0:
                total = 0
                for pixel in pixels:
                    total += clear[other, pixel]
                dates[found], covers[found] = other, total / (255 * len(pixels))
                views += max(covers[found], 0.1)
                found += 1
            other += step
    return dates[:found], covers[:found]


@compiled
def _compare(
    values: np.ndarray,
    clear: np.ndarray,
    date: int,
    bands: np.ndarray,
    others: np.ndarray,
    donors: np.ndarray,
    gap: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each other date: the share of donors it sees, how well it predicts them, and its spread."""
    shared, agreement, spreads = np.empty(len(others)), np.empty(len(others)), np.empty(len(others))
    for i, other in enumerate(others):
        explained = variance = square = count = 0.0
        for band in bands:
            count = sum_x = sum_y = sum_xx = sum_xy = sum_yy = 1e-9
            for pixel in donors:
                weight = clear[other, pixel] / 255
                x, y = values[other, band, pixel], values[date, band, pixel]
                count += weight
                sum_x += weight * x
                sum_y += weight * y
                sum_xx += weight * x * x
                sum_xy += weight * x * y
                sum_yy += weight * y * y
            xy = max(sum_xy - sum_x * sum_y / count, 0.0)
            explained += xy * xy / (abs(sum_xx - sum_x * sum_x / count) + 1e-6)
            variance += abs(sum_yy - sum_y * sum_y / count) + 1e-6
        for band in range(values.shape[1]):
            total = squares = 0.0
            for pixels in (donors, gap):
                for j in range(0, len(pixels), 2):
                    x = values[other, band, pixels[j]]
                    total += x
                    squares += x * x
            number = (len(donors) + 1) // 2 + (len(gap) + 1) // 2
            square += abs(squares / number - (total / number) ** 2)
        fit = min(explained / variance, 1.0) * count / (count + 5)
        shared[i], agreement[i] = count / len(donors), (fit + 0.1) / (1.02 - fit)
        spreads[i] = np.sqrt(square / values.shape[1] + 1e-3)
    return shared, agreement, spreads
