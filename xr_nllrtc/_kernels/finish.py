"""What all methods share: from a kernel's estimate to the block that the user gets back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xr_nllrtc._kernels import temporal
from xr_nllrtc._kernels.blas import single_blas_thread
from xr_nllrtc._kernels.formats import BandFormat, as_gaps, encode
from xr_nllrtc._kernels.heap import reused_heap
from xr_nllrtc._kernels.interface import CELL, Block, Estimate, Kernel, Source
from xr_nllrtc._kernels.linear import LinearKernel


@dataclass(frozen=True)
class _Fills:
    """One band's fills in one strip, listed in the order of its gaps."""

    values: np.ndarray
    source: np.ndarray
    deviation: np.ndarray | None


@reused_heap()
def fill_block(
    block: Block,
    kernel: Kernel,
    formats: Sequence[BandFormat],
    max_gap: float | None,
    quality: bool,
    out: np.ndarray | None = None,
) -> tuple[np.ndarray, ...]:
    """The core's values with their gaps filled; with `quality`, their source and uncertainty too.

    The values are written to `out` if it is given.
    """
    observed, gaps = block.values[:, :, *block.core], block.gaps[:, :, *block.core]
    values = np.empty(observed.shape, observed.dtype) if out is None else out
    values[...] = observed
    layers = [np.zeros(values.shape, dtype) for dtype in ("uint8", "float32") if quality]
    if not gaps.any():
        return values, *layers
    with single_blas_thread():
        estimate = (LinearKernel() if gaps.all() else kernel).estimate(block, quality)

    for band, rows in _strips(values.shape):
        strip = (slice(None), band, rows)
        holes = gaps[strip]
        if not holes.any():
            continue
        fills = _select(estimate, band, rows, holes)
        _interpolate_the_rest(fills, observed[strip], holes, block.times, max_gap)
        unfilled = fills.source == Source.UNFILLED
        fills.values[unfilled] = 0
        encoded = encode(fills.values, formats[band], values.dtype)
        if unfilled.any():
            encoded[unfilled] = as_gaps(observed[strip][holes][unfilled], formats[band])
        values[strip][holes] = encoded
        if fills.deviation is not None:
            layers[0][strip][holes] = fills.source
            layers[1][strip][holes] = np.where(unfilled, np.nan, fills.deviation)
    return values, *layers


def _strips(shape: tuple[int, ...]) -> Iterator[tuple[int, slice]]:
    """One band and one row of cells at a time, to keep temporaries small."""
    for band in range(shape[1]):
        for row in range(0, shape[2], CELL):
            yield band, slice(row, row + CELL)


def _select(estimate: Estimate, band: int, rows: slice, holes: np.ndarray) -> _Fills:
    source = np.broadcast_to(estimate.source, estimate.values.shape)
    return _Fills(
        estimate.values[:, band, rows][holes].astype(np.float64),
        source[:, band, rows][holes],
        None if estimate.deviation is None else estimate.deviation[:, band, rows][holes],
    )


def _interpolate_the_rest(
    fills: _Fills, observed: np.ndarray, holes: np.ndarray, times: np.ndarray, max_gap: float | None
) -> None:
    """Interpolate where the kernel gave nothing, and mark what must stay a gap."""
    missing = ~np.isfinite(fills.values)
    fills.source[missing] = Source.INTERPOLATED
    interpolated = fills.source == Source.INTERPOLATED
    never_seen = holes.all(0)
    if never_seen.any():
        fills.source[np.broadcast_to(never_seen, holes.shape)[holes]] = Source.UNFILLED
        missing &= fills.source != Source.UNFILLED
    needs_history = interpolated.any() and (max_gap is not None or fills.deviation is not None)
    if not (missing.any() or needs_history):
        return

    series = observed.astype(np.float64, order="C")
    series[holes] = np.nan
    flat, listed = series.reshape(len(times), -1), holes.reshape(len(times), -1)
    before, after = temporal.bracket(flat)
    if fills.deviation is not None:
        deviation = _deviation_by_cell(series, times, before, after)
        fills.deviation[interpolated] = deviation[holes][interpolated]
    if max_gap is not None:
        too_long = temporal.gap_lengths(times, before, after)[listed] > max_gap * (1 + 1e-9)
        fills.source[interpolated & too_long] = Source.UNFILLED
    temporal.interpolate(flat, times, before, after)
    fills.values[missing] = flat[listed][missing]


def _deviation_by_cell(
    series: np.ndarray, times: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """Statistics are taken within cells of the global grid, so that blocks do not matter."""
    deviation = np.full(series.shape, np.nan, np.float32)
    for column in range(0, series.shape[2], CELL):
        cell = np.s_[:, :, column : column + CELL]
        values, early, late = (
            np.ascontiguousarray(array.reshape(series.shape)[cell]).reshape(len(times), -1)
            for array in (series, before, after)
        )
        if not np.isnan(values).all():
            deviation[cell] = temporal.deviation(values, times, early, late).reshape(series[cell].shape)
    return deviation
