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
from xr_nllrtc._blocks.reading import read_coarse, read_with_halo
from xr_nllrtc._blocks.stack import Array, Filled, Stack
from xr_nllrtc._blocks.task import BlockFiller, as_samples
from xr_nllrtc._kernels.interface import Window


def fill_lazily(
    stack: Stack,
    plan: Plan,
    wanted: Window | None = None,
    *,
    read_side: int | None = None,
    checksums: bool = False,
) -> Filled:
    """Fill a stack, or the part `wanted` of it, which must start on the scene's grid of blocks."""
    filler = _make_filler(stack, plan, wanted)
    sources = [da.asarray(array) for array in (stack.values, stack.mask) if array is not None]
    haloed = read_with_halo(sources, filler, read_side)
    coarse = read_coarse(sources, filler, stack.origin) if plan.kernel.uses_coarse_level else None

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
    filler = _make_filler(stack, plan, None)
    samples = (..., coarse_samples(stack.origin[0]), coarse_samples(stack.origin[1]))

    def fill(i: int, j: int) -> tuple[np.ndarray, ...]:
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
        return filler.fill(i, j, haloed[0], haloed[1], coarse)

    blocks = list(product(range(len(filler.rows)), range(len(filler.columns))))
    if len(blocks) == 1:
        return Filled(*fill(0, 0))
    layers = [np.empty(stack.values.shape, dtype) for dtype in _layer_dtypes(stack, plan)]

    def fill_in_place(i: int, j: int) -> None:
        for layer, core in zip(layers, fill(i, j), strict=True):
            layer[..., filler.rows[i].core, filler.columns[j].core] = core

    serial = dask.config.get("scheduler", None) in ("synchronous", "sync", "single-threaded")
    tasks = {f"nllrtc-fill-{i}-{j}": (fill_in_place, i, j) for i, j in blocks}
    (dask.get if serial else dask.threaded.get)(tasks, list(tasks))
    return Filled(*layers)


def _make_filler(stack: Stack, plan: Plan, wanted: Window | None) -> BlockFiller:
    lengths = stack.values.shape[2:]
    rows, columns = (
        lay_out(part, origin, length, plan.block_size, plan.kernel.search_radius)
        for part, origin, length in zip(
            wanted or [slice(0, length) for length in lengths], stack.origin, lengths, strict=True
        )
    )
    return BlockFiller(plan, stack.times, stack.formats, rows, columns)


def _layer_dtypes(stack: Stack, plan: Plan) -> list[Any]:
    return [stack.values.dtype, np.uint8, np.float32] if plan.quality else [stack.values.dtype]


def _fill_task(*arrays: Array, filler: BlockFiller, checksums: bool, block_id: tuple[int, ...] = ()) -> Any:
    layers = filler.fill(block_id[2], block_id[3], *arrays)
    if checksums:
        return *layers, filler.checksum(block_id[2], block_id[3], *arrays[:2])
    return layers if filler.plan.quality else layers[0]
