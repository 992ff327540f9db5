"""A graph of many small tasks as a few batches, each of which one task of a cluster computes by itself.

A scheduler spends about a millisecond on a task, and a window of a year's cube reads 800 chunks.
"""

from __future__ import annotations

import pickle
import threading
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import cloudpickle
import dask
import dask.array as da

from xr_nllrtc._blocks.graphs import Graph, chunk_keys, in_turns, independent_parts, take_turns
from xr_nllrtc._store.run.retry import Retry

_LARGEST_SOURCE = 32 * 2**20  # pickled bytes; unpickled, they take about five times as much on each worker
_LARGEST_MESSAGE = 8 * 2**20  # dask warns of larger ones
_CHUNKS_UNDER_WAY = 1


class Sealed:
    """A value that travels as bytes, so that the scheduler neither unpickles nor searches it."""

    def __init__(self, value: Any = None, packed: bytes | None = None) -> None:
        self._packed = zlib.compress(cloudpickle.dumps(value), 1) if packed is None else packed
        self._opened: list[Any] = []
        self._lock = threading.Lock()

    @property
    def value(self) -> Any:
        with self._lock:
            if not self._opened:
                self._opened.append(pickle.loads(zlib.decompress(self._packed)))
        return self._opened[0]

    def __call__(self, *arguments: Any) -> Any:
        return self.value(*arguments)

    def __reduce__(self) -> Any:
        return Sealed, (None, self._packed)

    def __sizeof__(self) -> int:
        return len(self._packed)


@dataclass(frozen=True)
class Batch:
    """Some chunks of some arrays, and all the tasks that they need."""

    graph: Graph
    chunks: dict[Any, tuple[int, int]]  # for each key in its turn, the number of its array and its own
    retry: Retry


def split_into_batches(graph: Graph, arrays: Sequence[da.Array], retry: Retry, count: int) -> list[Sealed]:
    """Batches that share no task, so that nothing is read twice. Some may be empty."""
    numbers = {key: (n, at) for n, array in enumerate(arrays) for at, key in enumerate(chunk_keys([array]))}
    return [
        Sealed(Batch(tasks, {key: numbers[key] for key in outputs}, retry))
        for tasks, outputs in independent_parts(graph, in_turns(arrays), count)
    ]


def run_batch(batches: Sealed, number: int) -> dict[tuple[int, int], Any]:
    batch = batches.value[number].value
    keys = list(batch.chunks)
    graph = batch.retry.guard(batch.graph, take_turns(batch.graph, keys, _CHUNKS_UNDER_WAY))
    results = dask.get(graph, keys, callbacks=[]) if keys else ()
    return dict(zip(batch.chunks.values(), results, strict=True))


def join_batches(*results: dict[tuple[int, int], Any]) -> list[list[Any]]:
    """For each array, a list of its chunks."""
    joined = {number: result for batch in results for number, result in batch.items()}
    arrays: dict[int, list[Any]] = {}
    for number in sorted(joined):
        arrays.setdefault(number[0], []).append(joined[number])
    return list(arrays.values())


def seal_if_small(source: Any) -> Sealed | None:
    """None if it is large, or if only the scheduler can compute it."""
    pickler = _SourcePickler()
    try:
        pickler.dump(source)
    except (_UnfitError, pickle.PicklingError, TypeError):
        return None
    packed = zlib.compress(pickler.written.getvalue(), 1)
    return Sealed(packed=packed) if len(packed) <= _LARGEST_MESSAGE else None


class _UnfitError(Exception):
    pass


class _SourcePickler(cloudpickle.Pickler):
    """Gives up early, since a graph can be vast."""

    def __init__(self) -> None:
        super().__init__(self)
        self.written = BytesIO()

    def write(self, data: Any) -> None:
        if self.written.tell() + memoryview(data).nbytes > _LARGEST_SOURCE:
            raise _UnfitError
        self.written.write(memoryview(data).tobytes("A"))

    def reducer_override(self, obj: Any) -> Any:
        if type(obj).__module__.startswith(("distributed.client", "distributed.shuffle")):
            raise _UnfitError  # a future, or a peer-to-peer rechunk
        return super().reducer_override(obj)
