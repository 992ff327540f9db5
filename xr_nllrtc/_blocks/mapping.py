"""Mapping a kernel over a stack's blocks: lazily through dask, or at once in memory."""

from __future__ import annotations

from itertools import pairwise, product
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize

from xr_nllrtc._blocks.halo import gather
from xr_nllrtc._blocks.layout import Span, coarse_samples, lay_out
from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._blocks.reread import read_again
from xr_nllrtc._blocks.stack import Array, Filled, Stack
from xr_nllrtc._blocks.task import BlockFiller
from xr_nllrtc._kernels.interface import Window

_COARSE_CHUNK = 128


def fill_lazily(stack: Stack, plan: Plan, wanted: Window | None = None) -> Filled:
    """Fill a stack, or the part `wanted` of it, which must start on the scene's grid of blocks."""
    filler = _make_filler(stack, plan, wanted)
    sources = [None if array is None else da.asarray(array) for array in (stack.values, stack.mask)]
    haloed = [None if array is None else _with_halo(array, filler) for array in sources]
    coarse = _coarse_surroundings(sources, stack, filler) if plan.kernel.uses_coarse_level else [None, None]

    cores = (tuple(s.core.stop - s.core.start for s in spans) for spans in (filler.rows, filler.columns))
    chunks = ((stack.values.shape[0],), (stack.values.shape[1],), *cores)
    token = tokenize(haloed, coarse, plan.options, filler.times, repr(stack.formats), stack.origin, chunks)
    dtypes = _layer_dtypes(stack, plan)
    blocks = da.map_blocks(
        _fill_task,
        *haloed,
        *coarse,
        filler=filler,
        name=f"nllrtc-fill-{token}",
        chunks=chunks,
        meta=np.empty((0, 0, 0, 0), dtypes[0]),
    )
    if not plan.quality:
        return Filled(blocks)
    metas = [np.empty((0, 0, 0, 0), dtype) for dtype in dtypes]
    return Filled(*(blocks.map_blocks(getitem, index, meta=meta) for index, meta in enumerate(metas)))


def fill_in_memory(stack: Stack, plan: Plan) -> Filled:
    """Fill a NumPy stack now. Blocks are views of it, so nothing is sent to a cluster."""
    filler = _make_filler(stack, plan, None)
    samples = (..., coarse_samples(stack.origin[0]), coarse_samples(stack.origin[1]))

    def fill(i: int, j: int) -> tuple[np.ndarray, ...]:
        row, column = filler.rows[i], filler.columns[j]
        haloed = [
            None if a is None else a[..., row.haloed, column.haloed] for a in (stack.values, stack.mask)
        ]
        coarse = [
            a[samples][..., row.coarse, column.coarse]
            if plan.kernel.uses_coarse_level and a is not None
            else None
            for a in (stack.values, stack.mask)
        ]
        return filler.fill(i, j, haloed[0], haloed[1], coarse[0], coarse[1])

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


def _fill_task(*arrays: Array, filler: BlockFiller, block_id: tuple[int, ...] = ()) -> Any:
    layers = filler.fill(block_id[2], block_id[3], *arrays)
    return layers if filler.plan.quality else layers[0]


def _with_halo(array: da.Array, filler: BlockFiller) -> da.Array:
    """Each block's core and halo, with all its dates and bands."""
    (rows, row_chunks, row_spans), (columns, column_chunks, column_spans) = (
        _cover(spans) for spans in (filler.rows, filler.columns)
    )
    # "tasks", since a peer-to-peer rechunk starts again whenever a worker is lost.
    cores = array[:, :, rows, columns].rechunk((-1, -1, row_chunks, column_chunks), method="tasks")
    return gather(cores, row_spans, column_spans)


def _cover(spans: list[Span]) -> tuple[slice, tuple[int, ...], list[slice]]:
    """The part of an axis that the halos cover, its chunks, and each halo within that part."""
    start, stop = spans[0].haloed.start, spans[-1].haloed.stop
    edges = sorted({start, stop, spans[-1].core.stop, *(span.core.start for span in spans)})
    halos = [slice(span.haloed.start - start, span.haloed.stop - start) for span in spans]
    return slice(start, stop), tuple(b - a for a, b in pairwise(edges)), halos


def _coarse_surroundings(sources: list[Any], stack: Stack, filler: BlockFiller) -> list[Any]:
    """Each block's coarse samples.

    They come from a second read of the source, under keys of its own. Sharing the first would keep
    every full-resolution chunk in memory until its farthest neighbour had loaded.
    """
    samples = (..., coarse_samples(stack.origin[0]), coarse_samples(stack.origin[1]))
    reach = [[span.coarse for span in spans] for spans in (filler.rows, filler.columns)]
    surroundings = []
    for array in sources:
        if array is not None:
            thinned = read_again(array[samples].map_blocks(np.copy, meta=array._meta))
            array = gather(thinned.rechunk((-1, -1, _COARSE_CHUNK, _COARSE_CHUNK), method="tasks"), *reach)
        surroundings.append(array)
    return surroundings
