"""One BLAS thread for each task, with the user's setting put back afterwards.

Some BLAS builds keep a limit for each thread, so every task sets its own. Others keep one for the process,
which must last from the first task in to the last one out. threadpoolctl lets only the thread that set such
a limit lift it, so a keeper thread does both. It never ends: under Python 3.11, a thread that starts or ends
while dask's profiler looks at the others can freeze the process (python/cpython#106883).
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from xr_nllrtc._kernels.sharing import Shared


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


_while_any_task_runs = Shared(_kept_limit)


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Limit BLAS for the calling task."""
    with _while_any_task_runs, _limit():
        yield
