"""Tasks that try again, and that hand a failure on as a value, so that it stops only what depends on it."""

from __future__ import annotations

import errno
import pickle
import re
import time
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from dask.task_spec import Alias, DataNode, Task, TaskRef

from xr_nllrtc._blocks.culling import Graph
from xr_nllrtc._blocks.reread import pinned_keys, relabel

FIRST_DELAY = 0.5  # seconds; it doubles with each attempt
_LONGEST_DELAY = 60.0
# When signatures expire, thousands of reads fail alike, and waiting for each would take days.
_PATIENT_FAILURES = 3
_URL_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*")


@dataclass(frozen=True)
class Failure:
    """The result of a task that kept failing, and of every task after it."""

    message: str
    fatal: bool = False  # no other window could be written either
    error: BaseException | None = None

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        text = _URL_QUERY.sub(r"\1", " ".join(str(error).split()))  # signatures are secrets
        full = isinstance(error, OSError) and error.errno in (
            errno.ENOSPC,
            errno.EDQUOT,
            errno.EROFS,
            errno.EFBIG,
        )
        return cls(
            f"{type(error).__name__}: {text:.400}", full or isinstance(error, StoreOutOfReachError), error
        )

    @property
    def lost_workers(self) -> bool:
        """Dask gives up on a task whose workers keep dying, though pre-emption is no fault of the task."""
        return type(self.error).__name__ == "KilledWorker"

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:  # many errors do not survive the trip from a worker
            error = None
        return Failure, (self.message, self.fatal, error)


class StoreOutOfReachError(OSError):
    """A worker does not see the store that the driver made."""


def guard(graph: Graph, outputs: Collection[Any], label: str, retries: int) -> Graph:
    """The graph with each task guarded, and with `label` in its keys, which no other graph then shares."""
    pinned = pinned_keys(graph)
    renamed = {key: relabel(key, label) for key in graph if key not in pinned}
    guarded = {key: graph[key] for key in pinned}

    def resolve(key: Any) -> Any:
        """Fusing leaves an alias for each chain of tasks, and a scheduler would run those too."""
        while key in renamed and isinstance(graph[key], Alias):
            key = graph[key].target
        return renamed.get(key, key)

    for key, new in renamed.items():
        node = graph[key]
        if isinstance(node, DataNode):
            guarded[new] = DataNode(new, node.value)
        elif isinstance(node, Alias):
            if key in outputs:
                guarded[new] = Alias(new, resolve(key))
        else:
            needs = list(node.dependencies)
            # A cluster holds back reads until it has threads for them, if it knows which tasks they are.
            reads = all(isinstance(graph.get(need), DataNode) for need in needs)
            attempt = _Attempt(node, needs, label, retries, FIRST_DELAY)
            inputs = (TaskRef(resolve(need)) for need in needs)
            guarded[new] = Task(new, attempt, *inputs, _data_producer=reads)
    return guarded


def is_guarded(node: Any) -> bool:
    return isinstance(node, Task) and isinstance(node.func, _Attempt)


@dataclass(frozen=True, repr=False, eq=False)
class _Attempt:
    task: Task
    needs: list[Any]
    label: str
    retries: int
    first_delay: float

    def __call__(self, *inputs: Any) -> Any:
        for value in inputs:
            if isinstance(value, Failure):
                return value
        attempt, lost = 0, _lost_causes(self.label)
        while True:
            try:
                return self.task(dict(zip(self.needs, inputs, strict=True)))
            except Exception as error:
                failure = Failure.of(error)
            if failure.fatal or attempt >= self.retries:
                lost.append(self.task.key)
                return failure
            if len(lost) < _PATIENT_FAILURES:
                time.sleep(min(self.first_delay * 2**attempt, _LONGEST_DELAY))
            elif attempt:
                return failure
            attempt += 1


@lru_cache(maxsize=16)
def _lost_causes(label: str) -> list[Any]:
    """The tasks of one graph that this process has retried in vain."""
    return []
