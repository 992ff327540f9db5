"""Mapping a kernel over a stack's blocks: lazily through dask, or at once in memory."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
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
from xr_nllrtc._blocks.task import BlockFiller, as_samples
from xr_nllrtc._kernels.interface import Window

_COARSE_CHUNK = 128


def fill_lazily(
    stack: Stack,
    plan: Plan,
    wanted: Window | None = None,
    *,
    read_side: int | None = None,
    checksums: bool = False,
) -> Filled:
    """Fill a stack, or the part `wanted` of it, which must start on the scene's grid of blocks.

    With `read_side`, squares of that side each read the source for themselves, so that only one
    square's source need be in memory at a time.
    """
    filler = _make_filler(stack, plan, wanted)
    sources = [da.asarray(array) for array in (stack.values, stack.mask) if array is not None]
    haloed = _read_with_halo(sources, filler, read_side)
    coarse = _coarse_surroundings(sources, stack, filler) if plan.kernel.uses_coarse_level else None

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


def _read_with_halo(sources: list[da.Array], filler: BlockFiller, read_side: int | None) -> list[da.Array]:
    most = max(len(filler.rows), len(filler.columns))
    count = most if read_side is None else max(read_side // filler.plan.block_size, 1)
    if count >= most:
        return [_with_halo(array, filler.rows, filler.columns) for array in sources]

    def read(i: int, j: int) -> list[da.Array]:
        spans = filler.rows[i : i + count], filler.columns[j : j + count]
        return read_again([_with_halo(array, *spans) for array in sources], f"{i}x{j}")

    squares = [
        [read(i, j) for j in range(0, len(filler.columns), count)] for i in range(0, len(filler.rows), count)
    ]
    return [da.block([[square[n] for square in row] for row in squares]) for n in range(len(sources))]


def _with_halo(array: da.Array, *spans: list[Span]) -> da.Array:
    """Each block's core and halo, with all its dates and bands."""
    (rows, row_chunks, row_spans), (columns, column_chunks, column_spans) = map(_cover, spans)
    # "tasks", since a peer-to-peer rechunk starts again whenever a worker is lost.
    cores = array[:, :, rows, columns].rechunk((-1, -1, row_chunks, column_chunks), method="tasks")
    return gather(cores, row_spans, column_spans)


def _cover(spans: list[Span]) -> tuple[slice, tuple[int, ...], list[slice]]:
    """The part of an axis that the halos cover, its chunks, and each halo within that part."""
    start, stop = spans[0].haloed.start, spans[-1].haloed.stop
    edges = sorted({start, stop, spans[-1].core.stop, *(span.core.start for span in spans)})
    halos = [slice(span.haloed.start - start, span.haloed.stop - start) for span in spans]
    return slice(start, stop), tuple(b - a for a, b in pairwise(edges)), halos


def _coarse_surroundings(sources: list[da.Array], stack: Stack, filler: BlockFiller) -> da.Array:
    """Each block's coarse samples.

    They come from a second read of the source, under keys of its own. Sharing the first would keep
    every full-resolution chunk in memory until its farthest neighbour had loaded.
    """
    samples = (..., coarse_samples(stack.origin[0]), coarse_samples(stack.origin[1]))
    reach = [[span.coarse for span in spans] for spans in (filler.rows, filler.columns)]
    thinned = read_again(
        [array[samples].map_blocks(np.copy, meta=array._meta) for array in sources], "coarse"
    )
    thinned = [array.rechunk((-1, -1, _COARSE_CHUNK, _COARSE_CHUNK), method="tasks") for array in thinned]
    convert = partial(da.map_blocks, as_samples, formats=stack.formats, meta=np.empty((0,) * 4, np.float32))
    # These wait for many blocks, so they wait in the narrower type.
    if stack.values.dtype.itemsize >= 4:
        return gather(convert(*thinned), *reach)
    return convert(*(gather(array, *reach) for array in thinned))
