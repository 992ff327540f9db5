"""Trying reads and writes again, and what it means when they still fail."""

from __future__ import annotations

import errno
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dask.task_spec import Task, TaskRef

from xr_nllrtc._blocks.graphs import Call, Graph
from xr_nllrtc._gdal import UnreadableError, forget_remote_files

FIRST_DELAY = 0.5  # seconds; it doubles with each attempt
_LONGEST_DELAY = 60.0
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)
_URL_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*")
_GIVEN_UP = "xr-nllrtc gave up on this."


class OutOfReachError(OSError):
    """The store or the scratch space cannot be used, so no other window could be written either."""


class ScratchLostError(OSError):
    """Something that this run staged is not there."""


@dataclass(frozen=True)
class Retry:
    count: int
    delay: float

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        for attempt in range(self.count + 1):
            try:
                return function(*arguments)
            except Exception as error:
                if not isinstance(error, UnreadableError):  # another loader may have read through GDAL
                    forget_remote_files()
                if is_fatal(error) or _GIVEN_UP in getattr(error, "__notes__", ()):
                    raise
                if attempt == self.count:
                    error.add_note(_GIVEN_UP)  # so that the task around a write does not fill it all again
                    raise
            time.sleep(min(self.delay * 2**attempt, _LONGEST_DELAY))

    def guard(self, graph: Graph, waits: Mapping[Any, Any]) -> Graph:
        """The graph with each task retried by itself, since dask's local schedulers have no retries.

        A task that is in `waits` starts only after the key that it names there.
        """
        guarded = dict(graph)
        for key, task in graph.items():
            if type(task) is Task:
                needs = [*task.dependencies, *([waits[key]] if key in waits else [])]
                guarded[key] = Task(key, Call(_run, (self, task, needs), str(key)), *map(TaskRef, needs))
        return guarded


def _run(retry: Retry, task: Task, needs: list[Any], *inputs: Any) -> Any:
    return retry(task, dict(zip(needs, inputs, strict=True)))


def is_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in _NO_ROOM


def is_fatal(error: BaseException) -> bool:
    """Whether the other windows would fail in the same way."""
    return is_full(error) or isinstance(error, OutOfReachError | ScratchLostError | InterruptedError)


def deserves_another_round(error: BaseException) -> bool:
    """Dask gives up on a task whose workers keep dying, though pre-emption is no fault of the task."""
    return isinstance(error, ScratchLostError) or type(error).__name__ == "KilledWorker"


def describe(error: BaseException) -> str:
    text = _URL_QUERY.sub(r"\1", " ".join(str(error).split()))  # signatures are secrets
    return f"{type(error).__name__}: {text:.500}"
