"""What all methods share: from a kernel's estimates to the strips of the result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from xr_nllrtc._encoding import Encoding, as_gaps, encode
from xr_nllrtc._kernels.fallback import Fills, History, interpolate_the_rest
from xr_nllrtc._kernels.interface import CELL, Area, Estimate, Source
from xr_nllrtc._kernels.process import reused_heap, single_blas_thread
from xr_nllrtc._kernels.recycling import Recycler
from xr_nllrtc._kernels.registry import Kernel
from xr_nllrtc._kernels.stream import BlockStream

Layers = tuple[np.ndarray, ...]
"""Filled values in the stream's dtype; and if quality is asked for, their source and their uncertainty."""

_PART = 2 * CELL  # estimates are finished in squares of this side, to keep temporaries small


def fill_strips(
    stream: BlockStream, kernel: Kernel, max_gap: float | None, quality: bool
) -> Iterator[tuple[slice, Layers]]:
    """The filled core, from top to bottom: rows counted from the core's first, and their layers.

    Each strip overwrites the one before.
    """
    top, (left, right) = stream.core[0].start, (stream.core[1].start, stream.core[1].stop)
    dtypes = [np.uint8, np.float32] if quality else []
    strip: Layers = ()
    arrays = Recycler()
    with reused_heap(), single_blas_thread():
        for (rows, columns), estimate in kernel.pieces(stream, quality):
            if columns.start == left:
                shape = (stream.result_dates, stream.shape[1], rows.stop - rows.start, right - left)
                strip = arrays.empty(shape, stream.dtype), *(arrays.full(shape, 0, dtype) for dtype in dtypes)
            for part in _squares(rows, columns):
                out = tuple(layer[..., *_relative(part, rows.start, left)] for layer in strip)
                inside = _cut(estimate, _relative(part, rows.start, columns.start))
                _finish(stream, part, inside, kernel.replaces_suspects, max_gap, out)
            if columns.stop == right:
                yield slice(rows.start - top, rows.stop - top), strip
                arrays.give_back(*strip)


def _squares(rows: slice, columns: slice) -> Iterator[Area]:
    for top in range(rows.start, rows.stop, _PART):
        for left in range(columns.start, columns.stop, _PART):
            yield slice(top, min(top + _PART, rows.stop)), slice(left, min(left + _PART, columns.stop))


def _relative(area: Area, top: int, left: int) -> Area:
    rows, columns = area
    return slice(rows.start - top, rows.stop - top), slice(columns.start - left, columns.stop - left)


def _cut(estimate: Estimate, area: Area) -> Estimate:
    deviation, suspect = (
        None if a is None else a[..., *area] for a in (estimate.deviation, estimate.suspect)
    )
    return Estimate(estimate.values[..., *area], estimate.source[..., *area], deviation, suspect)


def _finish(
    stream: BlockStream, area: Area, estimate: Estimate, replace: bool, max_gap: float | None, out: Layers
) -> None:
    """Write the observations of an area to `out`, and the estimate in their gaps."""
    observed, gaps = stream.crop(*area)
    for band, form in enumerate(stream.encodings):
        unusable = gaps[:, band]
        if replace and estimate.suspect is not None:
            unusable = unusable | estimate.suspect
        never_seen = np.asarray(gaps[:, band].all(0))
        history = History(observed[:, band], unusable, never_seen, stream.times, stream.wanted)
        values = out[0][:, band]
        if stream.wanted is None:
            values[...], holes = history.values, unusable
        else:
            values[...] = _gap_value(form, values.dtype)
            holes = _merge_days(history, stream.wanted.images(stream.times), estimate.suspect, values)
        if not holes.any():
            continue
        estimates = estimate.values[:, band][holes]
        if len(out) == 1 and max_gap is None and not never_seen.any() and np.isfinite(estimates).all():
            estimates = estimates.astype(np.promote_types(estimates.dtype, values.dtype), copy=False)
            values[holes] = encode(estimates, form, values.dtype)  # the usual case: no source matters
            continue
        fills = Fills(
            estimates.astype(np.float64),
            estimate.source[:, band][holes],
            None if estimate.deviation is None else estimate.deviation[:, band][holes],
        )
        interpolate_the_rest(fills, holes, history, max_gap)
        unfilled = fills.source == Source.UNFILLED
        fills.values[unfilled] = 0
        encoded = encode(fills.values, form, values.dtype)
        if unfilled.any():
            encoded[unfilled] = as_gaps(values[holes][unfilled], form)
        values[holes] = encoded
        if fills.deviation is not None:
            out[1][:, band][holes] = fills.source
            out[2][:, band][holes] = np.where(unfilled, np.nan, fills.deviation)


def _merge_days(
    history: History, days: list[Sequence[int]], suspect: np.ndarray | None, out: np.ndarray
) -> np.ndarray:
    """Give each wanted day its nearest believed observation, or else a suspect one. Returns the holes."""
    holes = np.ones(out.shape, bool)
    for date, images in enumerate(days):
        for believed_only in (False,) if suspect is None else (True, False):
            for image in images:
                taken = holes[date] & ~history.unusable[image]
                if believed_only and suspect is not None:
                    taken &= ~suspect[image]
                np.copyto(out[date], history.values[image], where=taken)
                holes[date] &= ~taken
    return holes


def _gap_value(form: Encoding, dtype: np.dtype) -> float:
    """What a wanted date holds where nothing can be said: there is no input value to keep."""
    candidates = [value for value in (form.blank, *form.nodata, np.nan) if value is not None]
    holds_nan = dtype.kind == "f" and form.blank is not None  # integer bands may be stacked with floats
    return next((value for value in candidates if holds_nan or np.isfinite(value)), 0)
