"""One run of `fill_to_zarr`: begin or resume a store, write the missing windows, and say what is left."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

import xr_nllrtc
from xr_nllrtc._store.errors import IncompleteStoreError
from xr_nllrtc._store.graph import Batch, guarded, source_chunks, writing_batch
from xr_nllrtc._store.layout import Place
from xr_nllrtc._store.ledger import Ledger, begin, erase
from xr_nllrtc._store.manifest import layout_of
from xr_nllrtc._store.pixels import changed_pixels
from xr_nllrtc._store.progress import Progress
from xr_nllrtc._store.request import Draft, Request, carry_on, draft, existing_ledger, refusal
from xr_nllrtc._store.retry import Failure
from xr_nllrtc._store.runners import Runner, active_runner
from xr_nllrtc._store.skeleton import build_skeleton, open_store, undecoded_names
from xr_nllrtc._store.windows import Pace, batches, choose_pace, select

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

_LISTED_WINDOWS = 8
_LISTED_CAUSES = 3


def write(job: Job, request: Request) -> xr.Dataset:
    """Write the windows that the request selects and the store lacks, and open the store."""
    with active_runner() as runner:
        new = draft(job, request, runner)
        job, ledger = _begin_or_resume(new, request)
        selected = select(ledger.layout, request.region, request.part)
        before = ledger.finished(selected)
        if difference := changed_pixels(job, ledger, before, runner, request.retries):
            raise refusal(ledger.location, difference)

        failures = _write_windows(job, request, ledger, runner, selected, before)
        after = ledger.finished(selected)
        if (missing := selected & ~after).any():
            raise _incomplete(job, ledger, missing, failures)
        # Jobs that start together have no windows to compare until now.
        if not before.any() and (
            difference := changed_pixels(job, ledger, after & ~selected, runner, request.retries)
        ):
            raise ValueError(f"Another job wrote to {ledger.location} from {difference}. Delete the store.")
    if after.all() and not before.all():
        ledger.location.remove_partial_files()
    return open_store(ledger.location, ledger.zarr_format, undecoded_names(job, new.dataset))


def _begin_or_resume(new: Draft, request: Request) -> tuple[Job, Ledger]:
    skeleton = None
    if (ledger := existing_ledger(new.job, request)) is None:
        # Built first, so that a cube that cannot be written costs no old store.
        skeleton = build_skeleton(new.job, new.dataset, layout_of(new.manifest), new.manifest["zarr_format"])
        if request.overwrite:
            erase(request.location)
        ledger = begin(request.location, new.manifest)
    agreed = carry_on(new, request, ledger)
    if not ledger.has_skeleton:
        if skeleton is None or ledger.manifest != new.manifest:
            skeleton = build_skeleton(agreed.job, agreed.dataset, ledger.layout, ledger.zarr_format)
        ledger.write_skeleton(skeleton)
    return agreed.job, ledger


def _write_windows(
    job: Job, request: Request, ledger: Ledger, runner: Runner, selected: np.ndarray, finished: np.ndarray
) -> dict[Place, Failure]:
    wanted = selected & ~finished
    failures: dict[Place, Failure] = {}
    causes: set[str] = set()
    with closing(
        Progress(int(selected.sum()), int((selected & finished).sum()), request.progress)
    ) as progress:
        if wanted.any() and (release := ledger.manifest["written_by"]) != xr_nllrtc.__version__:
            progress.note(f"the store was begun by xr-nllrtc {release}, whose fills may differ a little")
        for rounds_left in range(request.retries, -1, -1):
            graphs = _batches(job, ledger, runner, wanted, request.retries)
            wanted = np.zeros_like(wanted)
            for place, result in runner.run(graphs, ledger.layout.blocks_in, progress.tick):
                if not isinstance(result, Failure):
                    progress.advance()
                elif result.lost_workers and rounds_left:
                    wanted[place] = True
                else:
                    failures[place] = result
                    progress.advance(failed=True)
                    if result.fatal:
                        runner.close()
                        return {place: result}
                    if result.message not in causes and len(causes) < _LISTED_CAUSES:
                        causes.add(result.message)
                        progress.note(
                            f"{ledger.layout.describe(place)} failed, carrying on: {result.message}"
                        )
            if not wanted.any():
                break
    return failures


def _batches(job: Job, ledger: Ledger, runner: Runner, wanted: np.ndarray, retries: int) -> Iterator[Batch]:
    chunks = source_chunks(job)
    survey = job.survey(lambda graph, keys: runner.hold(guarded(graph, dict.fromkeys(keys), retries, {})))

    def pace() -> Pace:
        chosen = choose_pace(job.plan, runner.threads, *chunks)
        if survey:
            survey.strip = chosen.strip
        return chosen

    for places in batches(ledger.layout, wanted, pace):
        yield writing_batch(job, ledger, places, survey, retries)


def _incomplete(job: Job, ledger: Ledger, missing: np.ndarray, failures: dict[Place, Failure]) -> Exception:
    layout, plane = ledger.layout, (job.cube.dims.y, job.cube.dims.x)
    places = [(row, column) for row, column in np.argwhere(missing).tolist()]
    listed = "; ".join(map(layout.describe, places[:_LISTED_WINDOWS]))
    if len(places) > _LISTED_WINDOWS:
        listed += f"; and {len(places) - _LISTED_WINDOWS:,} more"
    causes = Counter(failure.message for failure in failures.values()).most_common(_LISTED_CAUSES)
    why = "; ".join(message.rstrip(".") for message, _ in causes) or "the workers wrote somewhere else"
    error = IncompleteStoreError(
        f"{ledger.location} lacks {len(places):,} of its {missing.size:,} windows ({listed}). Cause: {why}. "
        "Once that is fixed, the same call writes only what is missing.",
        [dict(zip(plane, layout.pixels([place]), strict=True)) for place in places],
    )
    error.__cause__ = next((failure.error for failure in failures.values()), None)
    return error
