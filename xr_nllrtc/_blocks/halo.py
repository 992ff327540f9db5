"""Overlapping windows of a dask array, put together by the tasks that use them.

`dask.array.overlap` cannot serve. It needs chunks as deep as the halo, and it cannot take a halo from a
margin that is not itself to be filled. Its windows are also tasks of their own, which schedulers run
as early as they can, so that overlapping copies of the whole array wait in memory.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

_STACKED_BYTES = 32 * 2**20
_STACKED_CHUNKS = 32

Windows = dict[tuple[int, int], Task]
"""Tasks without keys, by the row and column of their block."""


def cut_into_pieces(array: da.Array, rows: Sequence[slice], columns: Sequence[slice]) -> da.Array:
    """The part of an array that some windows cover, chunked so that each is a set of whole chunks."""
    edges = [sorted({end for span in spans for end in (span.start, span.stop)}) for spans in (rows, columns)]
    covered = array[:, :, *(slice(ends[0], ends[-1]) for ends in edges)]
    chunks = (tuple(stop - start for start, stop in pairwise(ends)) for ends in edges)
    return rechunk_into_series(covered, *chunks)


def rechunk_into_series(array: da.Array, *chunks: int | tuple[int, ...]) -> da.Array:
    """Rechunk y and x, with one chunk in time and band.

    Images are stacked before they are cut, or each date and band would take a task for each piece.
    """
    dates, _, rows, columns = array.chunksize
    room = _STACKED_BYTES // max(dates * rows * columns * array.itemsize, 1)  # in bands
    room = min(room, max(_STACKED_CHUNKS * array.chunksize[1], array.shape[1]))
    stacked = {0: dates * (room // array.shape[1]), 1: -1} if room >= array.shape[1] else {}
    # "tasks", since a peer-to-peer rechunk starts again whenever a worker is lost.
    return array.rechunk(stacked, method="tasks").rechunk((-1, -1, *chunks), method="tasks")


def key_grid(array: da.Array) -> list[list[Any]]:
    """The keys of an array with one chunk in time and band, by row and column."""
    keys: Any = array.__dask_keys__()
    return keys[0][0]


def gather(
    keys: list[list[Any]], chunks: Sequence[tuple[int, ...]], rows: Sequence[slice], columns: Sequence[slice]
) -> Windows:
    """Tasks for each window ``[:, :, rows[i], columns[j]]`` of a grid of chunks."""
    down, across = _parts(rows, chunks[0]), _parts(columns, chunks[1])
    return {
        (i, j): Task(
            None,
            _join,
            (list(row.values()), list(column.values())),
            *(TaskRef(keys[y][x]) for y in row for x in column),
        )
        for i, row in enumerate(down)
        for j, column in enumerate(across)
    }


def as_array(
    windows: Windows, sources: Sequence[Any], chunks: tuple[tuple[int, ...], ...], dtype: Any, token: str
) -> da.Array:
    """The array whose blocks are `windows` of `sources`. `token` tells it from others of the same."""
    name = "nllrtc-halo-" + tokenize([source.name for source in sources], token)
    layer: dict[Any, Task] = {
        (name, 0, 0, *place): task.substitute({}, key=(name, 0, 0, *place)) for place, task in windows.items()
    }
    graph = HighLevelGraph.from_collections(name, layer, dependencies=sources)
    return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0, 0), dtype))


def absorb(mapped: da.Array, windows: Sequence[da.Array]) -> da.Array:
    """Move the tasks of `windows`, from `as_array`, into the tasks that were mapped over them."""
    layers, needs = dict(mapped.dask.layers), dict(mapped.dask.dependencies)
    inner: dict[Any, Task] = {}
    for name in {array.name for array in windows}:
        inner.update(layers.pop(name))
        needs[mapped.name] = needs[mapped.name] - {name} | needs.pop(name)
    outer = layers[mapped.name].items()
    layers[mapped.name] = {
        key: task.substitute({need: inner[need] for need in task.dependencies if need in inner})
        for key, task in outer
    }
    return da.Array(HighLevelGraph(layers, needs), mapped.name, mapped.chunks, meta=mapped._meta)


def _parts(spans: Sequence[slice], chunks: tuple[int, ...]) -> list[dict[int, slice]]:
    """For each span, the chunks that it touches, and which part of each."""
    starts = list(accumulate(chunks[:-1], initial=0))
    return [
        {
            index: slice(max(span.start - starts[index], 0), span.stop - starts[index])
            for index in range(bisect_right(starts, span.start) - 1, bisect_left(starts, span.stop))
        }
        for span in spans
    ]


def _join(parts: tuple[list[slice], list[slice]], *chunks: np.ndarray) -> np.ndarray:
    remaining = iter(chunks)
    pieces = [[next(remaining)[:, :, rows, columns] for columns in parts[1]] for rows in parts[0]]
    if len(chunks) == 1:
        return pieces[0][0]
    tops = [0, *accumulate(row[0].shape[2] for row in pieces)]
    lefts = [0, *accumulate(piece.shape[3] for piece in pieces[0])]
    joined = np.empty((*chunks[0].shape[:2], tops[-1], lefts[-1]), chunks[0].dtype)
    for row, (top, bottom) in zip(pieces, pairwise(tops), strict=True):
        for piece, (left, right) in zip(row, pairwise(lefts), strict=True):
            joined[:, :, top:bottom, left:right] = piece
    return joined
