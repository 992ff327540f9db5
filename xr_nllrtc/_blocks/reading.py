"""What each block's task is given: its core and halo, and its coarse surroundings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task

from xr_nllrtc._blocks.halo import as_array, cut_into_pieces, gather, key_grid, rechunk_into_series
from xr_nllrtc._blocks.layout import coarse_samples, samples_in
from xr_nllrtc._blocks.reread import read_again
from xr_nllrtc._blocks.stack import Stack
from xr_nllrtc._blocks.task import BlockFiller, as_samples

COARSE_CHUNK = 128


@dataclass(frozen=True)
class Samples:
    """A rectangle of the coarse level, in chunks of `COARSE_CHUNK`."""

    keys: list[list[list[Any]]]  # by layer, row and column of chunks
    extent: tuple[range, range]  # among the scene's samples
    arrays: Sequence[da.Array] = ()  # that make those keys, unless they are computed already


def read_with_halo(stack: Stack, filler: BlockFiller) -> list[da.Array]:
    """Each block's core and halo, with all its dates and bands, from the values and from the mask."""
    spans = [[span.haloed for span in axis] for axis in (filler.rows, filler.columns)]
    moved = [
        [slice(span.start - axis[0].start, span.stop - axis[0].start) for span in axis] for axis in spans
    ]
    haloed = []
    for array in _layers(stack):
        pieces = cut_into_pieces(array, *spans)
        windows = gather(key_grid(pieces), pieces.chunks[2:], *moved)
        haloed.append(as_array(windows, [pieces], _chunks(pieces, spans), array.dtype, tokenize(spans)))
    return haloed


def thin(stack: Stack) -> list[da.Array]:
    """A stack's coarse samples. They wait for many blocks, so wide types are narrowed at once."""
    samples = (..., coarse_samples(stack.origin[0]), coarse_samples(stack.origin[1]))
    copies = (array[samples].map_blocks(np.copy, meta=array._meta) for array in _layers(stack))
    layers = [rechunk_into_series(array, COARSE_CHUNK, COARSE_CHUNK) for array in copies]
    if not _is_wide(stack):
        return layers
    return [
        da.map_blocks(as_samples, *layers, formats=stack.formats, meta=np.empty((0, 0, 0, 0), np.float32))
    ]


def own_samples(stack: Stack) -> Samples:
    """A stack's coarse level, from a second read of the source under keys of its own.

    Sharing the first would keep every full-resolution chunk in memory until its far neighbours had loaded.
    """
    arrays = read_again(thin(stack), "coarse")
    rows, columns = (
        samples_in(slice(origin, origin + length))
        for origin, length in zip(stack.origin, stack.values.shape[2:], strict=True)
    )
    return Samples([key_grid(array) for array in arrays], (rows, columns), arrays)


def read_coarse(stack: Stack, filler: BlockFiller, samples: Samples) -> da.Array:
    """Each block's coarse surroundings."""
    reach = [[span.coarse for span in axis] for axis in (filler.rows, filler.columns)]
    chunks = da.core.normalize_chunks(COARSE_CHUNK, tuple(map(len, samples.extent)))
    windows, *masks = (gather(keys, chunks, *reach) for keys in samples.keys)
    if not _is_wide(stack):
        convert = partial(as_samples, formats=stack.formats)
        windows = {
            at: Task(None, convert, task, *(mask[at] for mask in masks)) for at, task in windows.items()
        }
    token = tokenize([keys[0][0] for keys in samples.keys], reach, repr(stack.formats))
    return as_array(windows, samples.arrays, _chunks(stack.values, reach), np.float32, token)


def _layers(stack: Stack) -> list[da.Array]:
    return [da.asarray(array) for array in (stack.values, stack.mask) if array is not None]


def _is_wide(stack: Stack) -> bool:
    return stack.values.dtype.itemsize >= 4


def _chunks(array: Any, spans: Sequence[Sequence[slice]]) -> tuple[tuple[int, ...], ...]:
    sizes = (tuple(span.stop - span.start for span in axis) for axis in spans)
    return (array.shape[0],), (array.shape[1],), *sizes
