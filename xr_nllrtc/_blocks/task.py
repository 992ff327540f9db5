"""The work of one task: one haloed block in, its filled core out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_nllrtc._blocks.checksum import checksum
from xr_nllrtc._blocks.layout import Span
from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._kernels.finish import fill_block
from xr_nllrtc._kernels.formats import BandFormat, find_gaps
from xr_nllrtc._kernels.interface import Block, CoarseLevel


def as_samples(
    values: np.ndarray, mask: np.ndarray | None = None, *, formats: Sequence[BandFormat]
) -> np.ndarray:
    """Values as the coarse level takes them: float32, with NaN in the gaps."""
    with np.errstate(over="ignore"):
        samples = values.astype(np.float32, order="C")
    np.putmask(samples, find_gaps(values, mask, formats), np.nan)
    return samples


def _compact(values: np.ndarray) -> np.ndarray:
    """In C order. Where dates or bands vary fastest, a copy by rows stays in cache and is far quicker."""
    if abs(values.strides[-1]) == values.itemsize or values.flags.c_contiguous:
        return np.ascontiguousarray(values)
    compact = np.empty(values.shape, values.dtype)
    for row in range(values.shape[2]):
        compact[:, :, row] = values[:, :, row]
    return compact


@dataclass(frozen=True)
class BlockFiller:
    """Fills any block of one layout."""

    plan: Plan
    times: np.ndarray
    formats: tuple[BandFormat, ...]
    rows: list[Span]
    columns: list[Span]

    def fill(
        self,
        i: int,
        j: int,
        values: np.ndarray,
        mask: np.ndarray | None,
        samples: np.ndarray | None,
        out: np.ndarray | None = None,
    ) -> tuple[np.ndarray, ...]:
        """The layers of block (i, j), with dates in the order they came in. The first may be `out`."""
        row, column = self.rows[i], self.columns[j]
        in_order = bool(np.all(np.diff(self.times) >= 0))
        order: Any = slice(None) if in_order else np.argsort(self.times, kind="stable")

        coarse = None
        if samples is not None:
            coarse = CoarseLevel(
                np.ascontiguousarray(samples[order]), (row.coarse_origin, column.coarse_origin)
            )
        values = _compact(values[order])
        block = Block(
            values,
            find_gaps(values, None if mask is None else mask[order], self.formats),
            np.ascontiguousarray(self.times[order], np.float64),
            (row.core_in_halo, column.core_in_halo),
            (row.origin, column.origin),
            coarse,
        )
        layers = fill_block(block, self.plan.kernel, self.formats, self.plan.max_gap, self.plan.quality, out)
        return layers if in_order else tuple(layer[np.argsort(order)] for layer in layers)

    def checksum(self, i: int, j: int, values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        """The checksum of the source under the core of block (i, j)."""
        spans = self.rows[i], self.columns[j]
        core: Any = (..., *(span.core_in_halo for span in spans))
        row, column = (span.origin + span.core_in_halo.start for span in spans)
        return checksum(values[core], None if mask is None else mask[core], self.formats, (0, row, column))
