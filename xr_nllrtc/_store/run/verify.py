"""Whether the source still has the pixels that a store's finished windows were filled from."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from xr_nllrtc._blocks.gather import ChunkedStack
from xr_nllrtc._blocks.mosaic import Chunk
from xr_nllrtc._store.format.layout import Place
from xr_nllrtc._store.format.ledger import Ledger, Record, checksum
from xr_nllrtc._store.run.retry import Retry, describe
from xr_nllrtc._store.run.runners import Runner

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

_BYTES_TO_READ = 256 * 2**20
_FEWEST_WINDOWS = 2
_MOST_WINDOWS = 64


def changed_pixels(
    job: Job, ledger: Ledger, finished: np.ndarray, runner: Runner, retry: Retry
) -> str | None:
    """Read the source of some finished windows again, and name one that differs from its record."""
    records, side = _sample(job, ledger, finished), ledger.layout.block_size
    for place in records:
        stack = job.cube.crop(*ledger.layout.pixels([place])).chunked().stack()
        blocks = replace(stack, values=stack.values.rechunk({1: -1, 2: side, 3: side}, method="tasks"))
        parts = ChunkedStack.of(blocks, [0]).map(
            "check", _checksum, stack.encodings, job.plan.wanted is not None
        )
        runner.submit(place, [parts], retry)
    found = dict(runner.wait() for _ in records)
    read = {place: Record.total(own[0]) for place, own in found.items() if not isinstance(own, Exception)}
    if found and not read:
        error = next(iter(found.values()))
        raise OSError(
            f"Cannot read the source, to check that {ledger.location} was made from it: {describe(error)}"
        ) from error
    for place in sorted(read):
        then, now = records[place], read[place]
        if then != now:
            how = "the values or the mask differ"
            if then.observed != now.observed:
                how = f"{then.observed:,} values were neither masked nor nodata, and {now.observed:,} are now"
            return f"other pixels (in {ledger.layout.describe(place)}, {how})"
    return None


def _checksum(encodings: Any, sparse: bool, piece: Chunk) -> Record:
    corner = (piece.area[0].start, piece.area[1].start)
    return checksum(piece.values, piece.mask, encodings, piece.dates, corner, sparse)


def _sample(job: Job, ledger: Ledger, finished: np.ndarray) -> dict[Place, Record]:
    """Windows spread over the store, those with data first: empty ones match any source."""
    places = [(row, column) for row, column in _spread(np.argwhere(finished), _MOST_WINDOWS).tolist()]
    records = {place: record for place in places if (record := ledger.read_record(place))}
    area = math.prod(map(min, ledger.layout.window, ledger.layout.shape))
    window_bytes = area * math.prod(job.plan.shape[:2]) * job.plan.dtype.itemsize
    count = max(_BYTES_TO_READ // window_bytes, _FEWEST_WINDOWS)
    with_data = [place for place, record in records.items() if record.observed]
    chosen = [with_data[index] for index in _spread(np.arange(len(with_data)), count)]
    chosen += [place for place, record in records.items() if not record.observed]
    return {place: records[place] for place in chosen[:count]}


def _spread(items: np.ndarray, count: int) -> np.ndarray:
    return items if len(items) <= count else items[np.linspace(0, len(items) - 1, count).astype(int)]
