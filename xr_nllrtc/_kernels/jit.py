"""One way to compile the hot loops."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

# Every fast-math flag but "nnan" and "ninf": NaN marks gaps, so tests for it must survive.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def compiled(function: Callable[..., Any] | None = None, *, fastmath: bool = True, **options: Any) -> Any:
    """Compile a serial function that releases the GIL: dask owns the parallelism."""
    if function is None:
        return partial(compiled, fastmath=fastmath, **options)
    jit = partial(
        numba.njit, nogil=True, error_model="numpy", fastmath=_FAST_MATH if fastmath else False, **options
    )
    try:
        return jit(cache=True)(function)
    except RuntimeError:  # Numba found no writable folder for its cache
        return jit()(function)
