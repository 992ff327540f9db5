"""Letting a task reuse the memory that it frees, with the worker's setting put back afterwards.

Dask starts its workers with `MALLOC_TRIM_THRESHOLD_` set. Then glibc maps each array over 128 kB afresh
and unmaps it when freed, and a kernel spends as long in page faults as on its work.
"""

from __future__ import annotations

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from xr_nllrtc._kernels.sharing import Shared

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_DEFAULT_MMAP_THRESHOLD = 128 * 2**10
_WHILE_FILLING = {_M_TRIM_THRESHOLD: 32 * 2**20, _M_MMAP_THRESHOLD: 8 * 2**20}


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


_while_any_task_runs = Shared(_raised_thresholds)


@contextmanager
def reused_heap() -> Iterator[None]:
    """Keep freed memory until the calling task ends, and then hand it back to the system."""
    if not _settings_at_start():
        yield
        return
    try:
        with _while_any_task_runs:
            yield
    finally:
        ctypes.CDLL(None).malloc_trim(0)
