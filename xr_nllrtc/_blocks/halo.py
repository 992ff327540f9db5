"""Overlapping windows of a dask array.

`dask.array.overlap` cannot serve: it needs chunks as deep as the halo, and it cannot take a halo from
a margin that is not itself to be filled.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, product
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph


def gather(array: da.Array, rows: Sequence[slice], columns: Sequence[slice]) -> da.Array:
    """An array whose block (i, j) is ``array[:, :, rows[i], columns[j]]``.

    `array` must have one chunk in time and band.
    """
    token = tokenize(array, rows, columns)
    name, piece_name = f"nllrtc-halo-{token}", f"nllrtc-edge-{token}"
    row_parts = [list(_parts(span, array.chunks[2])) for span in rows]
    column_parts = [list(_parts(span, array.chunks[3])) for span in columns]
    graph: dict[Any, Any] = {}
    for i, j in product(range(len(rows)), range(len(columns))):
        pieces: list[list[Any]] = []
        for row, down in row_parts[i]:
            pieces.append([])
            for column, across in column_parts[j]:
                key: tuple[Any, ...] = (array.name, 0, 0, row, column)
                if (down, across) != (slice(None), slice(None)):
                    whole, key = key, (piece_name, i, j, row, column)
                    graph[key] = (_cut, whole, down, across)
                pieces[-1].append(key)
        graph[name, 0, 0, i, j] = (_join, pieces)
    chunks = (*array.chunks[:2], *(tuple(s.stop - s.start for s in spans) for spans in (rows, columns)))
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[array])  # type: ignore[list-item]
    return da.Array(layers, name, chunks, meta=np.empty((0, 0, 0, 0), array.dtype))


def _parts(span: slice, chunks: tuple[int, ...]) -> Iterator[tuple[int, slice]]:
    """The chunks that a span touches, and which part of each."""
    for index, (start, stop) in enumerate(pairwise(accumulate(chunks, initial=0))):
        if span.start <= start and stop <= span.stop:
            yield index, slice(None)
        elif start < span.stop and span.start < stop:
            yield index, slice(max(span.start - start, 0), span.stop - start)


def _cut(chunk: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    return chunk[:, :, rows, columns].copy()  # a view would keep the whole chunk alive


def _join(pieces: list[list[np.ndarray]]) -> np.ndarray:
    return pieces[0][0] if len(pieces) == len(pieces[0]) == 1 else np.block(pieces)
