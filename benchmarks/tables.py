"""Timing and printing, shared by the benchmarks."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import dask
from threadpoolctl import threadpool_limits

T = TypeVar("T")


def timed(function: Callable[[], T]) -> tuple[T, float]:
    """A function's result and its CPU seconds, on one thread."""
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        start = time.process_time()
        result = function()
        return result, time.process_time() - start


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as it comes. Floats get two decimals."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()
