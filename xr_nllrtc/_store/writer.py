"""One run of `fill_to_zarr`: create or resume a store, write the missing windows, and say what is left."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xr_nllrtc._cube.checks.masks import hides_everything
from xr_nllrtc._messages import phrase, warn
from xr_nllrtc._release import __version__
from xr_nllrtc._store.append import append_spec, begin_append, finish_publishing, publish
from xr_nllrtc._store.errors import (
    ConflictError,
    IncompleteStoreError,
    OutOfReachError,
    ScratchLostError,
    WriteError,
    describe,
    is_fatal,
    is_lost_work,
)
from xr_nllrtc._store.format.extension import discard_journals
from xr_nllrtc._store.format.layout import Place
from xr_nllrtc._store.format.ledger import Ledger, Record, begin, in_erasing_order, revoke
from xr_nllrtc._store.format.manifest import layout_of
from xr_nllrtc._store.format.skeleton import build_skeleton, open_store, undecoded_names
from xr_nllrtc._store.request import Request, StoreSpec, existing_ledger, refusal, resumed_spec, store_spec
from xr_nllrtc._store.run import retry as retrying
from xr_nllrtc._store.run.claims import Claims
from xr_nllrtc._store.run.progress import Progress, note
from xr_nllrtc._store.run.reads import ReadPlan
from xr_nllrtc._store.run.retry import Retry
from xr_nllrtc._store.run.runners import Runner, active_runner
from xr_nllrtc._store.run.schedule import Schedule
from xr_nllrtc._store.run.scratch import Scratch
from xr_nllrtc._store.run.verify import changed_pixels
from xr_nllrtc._store.run.window import WindowFiller

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

_LISTED_WINDOWS = 8
_LISTED_CAUSES = 3
_UNWRITABLE_IN_A_ROW = 6  # windows, or one for each thread if that is more, before the run stops


@dataclass
class _Outcome:
    """How far a run has come."""

    missing: np.ndarray  # True for each window that is still to be written
    failures: dict[Place | None, Exception] = field(default_factory=dict)  # None for what stopped the run
    last_record: Record | None = None
    observed: int = 0


def write(job: Job, request: Request) -> xr.Dataset:
    """Write the windows that the request selects and the store lacks, and open the store."""
    retry = Retry(request.retries, retrying.FIRST_DELAY)
    with active_runner() as runner:
        spec, ledger = store_spec(job, request, runner), existing_ledger(job, request)
        scratch = Scratch(request, runner.on_this_machine)
        if request.append and ledger and ledger.is_complete():
            finish_publishing(ledger, retry)
            if addition := append_spec(spec, request, ledger):
                spec, begun = addition
                if begun is None:
                    _check_guesses(spec.job)
                    spec, begun = begin_append(spec, ledger, retry, _noter(request))
                _run(spec, begun, request, runner, scratch, retry)
            else:
                _tidy(ledger, scratch, retry, has_written=False)
        else:
            spec, ledger = create_or_resume(spec, ledger, request, retry)
            _run(spec, ledger, request, runner, scratch, retry)
    return open_store(ledger.location, ledger.zarr_format, undecoded_names(spec.job, spec.dataset))


def _run(
    spec: StoreSpec, ledger: Ledger, request: Request, runner: Runner, scratch: Scratch, retry: Retry
) -> None:
    """Write the missing windows of a store or of an append."""
    job, claims = spec.job, Claims.of(ledger, retry)
    selected = ledger.select(request.region, request.part)
    before = ledger.finished(selected)
    if difference := changed_pixels(job, ledger, before, claims, runner):
        raise refusal(ledger, difference)

    outcome = _Outcome(selected & ~before)
    scratch.sweep()
    if outcome.missing.any():
        if (release := ledger.manifest["written_by"]) != __version__:
            _noter(request)(f"the store was begun by xr-nllrtc {release}, whose fills may differ a little")
        filler = WindowFiller.of(job, spec.dataset, ledger, claims, _last_of(outcome.missing))
        counts = int(selected.sum()), int((selected & before).sum())
        with closing(Progress(*counts, request.progress)) as progress:
            _write_windows(ReadPlan(job, filler, runner.shares_memory), outcome, runner, scratch, progress)
        # Jobs that start together have no windows to compare until now.
        _record_last(job, filler, outcome, None if before.any() else ~selected, runner)
    with suppress(OSError):  # if the store cannot be read, the failures say why
        claims.check(with_successor=False)
    if outcome.missing.any():
        raise _incomplete(job, ledger, outcome)
    after = ledger.finished(selected)
    ledger.check_undamaged()
    if (selected & ~after).any():
        raise _incomplete(job, ledger, _Outcome(selected & ~after))
    scratch.sweep(job_done=not after.all())
    if after.all():
        if ledger.append:
            publish(spec, ledger, claims)
        _tidy(ledger, scratch, retry, has_written=not before.all())
    if job.cube.masks and not outcome.observed and selected.all() and not before.any():
        warn(hides_everything(job.cube.masks))


def _tidy(ledger: Ledger, scratch: Scratch, retry: Retry, has_written: bool) -> None:
    """Remove what killed runs left in a complete store, unless an append to it is under way."""
    if ledger.unfinished_append():
        return
    claims = Claims.of(ledger, retry)
    scratch.sweep(store_done=True)
    discard_journals(ledger)
    if has_written or claims.any_left():
        ledger.location.remove_partial_files()
    claims.sweep()


def _noter(request: Request) -> Callable[[str], None]:
    return note if request.progress else lambda text: None


def create_or_resume(
    new: StoreSpec, ledger: Ledger | None, request: Request, retry: Retry
) -> tuple[StoreSpec, Ledger]:
    skeleton = None
    if ledger is None:
        _check_guesses(new.job)
        # Built first, so that a cube that cannot be written costs no old store.
        skeleton = build_skeleton(new.job, new.dataset, layout_of(new.manifest), new.manifest["zarr_format"])
        if request.overwrite:
            _erase(request, retry)
        ledger = begin(request.location, new.manifest)
    ledger.check_undamaged()
    spec = resumed_spec(new, request, ledger)
    if not ledger.has_skeleton:
        if skeleton is None or ledger.manifest != new.manifest:
            skeleton = build_skeleton(spec.job, spec.dataset, ledger.layout, ledger.zarr_format)
        claims = Claims(ledger.location, ledger.id, retry)
        with claims.hold():
            claims.write(ledger.write_skeleton, skeleton)
    return spec, ledger


def _check_guesses(job: Job) -> None:
    if job.is_doubtful:
        with suppress(OSError, RuntimeError):  # the run repeats a read that fails, and reports it
            job.check(read=True)


def _erase(request: Request, retry: Retry) -> None:
    location, claims = request.location, Claims(request.location, None, retry)
    revoke(location)
    claims.wait_for_replaced_runs(_noter(request))
    for name in in_erasing_order(location):
        claims.write(location.delete, name)


def _last_of(windows: np.ndarray) -> Place:
    row, column = np.argwhere(windows)[-1].tolist()
    return row, column


def _write_windows(
    reads: ReadPlan, outcome: _Outcome, runner: Runner, scratch: Scratch, progress: Progress
) -> None:
    """Come back to the windows whose workers or scratch data were lost, as long as that brings progress."""
    wanted = outcome.missing.copy()
    while wanted.any():
        left = outcome.missing.sum()
        try:
            _one_pass(Schedule(reads, runner, scratch), wanted, reads.filler, outcome, runner, progress)
        except OutOfReachError as error:
            outcome.failures = {None: error}
        finally:
            reads.filler.halt.set()
            runner.stop()
            reads.filler.halt.clear()
            scratch.close()
        wanted[:] = False
        if None not in outcome.failures and outcome.missing.sum() < left:
            for place in [place for place, error in outcome.failures.items() if is_lost_work(error)]:
                wanted[place] = True
                del outcome.failures[place]


def _one_pass(
    schedule: Schedule,
    wanted: np.ndarray,
    filler: WindowFiller,
    outcome: _Outcome,
    runner: Runner,
    progress: Progress,
) -> None:
    causes: set[str] = set()
    unwritable = 0
    for place, result in schedule.run(wanted, progress.tick):
        if isinstance(result, Record):
            outcome.missing[place], unwritable = False, 0
            outcome.observed += result.observed
            if place == filler.last:
                outcome.last_record = result
            progress.advance()
            continue
        if isinstance(result, ConflictError):
            raise result
        unwritable += isinstance(result, WriteError | ScratchLostError)
        if unwritable >= max(_UNWRITABLE_IN_A_ROW, runner.threads):
            raise OutOfReachError(
                f"the run stopped, since {unwritable} windows in a row could not be written: "
                + describe(result)
            ) from result
        if is_fatal(result):
            outcome.failures = {None: result}
            return
        outcome.failures[place] = result
        if not is_lost_work(result):
            progress.advance(failed=True)
        if len(causes) < _LISTED_CAUSES and (cause := describe(result)) not in causes:
            causes.add(cause)
            progress.note(f"{filler.ledger.layout.describe(place)} failed, carrying on: {cause}")


def _record_last(
    job: Job, filler: WindowFiller, outcome: _Outcome, unchecked: np.ndarray | None, runner: Runner
) -> None:
    """Record a run's last window only after all its checks, so that two sources never complete a store."""
    ledger, claims, place = filler.ledger, filler.claims, filler.last
    if outcome.last_record is None or place is None:
        return
    if unchecked is not None and unchecked.any():
        others = ledger.finished(~unchecked) & unchecked
        if difference := changed_pixels(job, ledger, others, claims, runner):
            advice = f"Stop both, and {ledger.how_to_give_up}" if ledger.append else "Delete the store"
            raise ConflictError(f"Another job wrote to {ledger.location} from {difference}. {advice}.")
    try:
        if outcome.missing.any() and ledger.finished(outcome.missing)[outcome.missing].all():
            outcome.missing[place] = (
                True  # another run wrote what this one could not read, and so not compare
            )
            return
        if ledger.read_record(place) is None:
            with claims.hold():
                claims.write(ledger.write_record, place, outcome.last_record)
        claims.release_written(place)
    except OSError as error:
        outcome.missing[place], outcome.failures[place] = True, error


def _incomplete(job: Job, ledger: Ledger, outcome: _Outcome) -> Exception:
    layout, plane = ledger.layout, (job.cube.dims.y, job.cube.dims.x)
    missing = outcome.missing
    with suppress(OSError):  # the credentials may have expired
        missing = missing & ~ledger.finished(missing)  # tasks may end while a run stops
    places = [
        (row, column) for row, column in np.argwhere(missing if missing.any() else outcome.missing).tolist()
    ]
    listed = "; ".join(map(layout.describe, places[:_LISTED_WINDOWS]))
    if len(places) > _LISTED_WINDOWS:
        listed += f"; and {len(places) - _LISTED_WINDOWS:,} more"
    causes = Counter(map(describe, outcome.failures.values())).most_common(_LISTED_CAUSES)
    why = "; ".join(message.rstrip(".") for message, _ in causes) or "the workers wrote somewhere else"
    subject = f"The append to {ledger.location}" if ledger.append else ledger.location
    error = IncompleteStoreError(
        f"{subject} lacks {len(places):,} of its {missing.size:,} windows ({listed}). Cause: {why}. "
        f"Once that is fixed, the same {phrase('call', 'command')} writes only what is missing.",
        [dict(zip(plane, layout.pixels([place]), strict=True)) for place in places],
    )
    cause = next(iter(outcome.failures.values()), None)
    error.__cause__ = (cause.__cause__ or cause) if isinstance(cause, WriteError) else cause
    return error
