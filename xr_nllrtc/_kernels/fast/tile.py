"""A tile: the search square around one node of the global grid, as flat float32 planes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast import tuned
from xr_nllrtc._kernels.fast.grid import square_of
from xr_nllrtc._kernels.fast.strips import STRIP
from xr_nllrtc._kernels.fast.surroundings import Surroundings, sample_surroundings
from xr_nllrtc._kernels.jit import compiled
from xr_nllrtc._kernels.recycling import Recycler
from xr_nllrtc._kernels.stream import BlockStream

FRAME = 3
"""Pixels around the square: two for patches, and one that keeps their strips inside the plane."""

PLACE = 4
"""Side of the squares that are judged as one, in pixels."""

_LANES = 256


@dataclass(frozen=True)
class Tile:
    """A plane holds the framed square row by row, and then the far samples. Rows are whole strips."""

    values: np.ndarray  # (time, band, pixel); gaps hold the best estimate so far
    gaps: np.ndarray  # (time, band, pixel); the frame is gap
    clear: np.ndarray  # (time, pixel): the share of bands observed, out of 255
    counts: np.ndarray  # (time, band): observed pixels
    seen: np.ndarray  # (time,): whether there are any
    offsets: np.ndarray  # (time, band); the data are `offsets + scales * values`
    scales: np.ndarray  # (band,)
    extremes: np.ndarray  # (2, band): the least and the greatest observation, in the data's units
    positions: np.ndarray  # (2, pixel): rows and columns from the node, scaled as keys
    place_means: np.ndarray  # (time, band, place row, place column) of the observations; NaN without any
    place_shares: np.ndarray  # (time, place row, place column): how much is observed, in the mean band
    far: Surroundings
    far_samples: np.ndarray  # which of those follow the square in the planes
    times: np.ndarray
    dates: np.ndarray  # their places among the stream's
    # These four end before the far samples.
    fillable: np.ndarray  # (pixel,): observed on some date
    ground: np.ndarray  # the same, as float32
    deep: np.ndarray  # (time, pixel): further than `reach` from clear ground
    deviations: np.ndarray  # (time, band, pixel) of the estimates; no pixels unless asked for
    rows: int  # with the frame
    pitch: int  # columns, with the frame
    width: int  # columns, without it
    reach: int  # from the node to the square's edge

    @property
    def area(self) -> int:
        """Where the far samples start."""
        return self.rows * self.pitch

    def image(self, planes: np.ndarray) -> np.ndarray:
        """A view of flat planes as (..., y, x), without their frame and far samples."""
        framed = planes[..., : self.area].reshape(*planes.shape[:-1], self.rows, self.pitch)
        return framed[..., FRAME:-FRAME, FRAME : FRAME + self.width]

    def is_damaged(self) -> np.ndarray:
        """True for the dates with a gap in the square."""
        return np.asarray(self.image(self.clear).min(1).min(1) < 255)

    def clear_shares(self) -> np.ndarray:
        """For each date, the share of the square's ground that its best band shows."""
        counts = self.counts.max(1)
        return counts / max(np.count_nonzero(self.clear.max(0)), 1)


def load_tile(
    stream: BlockStream, node: tuple[int, int], reach: int, with_deviation: bool, arrays: Recycler
) -> Tile | None:
    """Copy the square around a node and its far samples, unless nothing in the square was ever observed."""
    assert stream.coarse is not None
    square = [square_of(node[axis], stream.shape[2 + axis], reach) for axis in (0, 1)]
    if any(part.start >= part.stop for part in square):
        return None
    present = stream.dates_seen(*square)
    if not present.any():
        return None
    dates = np.arange(len(present)) if stream.wanted is None else np.flatnonzero(present)
    far = sample_surroundings(
        stream.coarse, dates, (node[0] + stream.origin[0], node[1] + stream.origin[1]), reach
    )
    height, width = (part.stop - part.start for part in square)
    tile = _empty_tile(stream.times[dates], dates, height, width, far, reach, with_deviation, arrays)

    far_part = slice(tile.area, tile.area + len(tile.far_samples))
    tile.values[..., far_part] = far.values[..., tile.far_samples]
    for row, date in enumerate(dates.tolist()):  # a date at a time, so that it stays in the cache
        values, gaps = tile.values[row], tile.gaps[row]
        gaps[:] = True
        np.isnan(values[:, far_part], out=gaps[:, far_part])
        if present[date]:
            with np.errstate(over="ignore"):
                stream.copy_image(date, square[0], square[1], tile.image(values), tile.image(gaps))
        _count(tile, row)
        if present[date]:
            means, shares = tile.place_means[row], tile.place_shares[row]
            _average_places(values, gaps.view(np.uint8), height, width, tile.pitch, means, shares)
            _widen_extremes(values, gaps.view(np.uint8), tile.extremes)

    down, across = (
        np.arange(part.start, part.stop) - centre for part, centre in zip(square, node, strict=True)
    )
    tile.image(tile.positions[0])[...] = down[:, None] * tuned.PLACE_WEIGHT
    tile.image(tile.positions[1])[...] = across * tuned.PLACE_WEIGHT
    tile.positions[:, far_part] = far.positions[:, tile.far_samples] * tuned.FAR_PLACE_WEIGHT
    np.greater(tile.clear[:, : tile.area].max(0), 0, out=tile.fillable)
    tile.ground[:] = tile.fillable
    return tile


def _empty_tile(
    times: np.ndarray,
    dates: np.ndarray,
    height: int,
    width: int,
    far: Surroundings,
    reach: int,
    with_deviation: bool,
    arrays: Recycler,
) -> Tile:
    rows, pitch, far_samples = (
        height + 2 * FRAME,
        _whole_strips(width + 2 * FRAME),
        np.flatnonzero(far.presence),
    )
    (count, bands), area, places = (
        far.values.shape[:2],
        rows * pitch,
        (-(-height // PLACE), -(-width // PLACE)),
    )
    size = _whole_strips(area + len(far_samples))
    return Tile(
        values=arrays.empty((count, bands, size), np.float32),
        gaps=arrays.empty((count, bands, size), bool),
        clear=np.empty((count, size), np.uint8),
        counts=np.empty((count, bands), np.int64),
        seen=np.empty(count, bool),
        offsets=np.zeros((count, bands)),
        scales=np.ones(bands),
        extremes=np.stack(
            [
                np.fmin.reduce(far.values, (0, 2), initial=np.inf),
                np.fmax.reduce(far.values, (0, 2), initial=-np.inf),
            ]
        ),
        positions=np.zeros((2, size), np.float32),
        place_means=np.full((count, bands, *places), np.nan, np.float32),
        place_shares=np.zeros((count, *places), np.float32),
        far=far,
        far_samples=far_samples,
        times=times,
        dates=dates,
        fillable=np.empty(area, bool),
        ground=np.empty(area, np.float32),
        deep=np.zeros((count, area), bool),
        deviations=np.zeros((count, bands, area if with_deviation else 0), np.float32),
        rows=rows,
        pitch=pitch,
        width=width,
        reach=reach,
    )


def hide(tile: Tile, date: int, pixels: np.ndarray) -> None:
    """Make gaps of the flagged pixels of a date."""
    tile.gaps[date] |= pixels
    _count(tile, date)


def _count(tile: Tile, date: int) -> None:
    _count_observed(tile.gaps[date].view(np.uint8), tile.clear[date], tile.counts[date])
    tile.seen[date] = tile.counts[date].any()


def _whole_strips(pixels: int) -> int:
    return -(-pixels // STRIP) * STRIP


@compiled
def _count_observed(gaps: np.ndarray, clear: np.ndarray, counts: np.ndarray) -> None:
    bands, size = gaps.shape
    absent, per_band = np.zeros(size, np.uint16), np.float32(255.0 / bands)
    for band in range(bands):
        flags, count = gaps[band], np.int32(0)
        for pixel in range(size):
            absent[pixel] += flags[pixel]
            count = np.int32(count + flags[pixel])
        counts[band] = size - count
    for pixel in range(size):
        clear[pixel] = np.int32(np.float32(255.99) - np.float32(absent[pixel]) * per_band)


@compiled
def _widen_extremes(values: np.ndarray, gaps: np.ndarray, extremes: np.ndarray) -> None:
    """Lane by lane, since a plain search for the least float does not vectorise."""
    lows, highs = np.empty(_LANES, np.float32), np.empty(_LANES, np.float32)
    for band in range(len(values)):
        lows[:], highs[:] = extremes[0, band], extremes[1, band]
        for start in range(0, values.shape[1], _LANES):
            plane, absent = values[band, start : start + _LANES], gaps[band, start:]
            for i in range(len(plane)):
                lows[i] = plane[i] if (plane[i] < lows[i]) & (absent[i] == 0) else lows[i]
                highs[i] = plane[i] if (plane[i] > highs[i]) & (absent[i] == 0) else highs[i]
        extremes[0, band], extremes[1, band] = lows.min(), highs.max()


@compiled
def _average_places(
    values: np.ndarray,
    gaps: np.ndarray,
    height: int,
    width: int,
    pitch: int,
    means: np.ndarray,
    shares: np.ndarray,
) -> None:
    """One date's `place_means` and `place_shares`."""
    (bands, rows, columns), zero, one = means.shape, np.float32(0), np.float32(1)
    sums, counts = np.empty(rows * columns * PLACE, np.float32), np.empty(rows * columns * PLACE, np.float32)
    share, part = shares.reshape(-1), np.float32(1 / (bands * PLACE**2))
    for band in range(bands):
        for i in range(len(sums)):
            sums[i] = counts[i] = 0
        for y in range(height):
            start, first = np.uint64((y + FRAME) * pitch + FRAME), np.uint64(y // PLACE * columns * PLACE)
            for x in range(np.uint64(width)):
                value, absent = values[band, start + x], gaps[band, start + x]
                sums[first + x] += zero if absent else value
                counts[first + x] += zero if absent else one
        mean = means[band].reshape(-1)
        for i in range(len(mean)):
            total = count = zero
            for x in range(PLACE):
                total += sums[i * PLACE + x]
                count += counts[i * PLACE + x]
            mean[i] = total / count
            share[i] += count * part
