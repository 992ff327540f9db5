"""The tasks of one batch of windows: fill, write, and only then record."""

from __future__ import annotations

import math
import uuid
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import zarr
from dask.task_spec import Task, TaskRef

from xr_nllrtc._blocks.culling import Graph, chunk_keys, needed_tasks
from xr_nllrtc._blocks.reread import optimize, relabel
from xr_nllrtc._blocks.survey import Survey
from xr_nllrtc._store.layout import Place
from xr_nllrtc._store.ledger import Ledger, Record, write_record
from xr_nllrtc._store.location import Location
from xr_nllrtc._store.retry import StoreOutOfReachError, guard, is_guarded
from xr_nllrtc._store.skeleton import as_dataset, images_of

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

_MOST_READS_IN_A_TASK = 64


@dataclass(frozen=True)
class Batch:
    """A graph in which each of `outputs` gives a window's `Record`, or a `Failure`."""

    graph: Graph
    outputs: dict[Any, Place]
    held: dict[Any, Any]  # results of earlier graphs that this one needs, by key


def writing_batch(
    job: Job, ledger: Ledger, places: list[Place], survey: Survey | None, retries: int
) -> Batch:
    """Fill and write some windows that lie near each other."""
    layout = ledger.layout
    rows, columns = layout.pixels(places)
    filled, checksums = job.run_window(rows, columns, survey)
    corner = np.array([rows.start, columns.start])

    def place_of(pixel: Any) -> Place:
        row, column = (pixel // np.array(layout.window)).tolist()
        return row, column

    arrays, graph, writes = [checksums], {}, defaultdict(list)
    for name, image in images_of(as_dataset(filled), (job.cube.dims.y, job.cube.dims.x)).items():
        array = da.asarray(image.data).rechunk(layout.write_chunks(image.dims), method="tasks")
        arrays.append(array)
        target = _Target(ledger.location, name, ledger.zarr_format)
        starts = [np.cumsum((0, *sizes)) for sizes in array.chunks]
        for chunk in chunk_keys([array]):
            start = np.array([along[index] for along, index in zip(starts, chunk[1:], strict=True)])
            start[-2:] += corner
            key = ("nllrtc-write", name, *chunk[1:])
            graph[key] = Task(key, target.write, TaskRef(chunk), tuple(start.tolist()))
            writes[place_of(start[-2:])].append(TaskRef(key))

    parts = defaultdict(list)
    for chunk in chunk_keys([checksums]):
        parts[place_of(corner + layout.block_size * np.array(chunk[-2:]))].append(TaskRef(chunk))
    outputs = {("nllrtc-record", *place): place for place in places}
    for key, place in outputs.items():
        graph[key] = Task(
            key, _record, ledger.location, ledger.record_key(place), *parts[place], *writes[place]
        )
    return guarded(graph | needed_tasks(arrays), outputs, retries, survey.held if survey else {})


def checking_batch(job: Job, ledger: Ledger, place: Place, retries: int) -> Batch:
    """Read one window's source, to find the record that it would have."""
    parts = job.checksum_window(*ledger.layout.pixels([place]))
    key = ("nllrtc-check", *place)
    task = Task(key, _add_up, *map(TaskRef, chunk_keys([parts])))
    return guarded({key: task} | needed_tasks([parts]), {key: place}, retries, {})


def source_chunks(job: Job) -> tuple[int, int]:
    """The longest side of the source's chunks, and how many of them lie over one pixel."""
    values = job.cube.window(slice(0, 2048), slice(0, 2048)).chunked().stack().values
    return max(values.chunksize[2:]), math.prod(values.numblocks[:2])


def guarded(graph: Graph, outputs: dict[Any, Any], retries: int, held: dict[Any, Any]) -> Batch:
    """A batch whose tasks retry, under keys of its own."""
    label = uuid.uuid4().hex
    graph = _bundle_reads(guard(optimize(graph, list(outputs)), outputs, label, retries))
    return Batch(graph, {relabel(key, label): place for key, place in outputs.items()}, held)


def _bundle_reads(graph: Graph) -> Graph:
    """Move reads into the one task that needs them. One date of one band is too little for a task."""
    users = Counter(need for task in graph.values() for need in task.dependencies)
    reads = {
        key for key, task in graph.items() if is_guarded(task) and task.data_producer and users[key] == 1
    }
    bundled = dict(graph)
    for key, task in graph.items():
        if (
            is_guarded(task)
            and task.dependencies <= reads
            and 1 < len(task.dependencies) <= _MOST_READS_IN_A_TASK
        ):
            inner = (graph[argument.key] for argument in task.args)
            bundled[key] = Task(key, task.func, *inner, _data_producer=True)
            for read in task.dependencies:
                del bundled[read]
    return bundled


@dataclass(frozen=True)
class _Target:
    """One array of the store."""

    location: Location
    name: str
    zarr_format: Any

    def write(self, values: np.ndarray, start: tuple[int, ...]) -> None:
        # Opened here, and not by the driver: a worker with another disk would write there unnoticed.
        if self.location.get(f"{self.name}/{'zarr.json' if self.zarr_format == 3 else '.zarray'}") is None:
            raise StoreOutOfReachError(
                f"a worker finds no {self.name} in {self.location}. Write to storage that all workers share."
            )
        path = self.location.key(self.name)
        array = zarr.open_array(self.location.store, path=path, mode="r+", zarr_format=self.zarr_format)
        if array.fill_value is None:  # then a chunk that is left out has no defined content
            array = array.with_config({"write_empty_chunks": True})
        if values.dtype.kind in "mM":
            values = values.astype(f"{values.dtype.kind}8[ns]").view(np.int64)
        array[tuple(slice(at, at + size) for at, size in zip(start, values.shape, strict=True))] = values


def _add_up(*parts: np.ndarray) -> Record:
    return Record.of(parts)


def _record(location: Location, key: str, *parts_and_writes: np.ndarray | None) -> Record:
    record = Record.of(part for part in parts_and_writes if part is not None)
    write_record(location, key, record)
    return record
