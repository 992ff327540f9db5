"""The values that a fill does without: the gaps, and what it takes for missed cloud or shadow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import dask.array as da
import numpy as np

from xr_nllrtc._blocks.mapping import fill_lazily
from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._blocks.stack import Stack
from xr_nllrtc._encoding import Encoding, find_gaps
from xr_nllrtc._kernels.fast import FastKernel
from xr_nllrtc._kernels.interface import Area, Source


def unbelieved(stack: Stack, plan: Plan, part: Area) -> da.Array | None:
    """A part's gaps and suspect values, as (time, band, y, x). None if the mask is taken as exact."""
    if not isinstance(plan.kernel, FastKernel) or plan.kernel.missed_clouds == "trust":
        return None
    replacing = replace(plan, kernel=replace(plan.kernel, missed_clouds="replace"), quality=True)
    source = fill_lazily(stack, replacing, part).source
    assert source is not None
    return source != np.uint8(Source.OBSERVED)


def lazy_gaps(stack: Stack) -> da.Array:
    """The gaps of a stack that is backed by dask, as (time, band, y, x)."""
    arrays = [stack.values.rechunk({1: -1}, method="tasks"), "tbyx"]
    if stack.mask is not None:
        arrays += [stack.mask.rechunk({1: -1}, method="tasks"), "tmyx"]
    meta = np.empty((0, 0, 0, 0), bool)
    return da.blockwise(_gaps, "tbyx", *arrays, encodings=stack.encodings, concatenate=True, meta=meta)


def _gaps(values: np.ndarray, mask: np.ndarray | None = None, *, encodings: Sequence[Encoding]) -> np.ndarray:
    return find_gaps(values, mask, encodings)
