"""A checksum of a source's observed values and gaps.

Stores record it, so its definition is part of their format (docs/store-format.md) and must never change.
"""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from xr_nllrtc._blocks.stack import Stack
from xr_nllrtc._kernels.formats import BandFormat, find_gaps


def checksum(
    values: np.ndarray, mask: np.ndarray | None, formats: Sequence[BandFormat], origin: tuple[int, int, int]
) -> np.ndarray:
    """The checksum and the count of observed values of some dates of a block, shaped (1, 2, 1, 1).

    `origin` is their first date, row and column in the scene. Both numbers add up over dates and blocks.
    """
    total = observed = 0
    for date in range(len(values)):
        one = slice(date, date + 1)
        gaps = find_gaps(values[one], None if mask is None else mask[one], formats)
        image = values[one].astype(values.dtype.newbyteorder("<"), order="C")
        np.putmask(image, gaps, 0)
        digest = hashlib.sha256(struct.pack("<3q", origin[0] + date, *origin[1:]))
        digest.update(image.data)
        digest.update(np.packbits(gaps).data)
        total += int.from_bytes(digest.digest()[:8], "little")
        observed += gaps.size - int(np.count_nonzero(gaps))
    return np.array([total % 2**64, observed], np.uint64).reshape(1, 2, 1, 1)


def checksum_lazily(stack: Stack, block_size: int) -> da.Array:
    """Parts of the checksum of a stack that starts on the grid of blocks. Dates stay in their chunks."""
    chunks = (stack.values.chunks[0], -1, block_size, block_size)
    arrays = [None if a is None else a.rechunk(chunks, method="tasks") for a in (stack.values, stack.mask)]
    return da.map_blocks(
        _checksum_task,
        *arrays,
        formats=stack.formats,
        origin=(0, *stack.origin),
        chunks=(1, 2, 1, 1),
        meta=np.empty((0, 0, 0, 0), np.uint64),
    )


def _checksum_task(
    values: np.ndarray, mask: Any, formats: Any, origin: tuple[int, ...], block_info: Any = None
) -> np.ndarray:
    date, _, row, column = (int(start) for start, _ in block_info[0]["array-location"])
    return checksum(values, mask, formats, (date, origin[1] + row, origin[2] + column))
