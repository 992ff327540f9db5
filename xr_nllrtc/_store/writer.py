"""One run of `fill_to_zarr`: begin or resume a store, write the missing windows, and say what is left."""

from __future__ import annotations

import warnings
from collections import Counter
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

import xr_nllrtc
from xr_nllrtc._cube import check_guesses, hides_everything
from xr_nllrtc._store.errors import IncompleteStoreError
from xr_nllrtc._store.format.layout import Place, select
from xr_nllrtc._store.format.ledger import Ledger, begin, erase
from xr_nllrtc._store.format.manifest import layout_of
from xr_nllrtc._store.format.skeleton import build_skeleton, open_store, undecoded_names
from xr_nllrtc._store.request import Request, StoreSpec, existing_ledger, refusal, resumed_spec, store_spec
from xr_nllrtc._store.run import retry as retrying
from xr_nllrtc._store.run.progress import Progress
from xr_nllrtc._store.run.reads import ReadPlan
from xr_nllrtc._store.run.retry import OutOfReachError, Retry, describe, deserves_another_round, is_fatal
from xr_nllrtc._store.run.runners import Runner, active_runner
from xr_nllrtc._store.run.schedule import write_windows
from xr_nllrtc._store.run.scratch import Scratch
from xr_nllrtc._store.run.verify import changed_pixels
from xr_nllrtc._store.run.window import WindowFiller

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

_LISTED_WINDOWS = 8
_LISTED_CAUSES = 3


def write(job: Job, request: Request) -> xr.Dataset:
    """Write the windows that the request selects and the store lacks, and open the store."""
    retry = Retry(request.retries, retrying.FIRST_DELAY)
    with active_runner() as runner:
        spec, ledger = create_or_resume(store_spec(job, request, runner), request)
        job, selected = spec.job, select(ledger.layout, request.region, request.part)
        before = ledger.finished(selected)
        if difference := changed_pixels(job, ledger, before, runner, retry):
            raise refusal(ledger.location, difference)

        scratch = Scratch(request, runner.on_this_machine)
        scratch.sweep()
        reads = ReadPlan(job, WindowFiller.of(job, spec.dataset, ledger, retry), runner.shares_memory)
        with closing(
            Progress(int(selected.sum()), int((selected & before).sum()), request.progress)
        ) as progress:
            if (selected & ~before).any() and (
                release := ledger.manifest["written_by"]
            ) != xr_nllrtc.__version__:
                progress.note(f"the store was begun by xr-nllrtc {release}, whose fills may differ a little")
            failures, observed = _write_in_rounds(reads, selected & ~before, runner, scratch, progress)
        after = ledger.finished(selected)
        if (missing := selected & ~after).any():
            raise _incomplete(job, ledger, missing, failures)
        scratch.sweep(job_done=True, store_done=bool(after.all()))
        # Jobs that start together have no windows to compare until now.
        if not before.any() and (difference := changed_pixels(job, ledger, after & ~selected, runner, retry)):
            raise ValueError(f"Another job wrote to {ledger.location} from {difference}. Delete the store.")
    if after.all() and not before.all():
        ledger.location.remove_partial_files()
    if job.cube.masks and not observed and selected.all() and not before.any():
        warnings.warn(hides_everything(job.cube), stacklevel=3)
    return open_store(ledger.location, ledger.zarr_format, undecoded_names(job, spec.dataset))


def create_or_resume(new: StoreSpec, request: Request) -> tuple[StoreSpec, Ledger]:
    skeleton = None
    if (ledger := existing_ledger(new.job, request)) is None:
        check_guesses(new.job.cube)
        # Built first, so that a cube that cannot be written costs no old store.
        skeleton = build_skeleton(new.job, new.dataset, layout_of(new.manifest), new.manifest["zarr_format"])
        if request.overwrite:
            erase(request.location)
        ledger = begin(request.location, new.manifest)
    spec = resumed_spec(new, request, ledger)
    if not ledger.has_skeleton:
        if skeleton is None or ledger.manifest != new.manifest:
            skeleton = build_skeleton(spec.job, spec.dataset, ledger.layout, ledger.zarr_format)
        ledger.write_skeleton(skeleton)
    return spec, ledger


def _write_in_rounds(
    reads: ReadPlan, wanted: np.ndarray, runner: Runner, scratch: Scratch, progress: Progress
) -> tuple[dict[Place, Exception], int]:
    """The windows that failed, and the count of observed values in the rest.

    Windows whose workers or scratch data were lost are staged afresh in another round.
    """
    failures: dict[Place, Exception] = {}
    causes: set[str] = set()
    observed, ledger = 0, reads.filler.ledger
    for rounds_left in range(reads.filler.retry.count, -1, -1):
        if not wanted.any():
            break
        try:
            for place, outcome in write_windows(reads, wanted.copy(), runner, scratch, progress.tick):
                failed = isinstance(outcome, Exception)
                if failed and rounds_left and deserves_another_round(outcome):
                    if is_fatal(outcome):
                        break
                    continue
                wanted[place] = False
                progress.advance(failed)
                if not failed:
                    observed += outcome.observed
                    continue
                if is_fatal(outcome):
                    return {place: outcome}, observed
                failures[place] = outcome
                if len(causes) < _LISTED_CAUSES and (cause := describe(outcome)) not in causes:
                    causes.add(cause)
                    progress.note(f"{ledger.layout.describe(place)} failed, carrying on: {cause}")
        except OutOfReachError as error:
            return {(0, 0): error}, observed
        finally:
            reads.filler.halt.set()
            runner.stop()
            reads.filler.halt.clear()
            scratch.close()
    return failures, observed


def _incomplete(job: Job, ledger: Ledger, missing: np.ndarray, failures: dict[Place, Exception]) -> Exception:
    layout, plane = ledger.layout, (job.cube.dims.y, job.cube.dims.x)
    places = [(row, column) for row, column in np.argwhere(missing).tolist()]
    listed = "; ".join(map(layout.describe, places[:_LISTED_WINDOWS]))
    if len(places) > _LISTED_WINDOWS:
        listed += f"; and {len(places) - _LISTED_WINDOWS:,} more"
    causes = Counter(map(describe, failures.values())).most_common(_LISTED_CAUSES)
    why = "; ".join(message.rstrip(".") for message, _ in causes) or "the workers wrote somewhere else"
    error = IncompleteStoreError(
        f"{ledger.location} lacks {len(places):,} of its {missing.size:,} windows ({listed}). Cause: {why}. "
        "Once that is fixed, the same call writes only what is missing.",
        [dict(zip(plane, layout.pixels([place]), strict=True)) for place in places],
    )
    error.__cause__ = next(iter(failures.values()), None)
    return error
