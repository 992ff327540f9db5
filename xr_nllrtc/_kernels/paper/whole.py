"""What the methods that complete a whole block at once have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from xr_nllrtc._kernels import temporal
from xr_nllrtc._kernels.interface import CELL, Area, Block, Estimate, Source, Wanted
from xr_nllrtc._kernels.linear import no_estimate
from xr_nllrtc._kernels.paper import trial
from xr_nllrtc._kernels.stream import BlockStream


class WholeBlockKernel(ABC):
    """A method that needs all of a block in memory, and trusts the mask."""

    uses_coarse_level: ClassVar[bool] = False
    replaces_suspects: ClassVar[bool] = False
    cell: ClassVar[int] = CELL

    def strip_rows(self, rows: int) -> int:
        return rows

    def pieces(self, stream: BlockStream, with_deviation: bool) -> Iterator[tuple[Area, Estimate]]:
        block = stream.block(stream.core[0], stream.shape[2])
        gaps = block.gaps[:, :, *block.core]
        if gaps.all() or not gaps.any():
            yield stream.core, no_estimate((stream.result_dates, *gaps.shape[1:]), with_deviation)
        elif stream.wanted is None:
            yield stream.core, self.estimate(block, with_deviation)
        else:
            seen = ~block.gaps.all((1, 2, 3))
            block = replace(block, values=block.values[seen], gaps=block.gaps[seen], times=block.times[seen])
            yield stream.core, _on_wanted_dates(self.estimate(block, with_deviation), block, stream.wanted)

    def estimate(self, block: Block, with_deviation: bool) -> Estimate:
        """Estimate the gaps in a block's core, on its own dates."""
        return trial.estimate_with(self._complete, block, with_deviation)

    @abstractmethod
    def _complete(self, block: Block, gaps: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """See `trial.Completion`."""


def _on_wanted_dates(estimate: Estimate, block: Block, wanted: Wanted) -> Estimate:
    """A wanted day's own fill where it has one, and elsewhere a line between the filled dates."""
    series = np.where(block.gaps[:, :, *block.core], estimate.values, block.values[:, :, *block.core])
    shape = (len(wanted.times), *series.shape[1:])
    values, source = np.empty(shape), np.full(shape, Source.INTERPOLATED, np.uint8)
    deviation = None if estimate.deviation is None else np.full(shape, np.nan, np.float32)
    for band in range(shape[1]):
        flat, times, places = temporal.with_empty_dates(series[:, band], block.times, wanted.times)
        temporal.interpolate(flat, times, *temporal.bracket(flat))
        values[:, band] = flat[places].reshape(values[:, band].shape)
    for date, images in enumerate(wanted.images(block.times)):
        for image in reversed(images):
            filled = np.isfinite(series[image])
            values[date][filled], source[date][filled] = series[image][filled], Source.NLLRTC
            if deviation is not None and estimate.deviation is not None:
                deviation[date][filled] = estimate.deviation[image][filled]
    return Estimate(values, source, deviation)
