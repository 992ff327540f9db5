"""What each block's task is given: its core and halo, and its coarse surroundings."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import product

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task

from xr_nllrtc._blocks.halo import Windows, as_array, cut_into_pieces, gather, rechunk_into_series
from xr_nllrtc._blocks.layout import coarse_samples
from xr_nllrtc._blocks.reread import read_again
from xr_nllrtc._blocks.task import BlockFiller, as_samples

_COARSE_CHUNK = 128


def read_with_halo(sources: list[da.Array], filler: BlockFiller, read_side: int | None) -> list[da.Array]:
    """Each block's core and halo, with all its dates and bands, from the values and from the mask.

    With `read_side`, each square of that side reads for itself, so that no source waits for the next.
    """
    rows, columns = ([span.haloed for span in spans] for spans in (filler.rows, filler.columns))
    most = max(len(rows), len(columns))
    count = most if read_side is None else max(read_side // filler.plan.block_size, 1)
    windows: list[Windows] = [{} for _ in sources]
    read: list[list[da.Array]] = [[] for _ in sources]
    for top, left in product(range(0, len(rows), count), range(0, len(columns), count)):
        spans = rows[top : top + count], columns[left : left + count]
        pieces = [cut_into_pieces(array, *spans) for array in sources]
        pieces = read_again(pieces, f"{top}x{left}") if count < most else pieces
        for layer, array in enumerate(pieces):
            found = gather(array, *map(_from_first, spans))
            windows[layer] |= {(top + i, left + j): task for (i, j), task in found.items()}
            read[layer].append(array)
    return [
        as_array(own, arrays, _chunks(arrays[0], rows, columns), arrays[0].dtype, tokenize(rows, columns))
        for own, arrays in zip(windows, read, strict=True)
    ]


def read_coarse(sources: list[da.Array], filler: BlockFiller, origin: tuple[int, int]) -> da.Array:
    """Each block's coarse samples.

    They come from a second read of the source, under keys of its own. Sharing the first would keep
    every full-resolution chunk in memory until its farthest neighbour had loaded.
    """
    samples = (..., coarse_samples(origin[0]), coarse_samples(origin[1]))
    thinned = read_again(
        [array[samples].map_blocks(np.copy, meta=array._meta) for array in sources], "coarse"
    )
    thinned = [rechunk_into_series(array, _COARSE_CHUNK, _COARSE_CHUNK) for array in thinned]
    reach = [[span.coarse for span in spans] for spans in (filler.rows, filler.columns)]
    convert = partial(as_samples, formats=filler.formats)
    if sources[0].dtype.itemsize >= 4:  # they wait for many blocks, so they wait in the narrower type
        thinned = [da.map_blocks(convert, *thinned, meta=np.empty((0, 0, 0, 0), np.float32))]
        windows = gather(thinned[0], *reach)
    else:
        layers = [gather(array, *reach) for array in thinned]
        windows = {place: Task(None, convert, *(layer[place] for layer in layers)) for place in layers[0]}
    token = tokenize(reach, repr(filler.formats))
    return as_array(windows, thinned, _chunks(thinned[0], *reach), np.float32, token)


def _from_first(spans: Sequence[slice]) -> list[slice]:
    return [slice(span.start - spans[0].start, span.stop - spans[0].start) for span in spans]


def _chunks(array: da.Array, *spans: Sequence[slice]) -> tuple[tuple[int, ...], ...]:
    return (*array.chunks[:2], *(tuple(span.stop - span.start for span in axis) for axis in spans))
