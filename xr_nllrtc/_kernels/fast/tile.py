"""A tile: the search window around one node of the global grid, as standardised float32 planes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels.fast.settings import S
from xr_nllrtc._kernels.fast.surroundings import Surroundings
from xr_nllrtc._kernels.interface import Block, Window
from xr_nllrtc._kernels.jit import compiled

_LEVEL_SAMPLES = 768
_LARGEST = 1e4  # standard deviations; keeps undeclared nodata from overflowing the Gram matrices


@dataclass(frozen=True)
class Tile:
    """Each plane is flat: the window with a frame of one pixel, row by row, and then the far samples."""

    values: np.ndarray  # (time, band, pixel); gaps hold the best estimate so far
    deviations: np.ndarray  # of those estimates; without pixels unless asked for
    deep: np.ndarray  # (time, pixel): filled from the far samples
    gaps: np.ndarray  # (time, band, pixel)
    clear: np.ndarray  # (time, pixel): the share of bands observed, out of 255
    counts: np.ndarray  # (time, band): observed pixels, far samples included
    fillable: np.ndarray  # (pixel,): in the window, and observed on some date
    offsets: np.ndarray  # (time, band); a value is `offsets + scales * values`
    scales: np.ndarray  # (band,)
    positions: np.ndarray  # (2, pixel): rows and columns from the node
    presence: np.ndarray  # (far sample,)
    times: np.ndarray
    rows: int  # with the frame
    pitch: int  # columns, with the frame

    @property
    def area(self) -> int:
        """Where the far samples start."""
        return self.rows * self.pitch

    def image(self, planes: np.ndarray) -> np.ndarray:
        """A view of flat planes as (..., y, x), without their frame and far samples."""
        return planes[..., : self.area].reshape(*planes.shape[:-1], self.rows, self.pitch)[..., 1:-1, 1:-1]


def load_tile(block: Block, window: Window, node: tuple[int, int], far: Surroundings, with_deviation: bool) -> Tile:
    """Standardise a window of a block, and put a first guess in its gaps. `node` indexes the block."""
    rows, pitch = (part.stop - part.start + 2 for part in window)
    dates, bands = block.values.shape[:2]
    area = rows * pitch
    size = area + len(far.presence)
    tile = Tile(
        values=np.empty((dates, bands, size), np.float32),
        deviations=np.zeros((dates, bands, size if with_deviation else 0), np.float32),
        deep=np.zeros((dates, size), bool),
        gaps=np.ones((dates, bands, size), bool),
        clear=np.empty((dates, size), np.uint8),
        counts=np.empty((dates, bands), np.int64),
        fillable=np.empty(size, bool),
        offsets=np.zeros((dates, bands)),
        scales=np.ones(bands),
        positions=np.empty((2, size), np.float32),
        presence=far.presence,
        times=block.times,
        rows=rows,
        pitch=pitch,
    )
    with np.errstate(over="ignore"):
        tile.image(tile.values)[...] = block.values[:, :, *window]
    tile.image(tile.gaps)[...] = block.gaps[:, :, *window]
    tile.values[..., area:], tile.gaps[..., area:] = far.values, np.isnan(far.values)
    down, across = (np.arange(part.start - 1, part.stop + 1) - at for part, at in zip(window, node, strict=True))
    tile.positions[0, :area], tile.positions[1, :area] = np.repeat(down, pitch), np.tile(across, rows)
    tile.positions[:, area:] = far.positions * S.far_pos + np.clip(far.positions, -96, 96) * (1 - S.far_pos)

    _count_observed(tile.gaps, tile.clear, tile.counts)
    np.any(tile.clear, axis=0, out=tile.fillable)
    _standardise(tile)
    tile.fillable[area:] = False
    return tile


def _standardise(tile: Tile) -> None:
    """Take out each date's level and each band's scale, so that units and offsets cannot matter."""
    seen = np.flatnonzero(tile.fillable)
    samples = seen[:: len(seen) // _LEVEL_SAMPLES | 1]
    spreads = np.zeros(tile.offsets.shape)
    _fit_levels(tile.values, tile.gaps, tile.counts, samples, tile.offsets, spreads)
    for band, spread in enumerate(spreads.T):
        if len(varied := np.sort(spread[spread > 0])):
            tile.scales[band] = varied[len(varied) // 2]
    # Bands with more contrast keep some of it, since they have the better signal.
    typical = np.exp(np.mean(np.log(tile.scales)))
    tile.scales[:] *= np.clip((typical / tile.scales) ** S.band_power, 0.4, 2.5)
    _guess_in_time(tile.values, tile.gaps, tile.counts, tile.times - tile.times[0], tile.offsets, tile.scales)


@compiled
def _count_observed(gaps: np.ndarray, clear: np.ndarray, counts: np.ndarray) -> None:
    dates, bands, size = gaps.shape
    observed = np.empty(size, np.int32)
    per_band = np.float32(255.0 / bands)
    for date in range(dates):
        observed[:] = 0
        for band in range(bands):
            missing, count = gaps[date, band].view(np.uint8), np.int32(0)
            for pixel in range(size):
                observed[pixel] += 1 - missing[pixel]
                count = np.int32(count + missing[pixel])
            counts[date, band] = size - count
        for pixel in range(size):
            clear[date, pixel] = np.int32(np.float32(observed[pixel]) * per_band + np.float32(0.99))


@compiled
def _fit_levels(
    values: np.ndarray,
    gaps: np.ndarray,
    counts: np.ndarray,
    samples: np.ndarray,
    offsets: np.ndarray,
    spreads: np.ndarray,
) -> None:
    """Fit value = date's level + pixel's level, since plain means would depend on where the clouds are."""
    dates, bands, size = values.shape
    taken, weights = np.empty((dates, len(samples))), np.empty((dates, len(samples)))
    pixel_levels, sums, visits = np.empty(len(samples)), np.empty(len(samples)), np.empty(len(samples))
    for band in range(bands):
        for date in range(dates):
            for i in range(len(samples)):
                observed = counts[date, band] > 0 and not gaps[date, band, samples[i]]
                weights[date, i] = observed
                taken[date, i] = values[date, band, samples[i]] if observed else 0.0
        pixel_levels[:] = 0
        for _ in range(3):
            sums[:] = 0
            visits[:] = 0.5
            for date in range(dates):
                total = count = square = 0.0
                for i in range(len(samples)):
                    total += weights[date, i] * (taken[date, i] - pixel_levels[i])
                    count += weights[date, i]
                level = offsets[date, band] = total / max(count, 1.0)
                for i in range(len(samples)):
                    rest = weights[date, i] * (taken[date, i] - level)
                    sums[i] += rest
                    visits[i] += weights[date, i]
                    square += rest * rest
                spreads[date, band] = np.sqrt(square / count) if count > 1 else -count - 1
            for i in range(len(samples)):
                pixel_levels[i] = sums[i] / visits[i]
        for date in range(dates):
            if spreads[date, band] == -1 and counts[date, band] > 0:  # the samples missed its few pixels
                total = 0.0
                for pixel in range(size):
                    total += 0.0 if gaps[date, band, pixel] else values[date, band, pixel]
                offsets[date, band] = total / counts[date, band]


@compiled
def _guess_in_time(
    values: np.ndarray,
    gaps: np.ndarray,
    counts: np.ndarray,
    times: np.ndarray,
    offsets: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Standardise the observed values, and interpolate them across the gaps."""
    dates, bands, size = values.shape
    never, tiny, largest = np.float32(1e6), np.float32(1e-7), np.float32(_LARGEST)
    ages = np.empty((dates, size), np.float32)
    held, when = np.empty(size, np.float32), np.empty(size, np.float32)
    span = times[-1] if times[-1] > 0 else 1.0
    for band in range(bands):
        held[:], when[:] = 0, -never
        for date in range(dates):
            plane, missing, age = values[date, band], gaps[date, band], ages[date]
            if counts[date, band] == 0:
                plane[:] = 0
                continue
            now, offset, gain = np.float32(times[date] / span), np.float32(offsets[date, band]), np.float32(1 / scales[band])
            for pixel in range(size):
                standard = min(max((plane[pixel] - offset) * gain, -largest), largest)
                gap, value, time = missing[pixel], held[pixel], when[pixel]
                plane[pixel] = held[pixel] = value if gap else standard
                when[pixel] = time = time if gap else now
                age[pixel] = now - time + tiny
        held[:], when[:] = 0, never
        for date in range(dates - 1, -1, -1):
            if counts[date, band] == 0:
                continue
            plane, missing, age = values[date, band], gaps[date, band], ages[date]
            now = np.float32(times[date] / span)
            for pixel in range(size):
                gap, early, late, time = missing[pixel], plane[pixel], held[pixel], when[pixel]
                held[pixel] = late = late if gap else early
                when[pixel] = time = time if gap else now
                plane[pixel] = early + (late - early) * age[pixel] / (age[pixel] + abs(time - now) + tiny)
