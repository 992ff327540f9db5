"""Whether the source still has the pixels that a store's finished windows were filled from."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from xr_nllrtc._blocks.gather import ChunkedStack
from xr_nllrtc._blocks.mosaic import Chunk
from xr_nllrtc._kernels.interface import Area
from xr_nllrtc._store.errors import describe
from xr_nllrtc._store.format.layout import Place
from xr_nllrtc._store.format.ledger import Ledger, Record, checksum
from xr_nllrtc._store.run.claims import Claim, Claims
from xr_nllrtc._store.run.runners import Runner

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

_BYTES_TO_READ = 256 * 2**20
_FEWEST_WINDOWS = 2
_MOST_WINDOWS = 64
_BATCHES = 8  # that share the reads of a window on a cluster


def changed_pixels(
    job: Job, ledger: Ledger, finished: np.ndarray, claims: Claims, runner: Runner
) -> str | None:
    """Read the source of some finished windows again, and name one that differs from its record."""
    records = _sample(job, ledger, finished, claims.of_other_runs())
    for place in records:
        build = partial(_checksum_graph, area=ledger.layout.pixels([place]), side=ledger.layout.block_size)
        runner.compute(place, build, job, claims.retry, _BATCHES)
    found = dict(runner.wait() for _ in records)
    read = {
        place: Record.total(parts[0]) for place, parts in found.items() if not isinstance(parts, Exception)
    }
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


def _checksum_graph(job: Job, area: Area, side: int) -> list[da.Array]:
    stack = job.cube.crop(*area).chunked().stack()
    blocks = replace(stack, values=stack.values.rechunk({1: -1, 2: side, 3: side}, method="tasks"))
    return [
        ChunkedStack.of(blocks, [0]).map("check", _checksum, stack.encodings, job.plan.wanted is not None)
    ]


def _checksum(encodings: Any, sparse: bool, chunk: Chunk) -> Record:
    corner = (chunk.area[0].start, chunk.area[1].start)
    return checksum(chunk.values, chunk.mask, encodings, chunk.dates, corner, sparse)


def _sample(job: Job, ledger: Ledger, finished: np.ndarray, claims: list[Claim]) -> dict[Place, Record]:
    """Windows that two runs disputed, and some spread over the store. Empty ones match any source."""
    places = [(row, column) for row, column in _spread(np.argwhere(finished), _MOST_WINDOWS).tolist()]
    records = ledger.read_records(places)
    # A job whose only window is its last has recorded nothing yet.
    records = records or {claim.place: claim.record for claim in claims if claim.state == "written"}
    disputed = ledger.read_records([claim.place for claim in claims if claim.state == "disputed"])
    area = math.prod(map(min, ledger.layout.window, ledger.layout.shape))
    window_bytes = area * math.prod(job.plan.shape[:2]) * job.plan.dtype.itemsize
    count = max(_BYTES_TO_READ // window_bytes, _FEWEST_WINDOWS)
    with_data = [place for place, record in records.items() if record.observed]
    chosen = [with_data[index] for index in _spread(np.arange(len(with_data)), count)]
    chosen += [place for place, record in records.items() if not record.observed]
    return {place: records[place] for place in chosen[:count]} | disputed


def _spread(items: np.ndarray, count: int) -> np.ndarray:
    return items if len(items) <= count else items[np.linspace(0, len(items) - 1, count).astype(int)]
