"""The work of one task: read a haloed block row by row, and give out its filled core strip by strip."""

from __future__ import annotations

import ctypes
import platform
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from xr_nllrtc._blocks.areas import grown, inside, samples_in, shape_of
from xr_nllrtc._blocks.mosaic import Mosaic
from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._blocks.stack import Hook
from xr_nllrtc._encoding import Encoding, find_gaps, keep_packable
from xr_nllrtc._kernels.finish import Layers, fill_strips
from xr_nllrtc._kernels.interface import COARSE_REACH, Area, CoarseLevel
from xr_nllrtc._kernels.recycling import Recycler
from xr_nllrtc._kernels.stream import BlockStream

PIXELS, SAMPLES = "/pixels", "/samples"  # no variable of a store has a slash in its name

Mosaics = Mapping[str, Mosaic]
"""What a task reads: `PIXELS`, `SAMPLES` if the method has a coarse level, and any other layers."""

_DATES_AT_ONCE = 16
_WORTH_RETURNING = 500_000_000  # bytes


@dataclass(frozen=True)
class Filler:
    """Fills any block of one stack. Areas are counted from the scene's corner."""

    plan: Plan
    times: np.ndarray
    encodings: tuple[Encoding, ...]
    extent: Area  # of the stack
    hook: Hook | None = None

    def strips(self, inputs: Mosaics, core: Area) -> Iterator[tuple[Area, Layers]]:
        """Areas that cover the core, and their filled layers. Drop each before asking for the next."""
        if self.hook:
            haloed = grown(core, self.plan.kernel.search_radius, self.extent)
            inputs = {**inputs, PIXELS: self.hook(inputs, core, haloed, self.extent)}
        return self._strips(inputs, core)

    def _strips(self, inputs: Mosaics, core: Area) -> Iterator[tuple[Area, Layers]]:
        plan, (rows, columns) = self.plan, core
        haloed = grown(core, plan.kernel.search_radius, self.extent)
        dates = self.dates_in(inputs[PIXELS], haloed)
        order = dates[np.argsort(self.times[dates], kind="stable")]
        if (middle := columns.start + plan.split(shape_of(core)[1], len(order))) < columns.stop:
            yield from self._strips(inputs, (rows, slice(columns.start, middle)))
            yield from self._strips(inputs, (rows, slice(middle, columns.stop)))
            return

        pixels, top, left = inputs[PIXELS], haloed[0].start, haloed[1].start

        def read(part: slice, arrays: Recycler) -> tuple[np.ndarray, np.ndarray | None]:
            return pixels.read(order, (slice(top + part.start, top + part.stop), haloed[1]), arrays)

        stream = BlockStream(
            read,
            (len(order), pixels.bands, *shape_of(haloed)),
            pixels.dtype,
            self.encodings,
            np.ascontiguousarray(self.times[order], np.float64),
            inside(core, haloed),
            (top, left),
            self._coarse_level(inputs[SAMPLES], order, core) if plan.kernel.uses_coarse_level else None,
            plan.wanted,
        )
        shuffled = plan.wanted is None and bool(np.any(np.diff(order) != 1))
        for part, layers in fill_strips(stream, plan.kernel, plan.max_gap, plan.quality):
            area = (slice(rows.start + part.start, rows.start + part.stop), columns)
            keep_packable(layers[0], self.encodings, partial(pixels.read, order, area))
            if shuffled:
                layers = tuple(layer[np.argsort(order)] for layer in layers)
            yield area, layers
            del layers
        del stream
        if plan.running_bytes(shape_of(core)[1], len(order)) > _WORTH_RETURNING:
            _return_freed_memory()

    def dates_in(self, pixels: Mosaic, area: Area) -> np.ndarray:
        """The dates that take part in an area: with `times=`, only those that are not empty there."""
        if self.plan.wanted is None:
            return np.arange(len(self.times))
        return np.array(sorted(pixels.dates_seen(area, self.encodings)), int)

    def fill(self, inputs: Mosaics, core: Area, out: Layers = ()) -> Layers:
        """A whole block's layers, which are written to `out` if it is given."""
        out = out or self.blank(shape_of(core))
        for area, layers in self.strips(inputs, core):
            for index, whole in enumerate(out):
                whole[..., *inside(area, core)] = layers[index]
            del layers
        return out

    def blank(self, plane: tuple[int, int]) -> Layers:
        shape = (self.plan.result_dates, len(self.encodings), *plane)
        return tuple(np.empty(shape, dtype) for dtype in self.plan.result_dtypes)

    def _coarse_level(self, samples: Mosaic, dates: np.ndarray, core: Area) -> CoarseLevel:
        area = samples_in(grown(core, COARSE_REACH, self.extent))
        values, mask = samples.read(dates, area)
        with np.errstate(over="ignore"):
            level = values.astype(np.float32, order="C")
        for start in range(0, len(dates), _DATES_AT_ONCE):
            some = slice(start, start + _DATES_AT_ONCE)
            gaps = find_gaps(values[some], None if mask is None else mask[some], self.encodings)
            np.putmask(level[some], gaps, np.nan)
        return CoarseLevel(level, (area[0].start, area[1].start))


def _return_freed_memory() -> None:
    """Glibc keeps what a block freed, and cannot reuse it for a block whose arrays have other sizes."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
