"""Running several small graphs at once on the active dask scheduler."""

from __future__ import annotations

import queue
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.multiprocessing
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import List, Task, TaskRef

from xr_nllrtc._blocks.graphs import Graph, chunk_keys, needed_tasks, take_turns
from xr_nllrtc._store.run.retry import Retry

_TICK = 1.0  # seconds
_CHUNKS_UNDER_WAY = 2  # of one graph, for each thread
_PAUSE_SHARE = 0.8  # of its memory limit, at which a worker stops taking tasks
_IDLE_WORKER_BYTES = 300_000_000
_INITIALIZER = "multiprocessing.initializer"


class Runner:
    """Runs graphs on one of dask's local schedulers, or on any `get` function."""

    memory_per_thread: int | None = None

    def __init__(self, get: Callable[..., Any]) -> None:
        self._get, self._initializer = get, dask.config.get(_INITIALIZER, None)
        self._running: dict[Any, Hashable] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._drivers: Executor | None = None
        self._pool: Executor | None = None
        self._stopping = False

    @property
    def _executor(self) -> Any:
        """The one that the user gave as the scheduler, or as its pool."""
        return getattr(getattr(self._get, "args", [None])[0], "__self__", dask.config.get("pool", None))

    @property
    def shares_memory(self) -> bool:
        pooled = isinstance(self._executor, ThreadPoolExecutor)
        return pooled or self._get in (dask.threaded.get, dask.local.get_sync)

    @property
    def on_this_machine(self) -> bool:
        processes = self._get is dask.multiprocessing.get or isinstance(self._executor, ProcessPoolExecutor)
        return self.shares_memory or processes

    @property
    def threads(self) -> int:
        if self._get is dask.local.get_sync:
            return 1
        return (
            getattr(self._executor, "_max_workers", None) or dask.config.get("num_workers", None) or CPU_COUNT
        )

    def submit(self, label: Hashable, arrays: Sequence[da.Array], retry: Retry) -> None:
        """Start to compute arrays of objects. Their result is a list of the objects of each."""
        graph, key = needed_tasks(arrays), f"collect-{arrays[0].name}"
        graph = retry.guard(graph, take_turns(graph, arrays, _CHUNKS_UNDER_WAY * self.threads))
        graph[key] = Task(key, _listed, *(List(*map(TaskRef, chunk_keys([array]))) for array in arrays))
        future = self._start(graph, key)
        self._running[future] = label
        future.add_done_callback(self._finished.put)

    def wait(self, tick: Callable[[], None] = lambda: None) -> tuple[Any, Any]:
        """The label of the next graph to end, and its result or its error."""
        while True:
            self._check()
            try:
                future = self._finished.get(timeout=_TICK)
            except queue.Empty:
                tick()
                continue
            if future in self._running:
                label = self._running.pop(future)
                try:
                    return label, future.result()
                except Exception as error:
                    self._check(future)
                    return label, error

    def stop(self) -> None:
        """Drop what has not started, and wait for what has, so that nothing is written afterwards."""
        self._stopping = True
        for executor in (self._pool, self._drivers):
            if executor:
                executor.shutdown(cancel_futures=executor is self._drivers)
        self._running, self._pool, self._drivers, self._stopping = {}, None, None, False

    def _check(self, failed: Any = None) -> None:
        """Raise if the scheduler is gone."""

    def _start(self, graph: Graph, key: str) -> Any:
        """A local `get` blocks, so each runs in a thread of its own, and all share one pool."""
        if self._drivers is None:
            self._drivers = ThreadPoolExecutor(1 if self.threads == 1 else 2 * self.threads, "nllrtc-graph")
            if self._get is dask.multiprocessing.get and not self._executor:
                start = partial(dask.multiprocessing.initialize_worker_process, self._initializer)
                self._pool = ProcessPoolExecutor(self.threads, dask.multiprocessing.get_context(), start)
            elif self._get is dask.threaded.get and not self._executor:
                self._pool = ThreadPoolExecutor(self.threads, "nllrtc-task")

        def before_task(*_: Any) -> None:
            if self._stopping:
                raise InterruptedError

        options: dict[str, Any] = {"callbacks": [*Callback.active, (None, None, before_task, None, None)]}
        if self._pool:
            options |= {"pool": self._pool, "chunksize": 1}
        return self._drivers.submit(copy_context().run, partial(self._get, graph, key, **options))


class ClusterRunner(Runner):
    """Runs graphs on a `distributed` cluster, which recomputes whatever a lost worker held."""

    def __init__(self, client: Any) -> None:
        super().__init__(client.get)
        self._client, self._threads = client, 0
        workers = client.scheduler_info(n_workers=-1)["workers"].values()  # some releases list only 5
        self.memory_per_thread = min(filter(None, map(_room_per_thread, workers)), default=None)

    @property
    def on_this_machine(self) -> bool:
        from distributed import LocalCluster

        return isinstance(self._client.cluster, LocalCluster)

    @property
    def threads(self) -> int:
        self._threads = self._threads or sum(self._client.nthreads().values())
        return max(self._threads, 1)

    def stop(self) -> None:
        if self._running and self._client.status == "running":
            self._client.cancel(list(self._running))
        self._running = {}

    def _check(self, failed: Any = None) -> None:
        if self._client.status in ("closing", "closed") or (failed is not None and failed.cancelled()):
            raise ConnectionError("The dask scheduler was closed or restarted. The same call resumes.")
        self._threads = 0  # clusters grow and shrink

    def _start(self, graph: Graph, key: str) -> Any:
        return self._client.get(graph, key, sync=False)


def _listed(*items: Any) -> list[Any]:
    return list(items)


def _room_per_thread(worker: dict[str, Any]) -> int | None:
    if not worker["memory_limit"]:
        return None
    return max(int(_PAUSE_SHARE * worker["memory_limit"] - _IDLE_WORKER_BYTES) // worker["nthreads"], 1)


@contextmanager
def active_runner() -> Iterator[Runner]:
    """A runner for whichever scheduler `compute` would use."""
    get = get_scheduler() or dask.threaded.get
    client = getattr(get, "__self__", None)
    runner = ClusterRunner(client) if hasattr(client, "scheduler_info") else Runner(get)
    # The runner's pool runs the initializer, and dask warns if it finds both.
    with dask.config.set({_INITIALIZER: None} if get is dask.multiprocessing.get else {}):
        try:
            yield runner
        finally:
            runner.stop()
