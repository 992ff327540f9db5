"""What the judge sees of a tile: three channels, free of the data's units and of the order of its bands.

The near view has a place for each 4 × 4 px of the tile. The far view has one for each sample of its
surroundings.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast.donors import spaced
from xr_nllrtc._kernels.fast.judge.lattice import MARGIN, Lattice, lattice_of
from xr_nllrtc._kernels.fast.tile import Tile
from xr_nllrtc._kernels.jit import compiled
from xr_nllrtc._kernels.temporal import SAME_PASS, clear_step

STEADY, VARIED, MEAN = range(3)
"""Mixtures of the bands that vary least, which show haze; that vary most, which show shadow; and of all.

On land the first is mostly blue, and the second near infrared. Dark ground is near 0, and bright near 1.
"""

_COMMON_BAND = 0.9  # a band is judged if it is on this share of the dates that the commonest band is on
_OTHER_QUANTITY = 30  # a band so many times as spread out as the usual one, or as far off, is no reflectance
_SAMPLES, _LEVEL_SAMPLES = 1500, 128
_LEAST_STEP = 0.1
_LARGEST = np.float32(100)  # keeps undeclared nodata from overflowing


@dataclass(frozen=True)
class View:
    """A series of images on one lattice."""

    values: np.ndarray  # (time, channel, place); 0 where nothing is seen
    seen: np.ndarray  # (time, place): the share that is observed
    lattice: Lattice

    @property
    def shares(self) -> np.ndarray:
        """How much of the ground each date shows."""
        return self.seen.sum(1) / max(self.seen.max(0).sum(), np.float32(1e-6))


@dataclass(frozen=True)
class Views:
    near: View
    far: View
    walks: np.ndarray  # the time from each date to the next, in usual steps; 0 within one pass
    bands: np.ndarray  # those that are judged


def read_views(tile: Tile) -> Views | None:
    """None if there is too little to judge: it takes three dates to tell the odd one."""
    on_dates = np.count_nonzero(tile.counts, axis=0)
    bands = np.flatnonzero(on_dates >= _COMMON_BAND * on_dates.max())
    if np.count_nonzero(tile.counts[:, bands].all(1)) < 3:
        return None
    far_values = tile.far.values.reshape(*tile.counts.shape, *tile.far.shape)
    samples = np.concatenate([_sample(values, bands) for values in (tile.place_means, far_values)], axis=1)
    if not samples.size:
        return None
    bands, mixing, zero = _channels(samples, bands)
    near = _view(tile.place_means, tile.place_shares, bands, mixing, zero)
    far = _view(far_values, np.ones((len(far_values), *tile.far.shape), np.float32), bands, mixing, zero)
    if len(bands) > 1 and (offsets := _lasting_step(near)).any():
        for view in (near, far):
            view.values[...] -= offsets[:, None, None] * (view.seen[:, None] > 0)
    steps = np.diff(tile.times) / clear_step(tile.times, near.shares)
    return Views(near, far, np.where(steps > SAME_PASS, steps, 0).astype(np.float32), bands)


def _lasting_step(view: View) -> np.ndarray:
    """What each date has gained from a step at one end of the series, such as Sentinel-2's offset.

    It would look like haze. But haze differs from date to date, and here the darkest ground keeps one level.
    """
    offsets, dates = np.zeros(len(view.seen), np.float32), np.flatnonzero(view.shares > 0.3)
    places = spaced(np.flatnonzero(view.seen.max(0)), _LEVEL_SAMPLES)
    seen = view.seen[:, places][dates] > 0
    ranked = np.sort(np.where(seen, view.values[:, STEADY, places][dates], np.inf), axis=1)
    levels = ranked[np.arange(len(dates)), seen.sum(1) // 5]
    dates, levels = dates[seen.any(1)], levels[seen.any(1)]
    for direction in (1, -1):
        ordered = levels[::direction]
        rises = np.minimum.accumulate(ordered[::-1])[::-1][1:] - np.minimum.accumulate(ordered)[:-1]
        for first in np.flatnonzero(rises > _LEAST_STEP) + 1:
            rise = rises[first - 1]
            low, raised = (
                np.count_nonzero(side < side.min() + rise / 6) for side in np.split(ordered, [first])
            )
            if low >= 2 and raised >= max(3, (len(ordered) - first) / 2):
                date = dates[::direction][first]
                offsets[date::direction] = rise
                return offsets
    return offsets


def _sample(images: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Some (band, sample) observations, mostly of clear dates, on which a mask misses least."""
    planes = images.reshape(*images.shape[:2], -1)
    some = planes[:, :, spaced(np.arange(planes.shape[2]), max(_SAMPLES // len(planes), 64) | 1)][:, bands]
    seen = np.isfinite(some).all(1)
    shares = seen.sum(1) / max(seen.sum(1).max(), 1)
    seen &= np.arange(seen.shape[1]) * 0.618034 % 1 < shares[:, None] ** 2
    return some.transpose(1, 0, 2)[:, seen]


def _channels(samples: np.ndarray, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.float32]:
    """The bands to judge, their (channel, band) weights, and the value of the darkest ground."""
    ranked = np.sort(samples, axis=1)[:, np.array([2, 10, 50, 70, 90, 98]) * (samples.shape[1] - 1) // 100]
    lowest, low, median, upper, high, _ = ranked.T.astype(np.float64)
    if len(bands) == 1:
        return bands, *_one_channel(samples[0])
    spreads = upper - low + 1e-6 * np.abs(median) + 1e-20
    order = np.lexsort((median, spreads))
    usual = order[len(order) // 2]
    unlikeness = np.maximum(spreads / spreads[usual], spreads[usual] / spreads)
    far_off = np.abs(median - median[usual]) / (high[usual] - lowest[usual] + spreads[usual])
    order = order[np.maximum(unlikeness, far_off)[order] < _OTHER_QUANTITY]
    if len(order) == 1:
        return bands[order], *_one_channel(samples[usual])
    mixing = (spreads[order] / spreads[usual]) ** np.array([[-4], [3], [0]])
    zero = lowest[order].min()
    scale = mixing[VARIED] @ high[order] / mixing[VARIED].sum() - zero + 1e-3 * spreads[usual]
    return bands[order], (mixing / mixing.sum(1, keepdims=True) / scale).astype(np.float32), np.float32(zero)


def _one_channel(samples: np.ndarray) -> tuple[np.ndarray, np.float32]:
    """One band may be temperature or an index, whose sign means nothing. Its longer tail is turned upward."""
    low, median, high = np.quantile(samples.astype(np.float64), [0.05, 0.5, 0.95])
    scale = 2 * (high - low) + 1e-6 * abs(median) + 1e-20
    scale = scale if high - median >= median - low else -scale
    return np.full((3, 1), 1 / scale, np.float32), np.float32(median - scale / 2)


def _view(
    images: np.ndarray, shares: np.ndarray, bands: np.ndarray, mixing: np.ndarray, zero: np.float32
) -> View:
    dates, _, rows, columns = images.shape
    values, seen = (np.zeros((dates, count, rows, columns + MARGIN), np.float32) for count in (3, 1))
    _mix(images.reshape(*images.shape[:2], -1), shares, bands, mixing, zero, values, seen)
    return View(values.reshape(dates, 3, -1), seen.reshape(dates, -1), lattice_of(rows, columns))


@compiled(fastmath=False)
def _mix(
    planes: np.ndarray,
    shares: np.ndarray,
    bands: np.ndarray,
    mixing: np.ndarray,
    zero: float,
    values: np.ndarray,
    seen: np.ndarray,
) -> None:
    (dates, rows, columns), count = shares.shape, planes.shape[2]
    mixed, nothing = np.empty(count, np.float32), np.float32(0)
    for date in range(dates):
        for channel in range(3):
            for i in range(count):
                mixed[i] = 0
            for j in range(len(bands)):
                plane, weight = planes[date, bands[j]], mixing[channel, j]
                for i in range(count):
                    mixed[i] += weight * (plane[i] - zero)
            for y in range(rows):
                row, share = mixed[y * columns :], shares[date, y]
                out, observed = values[date, channel, y], seen[date, 0, y]
                for x in range(columns):
                    known = abs(row[x]) < np.inf
                    out[x] = min(max(row[x], -_LARGEST), _LARGEST) if known else nothing
                    observed[x] = share[x] if known else nothing
