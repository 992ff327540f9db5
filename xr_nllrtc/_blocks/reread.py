"""Another read of dask arrays, which shares no task with the first."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import dask.array as da
from dask.task_spec import Alias, DataNode

from xr_nllrtc._blocks.culling import Graph, chunk_keys, needed_tasks


def read_again(arrays: Sequence[da.Array], label: str) -> list[da.Array]:
    """The same arrays under keys of their own. Data that is already held, such as futures, stays shared.

    `dask.graph_manipulation.clone` is meant for this, but it leaves `Task` objects pointing at the old keys.
    """
    outputs = chunk_keys(arrays)
    graph = optimize(needed_tasks(arrays), outputs)
    fixed = pinned_keys(graph)
    work = (key for key, node in graph.items() if not isinstance(node, DataNode) and key not in fixed)
    renamed = {key: relabel(key, label) for key in work}
    copy = {}
    for key, node in graph.items():
        copy[renamed.get(key, key)] = node.substitute(renamed, key=renamed[key]) if key in renamed else node
    for key in outputs:
        if key not in renamed:
            copy[relabel(key, label)] = Alias(relabel(key, label), key)
    return [da.Array(copy, relabel(array.name, label), array.chunks, meta=array._meta) for array in arrays]


def optimize(graph: Graph, outputs: list[Any]) -> Graph:
    """Fuse chains of tasks, and push slices into the reads that they follow."""
    return dict(da.optimize(graph, outputs))


def relabel(key: Any, label: str) -> Any:
    return (relabel(key[0], label), *key[1:]) if isinstance(key, tuple) else f"{key}-{label}"


def pinned_keys(graph: Graph) -> set[Any]:
    """Peer-to-peer rechunks and all that feeds them: the scheduler knows their tasks by name and type."""
    barriers = {key for key, node in graph.items() if type(node).__name__ == "P2PBarrierTask"}
    if not barriers:
        return set()
    dependents = defaultdict(list)
    for key, node in graph.items():
        for barrier in node.dependencies & barriers:
            dependents[barrier].append(key)
    pinned, waiting = set(), [key for barrier in barriers for key in (barrier, *dependents[barrier])]
    while waiting:
        if (key := waiting.pop()) in graph and key not in pinned:
            pinned.add(key)
            waiting.extend(graph[key].dependencies)
    return pinned
