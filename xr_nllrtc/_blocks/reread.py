"""A second read of a dask array, which shares no task with the first."""

from __future__ import annotations

from typing import Any

import dask.array as da
from dask.core import flatten
from dask.task_spec import Alias, Task


def read_again(array: da.Array) -> da.Array:
    """The same array under keys of its own. Data that is already held, such as futures, stays shared.

    `dask.graph_manipulation.clone` is meant for this, but it leaves `Task` objects pointing at the old keys.
    """
    outputs = list(flatten(array.__dask_keys__()))
    graph = dict(array.__dask_optimize__(array.__dask_graph__(), outputs))
    work = (key for key, node in graph.items() if _does_work(key, node))
    renamed = {key: _rename(key) for key in (*work, *outputs)}
    copy = {key: node for key, node in graph.items() if not _does_work(key, node)}
    for key, new in renamed.items():
        if key in copy or key not in graph:
            copy[new] = Alias(new, key)
        else:
            node = graph[key]
            copy[new] = node.substitute({d: renamed[d] for d in node.dependencies if d in renamed}, key=new)
    return da.Array(copy, _rename(array.name), array.chunks, meta=array._meta)


def _does_work(key: Any, node: Any) -> bool:
    return isinstance(node, Task) or (isinstance(node, Alias) and node.target != key)


def _rename(key: Any) -> Any:
    return (_rename(key[0]), *key[1:]) if isinstance(key, tuple) else f"coarse-{key}"
