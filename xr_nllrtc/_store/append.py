"""`append=True`: which dates a finished store lacks, and the ledger of the run that adds them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._cube import Cube
from xr_nllrtc._cube.result.series import read_series, step_length
from xr_nllrtc._job import Job
from xr_nllrtc._messages import option, passed, warn
from xr_nllrtc._schema.dates import Timeline, read_times, spell_date
from xr_nllrtc._store.errors import ConflictError
from xr_nllrtc._store.format import extension
from xr_nllrtc._store.format.ledger import Append, Ledger, begin, read_append
from xr_nllrtc._store.format.manifest import describe, differences
from xr_nllrtc._store.format.plain import plain_name, plain_variable
from xr_nllrtc._store.format.skeleton import images_of, outline
from xr_nllrtc._store.request import Request, StoreSpec, refusal, resumed_spec
from xr_nllrtc._store.run.claims import Claims
from xr_nllrtc._store.run.retry import Retry

_SAME_TIME = 1e-9  # of a day, or of a number's size: the rounding of floats
_ENOUGH_DAYS_BEFORE = 30


@dataclass(frozen=True)
class StoredDates:
    """A store's dates beside a cube's."""

    times: np.ndarray  # on the cube's timeline
    last: Any  # the label of the latest
    slack: float

    def later(self, times: np.ndarray) -> np.ndarray:
        """The positions of those that lie beyond the store's end, from the earliest on."""
        order = np.argsort(times, kind="stable")
        return order[times[order] > self.times.max() + self.slack]


def append_spec(new: StoreSpec, request: Request, store: Ledger) -> tuple[StoreSpec, Ledger | None] | None:
    """What the request adds to a finished store, and its ledger if it has begun. None if it adds nothing."""
    job, stored = resumed_spec(new, request, store, any_dates=True).job, extension.open_undecoded(store)
    if found := list(_differences(job, new.dataset, stored, store.zarr_format)):
        raise refusal(store, "; ".join(found), any_dates=True)
    dates = _stored_dates(job.cube, stored, store)
    if job.cube.series:
        job = _on_later_dates(job, request.times, dates, store)
    times = job.cube.timeline.values if job.plan.wanted is None else job.plan.wanted.times
    if not len(later := dates.later(times)):
        return None

    append = Append(store.id, plain_name(job.cube.dims.time), len(dates.times), later.tolist())
    dataset = outline(job)
    manifest = describe(job, dataset, store.layout, store.zarr_format, request.given)
    spec = StoreSpec(job, dataset, manifest | {"append": asdict(append)})
    if begun := read_append(store.location, append.start):
        return _resumed(spec, begun), begun
    extension.publication(Ledger(store.location, spec.manifest), _added(spec))  # which may refuse the cube
    _warn_of_little_context(job.cube, dates, times[later[0]])
    _warn_of_values_left_out(dataset, stored, append.dim)
    return spec, None


def begin_append(
    spec: StoreSpec, store: Ledger, retry: Retry, note: Callable[[str], None]
) -> tuple[StoreSpec, Ledger]:
    """Of appends that race, all get the ledger of the first."""
    location, start = store.location, spec.manifest["append"]["start"]
    # An earlier append's tasks would rewrite the chunks that it shares with this one.
    Claims(location, None, retry).wait_for_replaced_runs(note, lambda: bool(read_append(location, start)))
    with Claims(location, store.id, retry).hold():
        if store.published_dates() != start and not read_append(location, start):
            raise ConflictError(f"Another run has just made {location} longer. Repeat this one.")
        ledger = begin(location, spec.manifest)
    return _resumed(spec, ledger), ledger


def publish(spec: StoreSpec, ledger: Ledger, claims: Claims) -> None:
    """Show readers an append whose windows are all written. Several jobs may do so at once."""

    start = spec.manifest["append"]["start"]

    def write() -> None:
        if ledger.published_dates() == start:
            ledger.write_metadata()
            begun = extension.read_journal(ledger, start)
            extension.publish(ledger, start, begun or extension.publication(ledger, _added(spec)))

    if ledger.published_dates() == start:
        with claims.hold():
            claims.write(write)


def finish_publishing(store: Ledger, retry: Retry) -> None:
    """Complete an append that was killed while it was published. That takes none of its source."""

    def write() -> None:
        if objects := extension.read_journal(store, start := store.published_dates()):
            extension.publish(store, start, objects)

    if extension.read_journal(store, store.published_dates()):
        claims = Claims(store.location, store.id, retry)
        with claims.hold():
            claims.write(write)


def _resumed(spec: StoreSpec, begun: Ledger) -> StoreSpec:
    begun.check_undamaged()
    found = differences(begun.manifest, spec.manifest, {})
    if found or begun.manifest["append"] != spec.manifest["append"]:
        raise refusal(begun, "; ".join(found) or "another store")
    return replace(spec, manifest=begun.manifest)


def _added(spec: StoreSpec) -> xr.Dataset:
    return spec.dataset.isel({spec.job.cube.dims.time: spec.manifest["append"]["dates"]})


def _differences(job: Job, dataset: xr.Dataset, stored: xr.Dataset, zarr_format: int) -> Iterator[str]:
    """Those that only the store's own variables show."""
    dims = job.cube.dims
    images, time, plane = images_of(dataset, (dims.y, dims.x)), str(dims.time), (str(dims.y), str(dims.x))
    for name, image in images_of(stored, plane).items():
        if name not in images and time in image.dims:
            yield f"other variables ({name} is only in the store)"
        elif name in images and images[name].dtype.kind not in "mM":
            then, now = image.attrs.get("units"), images[name].attrs.get("units")
            if then != now:
                yield f"other units of {name} ({then} in the store, {now} now)"
    for dim in {dim for image in images.values() for dim in image.dims} - {dims.time, dims.y, dims.x}:
        if dim in dataset.variables and plain_name(dim) in stored.variables:
            then, now = (
                stored[plain_name(dim)].values,
                plain_variable(dataset.variables[dim], zarr_format).values,
            )
            if extension.time_coder(now) is None and then.tolist() != now.tolist():
                yield f"other labels along {dim!r} ({then.tolist()} in the store, {now.tolist()} now)"


def _stored_dates(cube: Cube, stored: xr.Dataset, store: Ledger) -> StoredDates:
    ours, name = cube.timeline, plain_name(cube.timeline.coord)
    if name not in stored.variables:
        raise refusal(store, f"no coordinate {name!r} for its dates", any_dates=True)
    coord = stored.variables[name]
    units, our_units = (held.attrs.get("units") for held in (coord, cube.scene[ours.coord]))
    try:
        theirs = _timeline(coord, ours)
        if theirs.dated != ours.dated or (not ours.dated and units != our_units):
            raise TypeError
        shift = (theirs.first - ours.first) / timedelta(days=1) if ours.dated else 0.0
    except (TypeError, ValueError):
        now = spell_date(ours.first) if ours.dated else our_units or "numbers"
        kind = f"{units or 'numbers'}, {coord.attrs.get('calendar', '')}".rstrip(", ")
        raise refusal(
            store, f"another kind of time ({kind} in the store, {now} now)", any_dates=True
        ) from None
    end = theirs.values.max()
    if ours.dated:
        return StoredDates(theirs.values + shift, theirs.first + timedelta(days=end), _SAME_TIME)
    return StoredDates(theirs.values, end, 8 * float(np.spacing(max(abs(end), 1.0))))


def _timeline(coord: xr.Variable, like: Timeline) -> Timeline:
    if like.dated and "units" in coord.attrs:
        first = like.first.to_numpy() if hasattr(like.first, "to_numpy") else like.first
        if hasattr(first, "calendar") and coord.attrs.get("calendar") != first.calendar:
            raise TypeError
        coord = extension.time_coder(np.array([first])).decode(coord)
    labels = np.concatenate([coord.values] * 2)  # a store may have one date, which a cube may not
    timeline = read_times(xr.Dataset(coords={"time": ("time", labels, coord.attrs)}), "time", "time")
    return replace(timeline, values=timeline.values[: coord.size])


def _on_later_dates(job: Job, times: Any, dates: StoredDates, store: Ledger) -> Job:
    """The job whose `times=` goes on from the store's last date."""
    cube, spacing = job.cube, np.diff(np.unique(dates.times))
    step = step_length(cube.timeline, times)
    if step is not None and spacing.size and not np.isclose(spacing, step).any():
        apart = f"{np.median(spacing):g}{' days' * cube.timeline.dated} apart"
        raise refusal(store, f"another step (dates {apart} in the store, {passed('times', times)} now)", True)
    series = read_series(cube.scene, cube.dims.time, cube.timeline, times, dates.last)
    series = series.take(dates.later(series.wanted.times))
    return replace(job, cube=replace(cube, series=series), plan=replace(job.plan, wanted=series.wanted))


def _warn_of_little_context(cube: Cube, dates: StoredDates, first_added: float) -> None:
    timeline = cube.timeline
    first = timeline.values.min()
    days_before = (first_added - first) * (timeline.days_per_unit or 0)
    # The dates of `times=` are midnights, and stand for the images of their day.
    end = dates.times.max() + (1 if cube.series and timeline.dated else dates.slack)
    if first > end and days_before < _ENOUGH_DAYS_BEFORE:
        begins = spell_date(cube.date_labels[timeline.values.argmin()])
        warn(
            f"The cube gives no context: it begins at {begins}, after the store's last date, "
            f"{spell_date(dates.last)}. The new dates are filled from each other alone, and any that lie "
            f"between are left out for good. With {option('append', True)}, load about 90 earlier days too."
        )


def _warn_of_values_left_out(dataset: xr.Dataset, stored: xr.Dataset, dim: str) -> None:
    """stackstac gives a property that all items share as one value, and others as one for each date."""
    names = []
    for name, variable in dataset.variables.items():
        held = stored.variables.get(plain_name(name))
        if dim in map(str, variable.dims):
            differs = held is None or dim not in held.dims
        elif held is None or held.ndim or variable.ndim or {"crs_wkt", "calendar"} & set(held.attrs):
            differs = False
        else:
            then, now = held.values.item(), plain_variable(variable, 3).values.item()
            differs = then != now and then == then
        names += [str(name)] * differs
    if names:
        warn(
            f"The store has no value for each date of {', '.join(names)}, so the cube's are not added. To be "
            "rid of this warning, drop them from the cube with drop_vars."
        )
