"""Two settings of the whole process that a fill needs. The user's own are put back after the last task."""

from __future__ import annotations

import ctypes
import os
import platform
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_DEFAULT_MMAP_THRESHOLD = 128 * 2**10
_WHILE_FILLING = {_M_TRIM_THRESHOLD: 32 * 2**20, _M_MMAP_THRESHOLD: 8 * 2**20}


class _Shared:
    """A context that many threads may be in at once, and that is entered once for them all."""

    def __init__(self, context: Callable[[], AbstractContextManager[None]]) -> None:
        self._context, self._lock, self._held, self._holders = context, threading.Lock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._held.enter_context(self._context())
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._held.close()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _limit() -> Any:
    return _controller().limit(limits=1, user_api="blas")


@cache
def _keeper(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(1, "nllrtc-blas")


@contextmanager
def _kept_limit() -> Iterator[None]:
    keeper, held = _keeper(os.getpid()), ExitStack()
    keeper.submit(lambda: held.enter_context(_limit())).result()
    try:
        yield
    finally:
        keeper.submit(held.close).result()


_blas_limit = _Shared(_kept_limit)


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Limit BLAS for the calling task.

    Some BLAS builds keep a limit for each thread, so every task sets its own. Others keep one for the
    process, which must last from the first task in to the last one out. threadpoolctl lets only the thread
    that set such a limit lift it, so a keeper thread does both. It never ends: under Python 3.11, a thread
    that starts or ends while dask's profiler looks at the others can freeze the process
    (python/cpython#106883).
    """
    with _blas_limit, _limit():
        yield


@cache
def _settings_at_start() -> dict[int, int]:
    """Empty unless they are dask's kind: without any, glibc adapts by itself, and others are the user's."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    tuned = "MALLOC_MMAP_THRESHOLD_" in os.environ or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
    eager = trim.isdecimal() and int(trim) < _WHILE_FILLING[_M_TRIM_THRESHOLD]
    if tuned or not eager or platform.libc_ver()[0] != "glibc":
        return {}
    return {_M_TRIM_THRESHOLD: int(trim), _M_MMAP_THRESHOLD: _DEFAULT_MMAP_THRESHOLD}


@contextmanager
def _raised_thresholds() -> Iterator[None]:
    for setting in _WHILE_FILLING.items():
        ctypes.CDLL(None).mallopt(*setting)
    try:
        yield
    finally:
        for setting in _settings_at_start().items():
            ctypes.CDLL(None).mallopt(*setting)


_kept_heap = _Shared(_raised_thresholds)


@contextmanager
def reused_heap() -> Iterator[None]:
    """Keep freed memory until the calling task ends, and then hand it back to the system.

    Dask starts its workers with `MALLOC_TRIM_THRESHOLD_` set. Then glibc maps each array over 128 kB afresh
    and unmaps it when freed, and a kernel spends as long in page faults as on its work.
    """
    if not _settings_at_start():
        yield
        return
    try:
        with _kept_heap:
            yield
    finally:
        ctypes.CDLL(None).malloc_trim(0)
