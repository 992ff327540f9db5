"""Trying reads and writes again."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dask.task_spec import Task, TaskRef

from xr_nllrtc._blocks.graphs import Call, Graph
from xr_nllrtc._gdal import UnreadableError, forget_remote_files
from xr_nllrtc._store.errors import OutOfReachError, ScratchLostError, WriteError, describe, is_fatal
from xr_nllrtc._store.storage.location import Location

FIRST_DELAY = 0.5  # seconds; it doubles with each attempt
_LONGEST_DELAY = 60.0
_GIVEN_UP = "xr-nllrtc gave up on this."
_PROBE = "nllrtc-probe"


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
                if is_fatal(error) or isinstance(error, ScratchLostError | WriteError):
                    raise
                if _GIVEN_UP in getattr(error, "__notes__", ()):
                    raise
                if attempt == self.count:
                    error.add_note(_GIVEN_UP)  # so that the task around a read does not fill it all again
                    raise
            time.sleep(min(self.delay * 2**attempt, _LONGEST_DELAY))

    def write(self, folder: Location, function: Callable[..., Any], *arguments: Any) -> None:
        """Retry a write. If it still fails, find out whether it alone is refused or all in `folder` are."""
        try:
            self(function, *arguments)
        except Exception as error:
            if is_fatal(error):
                raise
            if isinstance(error, PermissionError) and _denies_writes(folder):
                raise OutOfReachError(
                    f"every write to {folder} is denied ({describe(error)}), so the run stopped. Renew the "
                    "credentials of the workers, or allow them to write there"
                ) from error
            raise WriteError(describe(error)) from error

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


def _denies_writes(folder: Location) -> bool:
    try:
        folder.set(_PROBE, b"")
    except Exception as error:
        return isinstance(error, PermissionError)
    with suppress(Exception):
        folder.discard(_PROBE)
    return False
