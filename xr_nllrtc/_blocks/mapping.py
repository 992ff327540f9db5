"""Mapping a kernel over a stack's blocks: lazily through dask, or at once in memory."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize

from xr_nllrtc._blocks.halo import absorb
from xr_nllrtc._blocks.layout import coarse_samples, lay_out
from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._blocks.reading import Samples, own_samples, read_coarse, read_with_halo
from xr_nllrtc._blocks.stack import Array, Filled, Stack
from xr_nllrtc._blocks.task import BlockFiller, as_samples
from xr_nllrtc._kernels.interface import Window


def fill_lazily(
    stack: Stack,
    plan: Plan,
    wanted: Window | None = None,
    *,
    samples: Samples | None = None,
    checksums: bool = False,
) -> Filled:
    """Fill a stack, or the part `wanted` of it, which must start on the scene's grid of blocks.

    The coarse level is read from the stack, unless `samples` supply it.
    """
    if samples is None and plan.kernel.uses_coarse_level:
        samples = own_samples(stack)
    filler = _make_filler(stack, plan, wanted, samples)
    haloed = read_with_halo(stack, filler)
    coarse = None if samples is None else read_coarse(stack, filler, samples)

    cores = (tuple(s.core.stop - s.core.start for s in spans) for spans in (filler.rows, filler.columns))
    chunks = ((stack.values.shape[0],), (stack.values.shape[1],), *cores)
    token = tokenize(
        haloed, coarse, plan.options, filler.times, repr(stack.formats), stack.origin, chunks, checksums
    )
    metas = [np.empty((0, 0, 0, 0), dtype) for dtype in _layer_dtypes(stack, plan)]
    blocks = da.map_blocks(
        _fill_task,
        *[*haloed, None][:2],
        coarse,
        filler=filler,
        checksums=checksums,
        name=f"nllrtc-fill-{token}",
        chunks=chunks,
        meta=metas[0],
    )
    blocks = absorb(blocks, [array for array in (*haloed, coarse) if array is not None])
    if not (plan.quality or checksums):
        return Filled(blocks)
    filled = Filled(*(blocks.map_blocks(getitem, index, meta=meta) for index, meta in enumerate(metas)))
    if not checksums:
        return filled
    sums = blocks.map_blocks(getitem, -1, chunks=(1, 2, 1, 1), meta=np.empty((0, 0, 0, 0), np.uint64))
    return replace(filled, checksums=sums)


def fill_in_memory(stack: Stack, plan: Plan) -> Filled:
    """Fill a NumPy stack now. Blocks are views of it, so nothing is sent to a cluster."""
    filler = _make_filler(stack, plan)
    samples = (..., coarse_samples(stack.origin[0]), coarse_samples(stack.origin[1]))

    def fill(i: int, j: int, out: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        row, column = filler.rows[i], filler.columns[j]
        haloed: list[Any] = [
            None if a is None else a[..., row.haloed, column.haloed] for a in (stack.values, stack.mask)
        ]
        coarse = None
        if plan.kernel.uses_coarse_level:
            near = (
                a[samples][..., row.coarse, column.coarse]
                for a in (stack.values, stack.mask)
                if a is not None
            )
            coarse = as_samples(*near, formats=stack.formats)
        return filler.fill(i, j, haloed[0], haloed[1], coarse, out)

    blocks = list(product(range(len(filler.rows)), range(len(filler.columns))))
    if len(blocks) == 1:
        return Filled(*fill(0, 0))
    layers = [np.empty(stack.values.shape, dtype) for dtype in _layer_dtypes(stack, plan)]

    def fill_in_place(i: int, j: int) -> None:
        cores = [layer[..., filler.rows[i].core, filler.columns[j].core] for layer in layers]
        for core, filled in zip(cores, fill(i, j, out=cores[0]), strict=True):
            if filled is not core:
                core[...] = filled

    serial = dask.config.get("scheduler", None) in ("synchronous", "sync", "single-threaded")
    tasks = {f"nllrtc-fill-{i}-{j}": (fill_in_place, i, j) for i, j in blocks}
    (dask.get if serial else dask.threaded.get)(tasks, list(tasks))
    return Filled(*layers)


def _make_filler(
    stack: Stack, plan: Plan, wanted: Window | None = None, samples: Samples | None = None
) -> BlockFiller:
    lengths = stack.values.shape[2:]
    parts = wanted or [slice(0, length) for length in lengths]
    extent = (None, None) if samples is None else samples.extent
    rows, columns = (
        lay_out(
            parts[axis],
            stack.origin[axis],
            lengths[axis],
            plan.block_size,
            plan.kernel.search_radius,
            extent[axis],
        )
        for axis in (0, 1)
    )
    return BlockFiller(plan, stack.times, stack.formats, rows, columns)


def _layer_dtypes(stack: Stack, plan: Plan) -> list[Any]:
    return [stack.values.dtype, np.uint8, np.float32] if plan.quality else [stack.values.dtype]


def _fill_task(*arrays: Array, filler: BlockFiller, checksums: bool, block_id: tuple[int, ...] = ()) -> Any:
    layers = filler.fill(block_id[2], block_id[3], *arrays)
    if checksums:
        return *layers, filler.checksum(block_id[2], block_id[3], *arrays[:2])
    return layers if filler.plan.quality else layers[0]
