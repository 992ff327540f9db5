"""Mapping a kernel over a stack's blocks: lazily through dask, or at once in memory."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from operator import getitem
from typing import Any

import dask
import numpy as np
from dask.base import tokenize

from xr_nllrtc._blocks.areas import inside, shape_of
from xr_nllrtc._blocks.gather import gather
from xr_nllrtc._blocks.graphs import Call
from xr_nllrtc._blocks.mosaic import Mosaic
from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._blocks.stack import Filled, Stack
from xr_nllrtc._blocks.task import PIXELS, SAMPLES, Filler, Mosaics
from xr_nllrtc._kernels.interface import Area


def fill_lazily(stack: Stack, plan: Plan, part: Area | None = None) -> Filled:
    """Fill a stack, or a part of it, which must start on the scene's grid of cells."""
    rows, columns = _blocks(stack, plan, part)
    filler = Filler(plan, stack.times, stack.encodings, stack.extent, stack.hook)
    inputs = gather({PIXELS: stack}, rows, columns, plan, read_twice=True)
    token = tokenize(inputs.name, plan.options, plan.wanted, stack.times, repr(stack.encodings), stack.hook)
    sizes = (tuple(span.stop - span.start for span in axis) for axis in (rows, columns))
    metas = [np.empty((0, 0, 0, 0), dtype) for dtype in plan.result_dtypes]
    blocks = Call(_fill_block, (filler, rows, columns), token).map_blocks(
        "fill", inputs, chunks=((plan.result_dates,), (len(stack.encodings),), *sizes), meta=metas[0]
    )
    if not plan.quality:
        return Filled(blocks)
    return Filled(*(blocks.map_blocks(getitem, index, meta=meta) for index, meta in enumerate(metas)))


def fill_in_memory(stack: Stack, plan: Plan) -> Filled:
    """Fill a NumPy stack now. Blocks read views of it, so nothing is sent to a cluster."""
    filler = Filler(plan, stack.times, stack.encodings, stack.extent, stack.hook)
    inputs = _mosaics(stack)
    layers = filler.blank(shape_of(stack.extent))

    def fill(core: Area) -> None:
        filler.fill(inputs, core, tuple(layer[..., *inside(core, stack.extent)] for layer in layers))

    cores = product(*_blocks(stack, plan))
    tasks = {f"nllrtc-fill-{index}": (Call(fill, (core,)),) for index, core in enumerate(cores)}
    serial = dask.config.get("scheduler", None) in ("synchronous", "sync", "single-threaded")
    (dask.get if serial or len(tasks) == 1 else dask.threaded.get)(tasks, list(tasks))
    return Filled(*layers)


def mask_as_filled(stack: Stack) -> np.ndarray:
    """A small stack's mask, computed, less what its hook spares."""
    mask, codes = dask.compute(stack.mask, {name: layer.values for name, layer in stack.codes.items()})
    if not (stack.hook and stack.hook.reach):
        return mask
    layers = {name: replace(layer, values=codes[name]) for name, layer in stack.codes.items()}
    inputs = _mosaics(replace(stack, values=mask, mask=mask, codes=layers))  # the bands need not be read
    return stack.hook(inputs, *[stack.extent] * 3).read(np.arange(len(mask)), stack.extent)[1]


def _mosaics(stack: Stack) -> Mosaics:
    pixels, codes = Mosaic.of(stack), {name: Mosaic.of(layer) for name, layer in stack.codes.items()}
    return {PIXELS: pixels, SAMPLES: pixels.samples(), **codes}


def _blocks(stack: Stack, plan: Plan, part: Area | None = None) -> list[list[slice]]:
    """The rows and the columns of the blocks, counted in the scene."""
    found = []
    for axis, whole in enumerate(stack.extent):
        start, stop, _ = (part[axis] if part else slice(None)).indices(whole.stop - whole.start)
        starts = range(whole.start + start, end := whole.start + stop, plan.block_size)
        found.append([slice(at, min(at + plan.block_size, end)) for at in starts])
    return found


def _fill_block(filler: Filler, rows: list[slice], columns: list[slice], place: Any, inputs: Mosaics) -> Any:
    layers = filler.fill(inputs, (rows[place[2]], columns[place[3]]))
    return layers if filler.plan.quality else layers[0]
