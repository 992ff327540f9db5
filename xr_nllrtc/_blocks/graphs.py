"""The one place that looks inside dask graphs: to cut them down, order them, split them and copy them."""

from __future__ import annotations

import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from itertools import cycle
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.blockwise import Blockwise
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task

Graph = dict[Any, Any]
"""Keys and their `dask.task_spec` nodes. A key that is needed but not listed is a future."""


@dataclass(frozen=True, repr=False, eq=False)
class Call:
    """A function and its first arguments, which dask then neither hashes nor searches for keys."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, *more: Any, block_id: tuple[int, ...] | None = None) -> Any:
        return self.function(*self.arguments, *([] if block_id is None else [block_id]), *more)

    def __dask_tokenize__(self) -> str:
        return self.token

    def map_blocks(self, name: str, *arrays: da.Array | None, **options: Any) -> da.Array:
        """Call it on each block's place and its part of `arrays`. By default each gives one object."""
        defaults = {"chunks": (1, 1, 1, 1), "meta": np.empty((0, 0, 0, 0), object)}
        return da.map_blocks(self, *arrays, name=f"nllrtc-{name}-{self.token}", **defaults | options)


def chunk_keys(arrays: Iterable[da.Array]) -> list[Any]:
    return [key for array in arrays for key in flatten(array.__dask_keys__())]


def needed_tasks(arrays: Sequence[da.Array]) -> Graph:
    """Every task that the arrays' chunks depend on, fused, and found without visiting the others.

    Dask's own culling lists every key of a graph as soon as one layer holds old-style tuples, as those of
    odc-stac and `concatenate` do. For a continent that is minutes, and gigabytes, for each window.
    """
    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    everywhere, outputs = _Keys(graph, graph.layers), chunk_keys(arrays)
    waiting: dict[Any, set[Any]] = defaultdict(set)
    for key in outputs:
        waiting[everywhere.layer_of(key)].add(key)

    tasks: Graph = {}
    order = [name for name in TopologicalSorter(graph.dependencies).static_order() if name in graph.layers]
    for name in cycle(reversed(order)):  # one round, unless layers share keys
        if waiting.keys() <= {None}:
            break
        in_reach: Any = _Keys(graph, (name, *graph.dependencies[name]))
        while wanted := waiting.pop(name, None):
            layer = graph.layers[name]
            layer = layer.cull(wanted, ())[0] if isinstance(layer, Blockwise) else layer
            tasks.update({key: layer[key] for key in wanted})
            found: Any = [tasks[key] for key in wanted]
            for key in get_dependencies(in_reach, task=found):
                if key not in tasks:
                    waiting[in_reach.layer_of(key) or everywhere.layer_of(key)].add(key)
    # Fusing also turns old-style tuples into `Task` objects, and pushes slices into the reads.
    unfused = dask.config.get("optimization.fuse.active", None) is False
    with dask.config.set({"optimization.fuse.active": True}) if unfused else nullcontext():
        return dict(da.optimize(tasks, outputs))


def in_turns(arrays: Sequence[da.Array]) -> list[Any]:
    """The arrays' keys in the order of time, since layers share the reads of a date."""
    ends = {key: (key[1] + 1) / array.numblocks[0] for array in arrays for key in chunk_keys([array])}
    return sorted(ends, key=ends.__getitem__)


def take_turns(graph: Graph, turns: Sequence[Any], at_once: int) -> dict[Any, Any]:
    """The chunk that each read must wait for, so that only about `at_once` chunks are ever under way.

    Where chunks share their inputs, dask's own order can start on nearly all of them before it ends one.
    """
    to_run = {key for key, node in graph.items() if not _is_held(key, node)}
    reads = {key for key in to_run if not graph[key].dependencies & to_run}
    waits: dict[Any, Any] = {}
    for turn, output in enumerate(turns):
        needed = {output}
        while needed := needed & to_run:
            to_run -= needed
            if turn >= at_once:
                waits |= dict.fromkeys(needed & reads, turns[turn - at_once])
            needed = {need for key in needed for need in graph[key].dependencies}
    return waits


def read_again(array: da.Array) -> da.Array:
    """The same array, from tasks that share nothing with its own but data that is already held.

    `dask.graph_manipulation.clone` is meant for this, but it leaves `Task` objects pointing at the old keys.
    """
    graph = needed_tasks([array])
    if any(map(_is_peer_to_peer, graph.values())):
        return array
    held = {key for key, node in graph.items() if _is_held(key, node)}
    names = {key: _again(key) for key in graph if key not in held}
    copy = {names[key]: graph[key].substitute(names, key=names[key]) for key in names}
    return da.Array(copy | {key: graph[key] for key in held}, _again(array.name), array.chunks, meta=array)


def is_self_contained(graph: Graph) -> bool:
    """Whether any scheduler can compute it: it needs nothing that lives on a cluster."""
    return all(
        key not in node.dependencies and node.dependencies <= graph.keys() and not _is_peer_to_peer(node)
        for key, node in graph.items()
    )


def independent_parts(graph: Graph, outputs: Sequence[Any], count: int) -> list[tuple[Graph, list[Any]]]:
    """`count` graphs that share nothing but data, as even as can be, each with its `outputs` in order."""
    leaders = list(range(len(outputs)))  # outputs that need a common task have one leader

    def leader_of(number: int) -> int:
        while leaders[number] != number:
            leaders[number] = leaders[leaders[number]]
            number = leaders[number]
        return number

    owners: dict[Any, int] = {}
    for number, output in enumerate(outputs):
        needed = [output]
        while needed:
            if (key := needed.pop()) in owners:
                leaders[leader_of(number)] = leader_of(owners[key])
            elif key == output or not isinstance(graph[key], DataNode):
                owners[key] = number
                needed += graph[key].dependencies

    loads, part_of = [0] * count, {}
    for leader, size in Counter(map(leader_of, owners.values())).most_common():
        part_of[leader] = lightest = loads.index(min(loads))
        loads[lightest] += size
    parts: list[tuple[Graph, list[Any]]] = [({}, []) for _ in range(count)]
    for key, owner in owners.items():
        parts[part_of[leader_of(owner)]][0].update(
            {need: graph[need] for need in (key, *graph[key].dependencies)}
        )
    for number, output in enumerate(outputs):
        parts[part_of[leader_of(number)]][1].append(output)
    return parts


def _is_peer_to_peer(node: Any) -> bool:
    """Whether it is part of a rechunk whose tasks the scheduler knows by name."""
    return isinstance(node, Task) and type(node) is not Task


def _is_held(key: Any, node: Any) -> bool:
    """Whether it is data, or stands for a future."""
    return isinstance(node, DataNode) or node.dependencies == {key}


def _again(key: Any) -> Any:
    return (_again(key[0]), *key[1:]) if isinstance(key, tuple) else f"{key}-again"


@dataclass(frozen=True)
class _Keys:
    """The keys of some layers, as a container that never lists them."""

    graph: HighLevelGraph
    names: Iterable[Any]

    def layer_of(self, key: Any) -> Any:
        namesake = key[0] if isinstance(key, tuple) and key else key
        if isinstance(namesake, str) and namesake in self.graph.layers and self._holds(namesake, key):
            return namesake
        return next((name for name in self.names if self._holds(name, key)), None)

    def __contains__(self, key: Any) -> bool:
        return self.layer_of(key) is not None

    def _holds(self, name: Any, key: Any) -> bool:
        layer = self.graph.layers[name]
        if isinstance(layer, Blockwise):
            return (
                isinstance(key, tuple) and len(key) > 0 and isinstance(key[0], str) and key[0] == layer.output
            )
        return key in layer
