"""The tasks that a few chunks need, found without visiting the rest of their graph.

Dask's own culling lists every key of a graph as soon as one layer holds old-style tuples, as those of
odc-stac and `concatenate` do. For a continent that is minutes, and gigabytes, for each window.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import dask.array as da
from dask._task_spec import convert_legacy_graph
from dask.blockwise import Blockwise
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

Graph = dict[Any, Any]
"""Keys and their `dask.task_spec` nodes. A key that is needed but not listed is a future."""


def chunk_keys(arrays: Iterable[da.Array]) -> list[Any]:
    return [key for array in arrays for key in flatten(array.__dask_keys__())]


def needed_tasks(arrays: Iterable[da.Array]) -> Graph:
    """Every task that the arrays' chunks depend on."""
    arrays = list(arrays)
    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    everywhere = _Keys(graph, graph.layers)
    waiting: dict[Any, set[Any]] = defaultdict(set)
    for key in chunk_keys(arrays):
        waiting[everywhere.layer_of(key)].add(key)

    tasks: Graph = {}
    for name in cycle(reversed(graph._toposort_layers())):  # one round, unless layers share keys
        if waiting.keys() <= {None}:
            break
        in_reach = _Keys(graph, (name, *graph.dependencies[name]))
        while wanted := waiting.pop(name, None):
            found = convert_legacy_graph(_pick(graph.layers[name], wanted), in_reach)
            tasks.update(found)
            for key in {key for task in found.values() for key in task.dependencies if key not in tasks}:
                waiting[in_reach.layer_of(key) or everywhere.layer_of(key)].add(key)
    return tasks


def _pick(layer: Any, keys: set[Any]) -> Mapping[Any, Any]:
    if isinstance(layer, Blockwise):
        layer = layer.cull(keys, ())[0]
    return {key: layer[key] for key in keys}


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
