"""Bringing each block its halo and its coarse surroundings, through a dask graph.

`dask.array.overlap` cannot serve. It needs chunks as deep as the halo, it cannot take a halo from a margin
that is not itself to be filled, and it cannot leave out empty dates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, product
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from xr_nllrtc._blocks.areas import grown, touched
from xr_nllrtc._blocks.graphs import Call, read_again
from xr_nllrtc._blocks.mosaic import Chunk, Mosaic
from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._blocks.stack import Stack
from xr_nllrtc._blocks.task import PIXELS, SAMPLES, Mosaics
from xr_nllrtc._encoding import Encoding
from xr_nllrtc._kernels.interface import COARSE_REACH, Area

_CHUNK_BYTES = 32 * 2**20
_BYTES_OF_ALL_BANDS = 128 * 2**20  # a date's bands stay together up to this size
_MOST_CHUNKS = 32  # of the source that are joined into one, unless they are one date's bands


@dataclass(frozen=True)
class ChunkedStack:
    """A lazy stack, regrouped so that its small chunks do not each take a task of their own."""

    stack: Stack
    edges: list[list[int]]  # of its chunks along each axis; rows and columns are the scene's

    @classmethod
    def of(cls, stack: Stack, axes: Sequence[int] = (1, 0)) -> ChunkedStack:
        """Join chunks along `axes`, in that order, while they are small."""
        values = da.asarray(stack.values)
        sizes, joined = list(values.chunks), 1
        for axis in axes:
            size = max(math.prod(map(max, sizes)) * values.dtype.itemsize, 1)
            room = (
                _BYTES_OF_ALL_BANDS // size
                if axis == 1
                else min(_CHUNK_BYTES // size, _MOST_CHUNKS // joined)
            )
            count = max(min(room, len(sizes[axis])), 1)
            sizes[axis] = tuple(sum(sizes[axis][at : at + count]) for at in range(0, len(sizes[axis]), count))
            joined *= count
        # "tasks", since a peer-to-peer rechunk starts again whenever a worker is lost.
        values, mask = values.rechunk(tuple(sizes), method="tasks"), stack.mask
        if mask is not None:
            mask_sizes = (sizes[0], sizes[1] if mask.shape[1] > 1 else 1, *sizes[2:])
            mask = da.asarray(mask).rechunk(mask_sizes, method="tasks")
        edges = [
            list(accumulate(lengths, initial=at))
            for lengths, at in zip(sizes, (0, 0, *stack.origin), strict=True)
        ]
        return cls(replace(stack, values=values, mask=mask), edges)

    def map(self, name: str, function: Callable[..., Any], *arguments: Any, token: str = "") -> da.Array:
        """An array of objects: ``function(*arguments, chunk)`` for each chunk."""
        is_final = not (self.stack.hook and self.stack.hook.reach)
        call = Call(_on_chunk, (function, arguments, self.edges, is_final))
        call = replace(call, token=token) if token else call
        return call.map_blocks(name, self.stack.values, self.stack.mask)


def gather(
    stacks: Mapping[str, Stack], rows: list[slice], columns: list[slice], plan: Plan, read_twice: bool
) -> da.Array:
    """An array of objects: the `Mosaics` of each block. Only `PIXELS` has samples, and with its codes a halo.

    With `read_twice` the samples have a read of their own. If many blocks shared the first, each chunk would
    wait in memory until its far neighbours had loaded.
    """
    halo, coarse, sparse = plan.kernel.search_radius, plan.kernel.uses_coarse_level, plan.wanted is not None
    layer: dict[Any, Task] = {}
    sources: list[Any] = []
    keys, forms = {}, {}
    codes, hook = stacks[PIXELS].codes, stacks[PIXELS].hook
    reach = hook.reach if hook else 0
    margins = {PIXELS: halo} | dict.fromkeys(codes, halo + reach if reach else 0)
    for name, stack in {**stacks, **codes}.items():
        chunks, margin = ChunkedStack.of(stack), margins.get(name, 0)
        encodings = stack.encodings if sparse and name == PIXELS else None
        token = tokenize(chunks.stack.values, chunks.stack.mask, stack.origin, repr(encodings), reach)
        areas = [grown(core, margin, stack.extent) for core in product(rows, columns)]
        forms[name] = Mosaic.like(stack, sparse=encodings is not None)
        sources.append(chunks.map("chunk", _same, token=token))
        keys[name] = _cut(sources[-1], chunks.edges, areas, encodings, layer)
        if coarse and name == PIXELS:
            samples = chunks.map("samples", _samples, encodings, token=token)
            sources.append(read_again(samples) if read_twice else samples)
            areas = [grown(core, COARSE_REACH, stack.extent) for core in product(rows, columns)]
            forms[SAMPLES] = forms[name]
            keys[SAMPLES] = [
                [(sources[-1].name, *at) for at in _places(chunks.edges, area)] for area in areas
            ]

    name = "nllrtc-gather-" + tokenize([source.name for source in sources], rows, columns, halo)
    bundle = Call(_bundle, (forms,), name)
    for index, place in enumerate(product(range(len(rows)), range(len(columns)))):
        needs = (List(*map(TaskRef, keys[layer_name][index])) for layer_name in forms)
        layer[name, 0, 0, *place] = Task((name, 0, 0, *place), bundle, *needs)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=sources)
    return da.Array(graph, name, ((1,), (1,), (1,) * len(rows), (1,) * len(columns)), meta=sources[0])


def _cut(
    chunks: da.Array, edges: list[list[int]], areas: list[Area], encodings: Any, layer: dict[Any, Task]
) -> list[list[Any]]:
    """Add tasks that cut chunks where the areas end, so that a halo keeps little alive. Gives their keys."""
    ends = [sorted({end for area in areas for end in (area[axis].start, area[axis].stop)}) for axis in (0, 1)]
    name = f"nllrtc-cut-{tokenize(chunks.name, ends)}"
    keys: list[list[Any]] = []
    cut = Call(_cut_chunk, (encodings,), name)
    for area in areas:
        keys.append([])
        for i, j in product(*map(touched, ends, area)):
            part = (slice(*ends[0][i : i + 2]), slice(*ends[1][j : j + 2]))
            for place in _places(edges, part):
                keys[-1].append(key := (name, i, j, *place))
                if key not in layer:
                    layer[key] = Task(key, cut, TaskRef((chunks.name, *place)), *part)
    return keys


def _places(edges: list[list[int]], area: Area) -> list[tuple[int, ...]]:
    return list(product(*(range(len(axis) - 1) for axis in edges[:2]), *map(touched, edges[2:], area)))


def _on_chunk(
    function: Any, arguments: Any, edges: Any, is_final: bool, place: Any, values: Any, mask: Any
) -> Any:
    dates, bands, rows, columns = (slice(*axis[at : at + 2]) for axis, at in zip(edges, place, strict=True))
    values, mask = np.asarray(values), None if mask is None else np.asarray(mask)
    return function(
        *arguments, Chunk(np.arange(dates.start, dates.stop), bands, (rows, columns), values, mask, is_final)
    )


def _same(chunk: Chunk) -> Chunk:
    return chunk


def _samples(encodings: Sequence[Encoding] | None, chunk: Chunk) -> Chunk:
    return chunk.samples().copy(encodings)


def _cut_chunk(encodings: Sequence[Encoding] | None, chunk: Chunk, *area: Any) -> Chunk:
    part = chunk.cut(area)
    return part if encodings is None and part.area == chunk.area else part.copy(encodings)


def _bundle(forms: Mapping[str, Mosaic], *chunks: list[Chunk]) -> Mosaics:
    return {
        name: replace(form, chunks=held) for (name, form), held in zip(forms.items(), chunks, strict=True)
    }
