"""Running several small graphs at once on the active dask scheduler."""

from __future__ import annotations

import queue
import time
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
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

from xr_nllrtc._blocks.graphs import (
    Call,
    Graph,
    chunk_keys,
    in_turns,
    is_self_contained,
    needed_tasks,
    take_turns,
)
from xr_nllrtc._messages import phrase
from xr_nllrtc._store.run.batches import Sealed, join_batches, run_batch, seal_if_small, split_into_batches
from xr_nllrtc._store.run.retry import Retry

Build = Callable[[Any], Sequence[da.Array]]
"""Makes arrays of objects from a source. Their result is a list of the objects of each."""

_TICK = 1.0  # seconds
_CHUNKS_UNDER_WAY = 2  # of one graph, for each thread
_PAUSE_SHARE = 0.8  # of its memory limit, at which a worker stops taking tasks
_IDLE_WORKER_BYTES = 300_000_000
_THREADS_TO_ASK_FOR = 128  # of a cluster that has none: an adaptive one grows with the work that it is shown
_INITIALIZER = "multiprocessing.initializer"


class Runner:
    """Runs graphs on one of dask's local schedulers, or on any `get` function, in their order."""

    memory_per_thread: int | None = None

    def __init__(self, get: Callable[..., Any]) -> None:
        self._get, self._initializer = get, dask.config.get(_INITIALIZER, None)
        self._running: dict[Any, Hashable] = {}
        self._finished: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()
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

    @property
    def threads_to_feed(self) -> int:
        return self.threads

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    def call(self, label: Hashable, name: str, function: Callable[[], Any], priority: int = 0) -> None:
        """Start a single task."""
        key = f"nllrtc-{name}-{uuid.uuid4().hex}"
        self._watch(label, self._start({key: Task(key, self._opaque(function))}, key, priority))

    def compute(
        self, label: Hashable, build: Build, source: Any, retry: Retry, batches: int = 1, priority: int = 0
    ) -> int:
        """Start to compute ``build(source)``, on a cluster in some `batches`. Gives the count of tasks."""
        arrays = build(source)
        return self._compute_graph(label, needed_tasks(arrays), arrays, retry, priority)

    def poll(self) -> tuple[Any, Any] | None:
        """The label of a graph that has ended, and its result or its error. None if none ends soon."""
        self._check()
        with suppress(queue.Empty):
            future, outcome = self._finished.get(timeout=_TICK)
            if future in self._running:
                self._check(future)
                return self._running.pop(future), outcome
        return None

    def wait(self) -> tuple[Any, Any]:
        while (ended := self.poll()) is None:
            pass
        return ended

    def stop(self) -> None:
        """Drop what has not started, and wait for what has, so that nothing is written afterwards."""
        self._stopping = True
        for executor in (self._pool, self._drivers):
            if executor:
                executor.shutdown(cancel_futures=executor is self._drivers)
        self._running, self._pool, self._drivers, self._stopping = {}, None, None, False

    def _compute_graph(
        self, label: Hashable, graph: Graph, arrays: Sequence[da.Array], retry: Retry, priority: int
    ) -> int:
        key = f"collect-{arrays[0].name}"
        graph = retry.guard(graph, take_turns(graph, in_turns(arrays), _CHUNKS_UNDER_WAY * self.threads))
        graph[key] = Task(key, _listed, *(List(*map(TaskRef, chunk_keys([array]))) for array in arrays))
        self._watch(label, self._start(graph, key, priority))
        return sum(array.npartitions for array in arrays)

    def _watch(self, label: Hashable, future: Any) -> None:
        self._running[future] = label
        future.add_done_callback(self._on_done)

    def _on_done(self, future: Any) -> None:
        with self._reporting_errors(future):
            self._finished.put((future, future.result()))

    @contextmanager
    def _reporting_errors(self, future: Any) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._finished.put((future, error))
        except BaseException as error:  # a task may raise anything, and the driver must still hear of it
            self._finished.put((future, InterruptedError(repr(error))))

    def _opaque(self, function: Callable[[], Any]) -> Callable[[], Any]:
        return Call(function, ())

    def _check(self, ended: Any = None) -> None:
        """Raise if the scheduler is gone."""

    def _start(self, graph: Graph, key: str, priority: int) -> Any:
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
    """Runs graphs on a `distributed` cluster as a few coarse tasks each, and never waits for it."""

    def __init__(self, client: Any) -> None:
        super().__init__(client.get)
        workers = client.scheduler_info(n_workers=-1)["workers"].values()  # some releases list only 5
        self.memory_per_thread = min(filter(None, map(_room_per_thread, workers)), default=None)
        self._client, self._threads = client, sum(worker["nthreads"] for worker in workers)
        self._counted_at = time.monotonic()
        self._source: Any = None
        self._sealed: Sealed | None = None
        self._sent: Any = None

    @property
    def on_this_machine(self) -> bool:
        from distributed import LocalCluster

        return isinstance(self._client.cluster, LocalCluster)

    @property
    def threads(self) -> int:
        return max(self._threads, 1)

    @property
    def threads_to_feed(self) -> int:
        return self._threads or _THREADS_TO_ASK_FOR

    def compute(
        self, label: Hashable, build: Build, source: Any, retry: Retry, batches: int = 1, priority: int = 0
    ) -> int:
        token = uuid.uuid4().hex
        graph: Graph = {}
        needs: list[tuple[Any, int]]
        # Tasks that wait for the source do not count as work, so an empty cluster would not grow for them.
        if self._threads and (sent := self._send(source)) is not None:
            key = f"nllrtc-plan-{token}"
            graph[key] = Task(key, Sealed(partial(_split_on_worker, build, retry, batches)), sent)
            needs = [(TaskRef(key), number) for number in range(batches)]
        else:
            tasks = needed_tasks(arrays := build(source))
            if not is_self_contained(tasks):
                return self._compute_graph(label, tasks, arrays, retry, priority)
            needs = [(Sealed([batch]), 0) for batch in split_into_batches(tasks, arrays, retry, batches)]
        keys = [(f"nllrtc-read-{token}", number) for number in range(len(needs))]
        graph |= {key: Task(key, run_batch, *need) for key, need in zip(keys, needs, strict=True)}
        key = f"nllrtc-join-{token}"
        graph[key] = Task(key, join_batches, *map(TaskRef, keys))
        self._watch(label, self._start(graph, key, priority))
        return len(keys)

    def stop(self) -> None:
        if self._running and self._client.status == "running":
            self._client.cancel(list(self._running))
        self._running, self._source, self._sealed, self._sent = {}, None, None, None

    def _send(self, source: Any) -> Any:
        """The source as a future, if it is small enough for each worker to hold, and to build graphs from."""
        if source is not self._source:
            self._source, self._sealed, self._sent = source, seal_if_small(source), None
        if self._sealed is not None and (self._sent is None or self._sent.status == "error"):
            self._sent = self._client.submit(_same, self._sealed, key=f"nllrtc-source-{uuid.uuid4().hex}")
        return self._sent

    def _on_done(self, future: Any) -> None:
        if future.cancelled():
            self._finished.put((future, InterruptedError()))
        else:
            self._in_background(self._fetch, future)

    def _in_background(self, request: Callable[..., Any], *arguments: Any) -> None:
        """On the client's own loop. A thread would wait for good if the client closed meanwhile."""
        with suppress(RuntimeError, AttributeError):  # it has closed, which `_check` reports
            self._client.loop.add_callback(request, *arguments)

    async def _fetch(self, future: Any) -> None:
        with self._reporting_errors(future):
            self._finished.put((future, await self._client.gather(future, asynchronous=True)))

    def _opaque(self, function: Callable[[], Any]) -> Callable[[], Any]:
        return Sealed(function)

    def _check(self, ended: Any = None) -> None:
        if self._client.status in ("closing", "closed") or (ended is not None and ended.cancelled()):
            raise ConnectionError(
                f"The dask scheduler was closed or restarted. The same {phrase('call', 'command')} resumes."
            )
        if time.monotonic() - self._counted_at > _TICK:  # clusters grow and shrink
            self._counted_at = float("inf")
            self._in_background(self._count_threads)

    async def _count_threads(self) -> None:
        with suppress(Exception):  # the old count will do
            self._threads = sum((await self._client.nthreads(asynchronous=True)).values())
        self._counted_at = time.monotonic()

    def _start(self, graph: Graph, key: str, priority: int) -> Any:
        try:
            return self._client.get(graph, key, sync=False, priority=priority)
        except Exception:
            self._check()
            raise


def _split_on_worker(build: Build, retry: Retry, batches: int, source: Sealed) -> Sealed:
    arrays = build(source.value)
    return Sealed(split_into_batches(needed_tasks(arrays), arrays, retry, batches))


def _same(thing: Any) -> Any:
    return thing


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
