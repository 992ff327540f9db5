"""Feeding batches to the active dask scheduler, a few at a time."""

from __future__ import annotations

import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any

import dask
import dask.multiprocessing
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from xr_nllrtc._store.graph import Batch
from xr_nllrtc._store.layout import Place
from xr_nllrtc._store.retry import Failure

Outcome = tuple[Place, Any]
"""A window, and its `Record` or `Failure`."""

_TICK = 1.0  # seconds
_PAUSE_SHARE = 0.8  # of its memory limit, at which a worker stops taking tasks
_IDLE_WORKER_BYTES = 300_000_000


class Runner:
    """Runs batches on one of dask's local schedulers, or on any `get` function."""

    memory_per_thread: int | None = None

    def __init__(self, get: Callable[..., Any]) -> None:
        self._get = get
        self._outcomes: queue.SimpleQueue[Outcome | BaseException] = queue.SimpleQueue()
        self._drivers: list[Executor] = []
        self._pool: Executor | None = None
        self._stopping = False

    @property
    def shares_memory(self) -> bool:
        pool = getattr(getattr(self._get, "args", [None])[0], "__self__", None)
        return self._get is not dask.multiprocessing.get and not isinstance(pool, ProcessPoolExecutor)

    @property
    def threads(self) -> int:
        if self._get is dask.local.get_sync:
            return 1
        pool = dask.config.get("pool", None)
        return getattr(pool, "_max_workers", None) or dask.config.get("num_workers", None) or CPU_COUNT

    def run(
        self,
        batches: Iterable[Batch],
        blocks_in: Callable[[Place], int],
        tick: Callable[[], None] = lambda: None,
    ) -> Iterator[Outcome]:
        """Each window's outcome as it comes. A batch is built only when the scheduler is about to need it."""
        waiting, pending, latest = iter(batches), 0, 0
        while True:
            while self._wants_more(pending, latest) and (batch := next(waiting, None)):
                latest = sum(map(blocks_in, batch.outputs.values()))
                pending += latest
                self._submit(batch)
                del batch
            if not pending:
                return
            try:
                outcome = self._next_outcome()
            except queue.Empty:
                tick()
                continue
            pending -= blocks_in(outcome[0])
            yield outcome

    def close(self) -> None:
        """Drop what has not started, and wait for what has, so that nothing is written afterwards."""
        self._stopping = True
        for executor in (self._pool, *self._drivers):
            if executor:
                executor.shutdown(cancel_futures=True)

    def _wants_more(self, pending: int, latest: int) -> bool:
        # Local schedulers know nothing of each other, so batches overlap only where threads would idle.
        return pending < self.threads

    def _next_outcome(self) -> Outcome:
        outcome = self._outcomes.get(timeout=_TICK)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def _submit(self, batch: Batch) -> None:
        if not self._drivers:
            self._drivers.append(ThreadPoolExecutor(self.threads + 1, "nllrtc-batch"))
            if self._get is dask.multiprocessing.get:
                context = dask.multiprocessing.get_context()
                self._pool = ProcessPoolExecutor(self.threads, mp_context=context)
            elif self._get is dask.threaded.get and not dask.config.get("pool", None):
                self._pool = dask.threaded.ContextAwareThreadPoolExecutor(self.threads)
        self._drivers[0].submit(copy_context().run, self._compute, batch)

    def _compute(self, batch: Batch) -> None:
        unreported = dict(batch.outputs)

        def report(key: Any, result: Any, *_: Any) -> None:
            if self._stopping:
                raise InterruptedError
            if key in unreported:
                self._outcomes.put((unreported.pop(key), result))

        options: dict[str, Any] = {"callbacks": [*Callback.active, (None, None, None, report, None)]}
        if self._pool:
            options |= {"pool": self._pool, "chunksize": 1}
        try:
            keys = list(batch.outputs)
            for key, result in zip(keys, self._get(batch.graph, keys, **options), strict=True):
                report(key, result)
        except BaseException as error:
            self._outcomes.put(error)


class ClusterRunner(Runner):
    """Runs batches on a `distributed` cluster, which recomputes whatever a lost worker held."""

    def __init__(self, client: Any) -> None:
        super().__init__(client.get)
        self._client = client
        self._futures: dict[Any, Place] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._submitted = 0
        self._threads = 1
        workers = client.scheduler_info()["workers"].values()
        self.memory_per_thread = min(filter(None, map(_room_per_thread, workers)), default=None)
        self._count_threads()

    @property
    def shares_memory(self) -> bool:
        return False

    @property
    def threads(self) -> int:
        return self._threads

    def close(self) -> None:
        if self._futures and self._client.status == "running":
            self._client.cancel(list(self._futures))
        self._futures.clear()

    def _count_threads(self) -> None:
        self._threads = max(sum(self._client.nthreads().values()), 1)

    def _wants_more(self, pending: int, latest: int) -> bool:
        return pending <= max(latest, 2 * self.threads)  # the next batch is queued behind the running one

    def _submit(self, batch: Batch) -> None:
        self._submitted += 1
        self._count_threads()
        keys = list(batch.outputs)
        for future in self._client.get(batch.graph, keys, sync=False, priority=-self._submitted):
            self._futures[future] = batch.outputs[future.key]
            future.add_done_callback(self._finished.put)

    def _next_outcome(self) -> Outcome:
        if self._client.status in ("closing", "closed"):
            raise ConnectionError("The dask scheduler is gone. The same call resumes on another.")
        future = self._finished.get(timeout=_TICK)
        place = self._futures.pop(future)
        try:
            return place, future.result()
        except Exception as error:
            if future.cancelled():
                raise ConnectionError(
                    "The dask scheduler dropped the run: it was closed or restarted. The same call resumes."
                ) from error
            return place, Failure.of(error)
        finally:
            future.release()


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
    try:
        yield runner
    finally:
        runner.close()
