"""What a run would take, from timing each of its steps on a sample. Nothing is written."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np
from dask.utils import format_bytes
from numcodecs import Blosc

from xr_nllrtc._blocks.areas import grown, overlap, shape_of, steps
from xr_nllrtc._blocks.mosaic import Chunk
from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._blocks.task import PIXELS, SAMPLES
from xr_nllrtc._kernels.interface import Area
from xr_nllrtc._store.append import append_spec
from xr_nllrtc._store.format.layout import Layout
from xr_nllrtc._store.format.ledger import Ledger, checksum
from xr_nllrtc._store.format.manifest import adopt
from xr_nllrtc._store.request import Request, existing_ledger, resumed_spec, store_spec
from xr_nllrtc._store.run.claims import Claims
from xr_nllrtc._store.run.progress import format_duration
from xr_nllrtc._store.run.reads import ReadPlan, SourceTile
from xr_nllrtc._store.run.retry import Retry
from xr_nllrtc._store.run.runners import Runner, active_runner
from xr_nllrtc._store.run.schedule import WINDOWS_AHEAD, lanes
from xr_nllrtc._store.run.scratch import Scratch
from xr_nllrtc._store.run.staging import Stager
from xr_nllrtc._store.run.window import WindowFiller

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

_MOST_SAMPLES = 12
_SAMPLING_SECONDS = 10.0
_SAMPLE_SIDE, _SLOW_SAMPLE_SIDE = 256, 64
_LARGEST_WHOLE_TILE = 512**2  # pixels
_TIMED_DATES = 5  # of a larger tile. So many days in a row hold every orbit of Sentinel-2
# Measured beside benchmarks/pipeline.py: what Zarr spends on a chunk, and what a task spends on reading a
# byte of its source and on copying a byte of its result, beyond the compression that is timed here.
_SECONDS_A_CHUNK = 1.5e-3
_SECONDS_A_BYTE = 4e-9


@dataclass(frozen=True)
class Forecast:
    plan: Plan
    layout: Layout
    windows: int  # that are selected and not yet written
    output_bytes: int  # of the whole store
    samples: int
    gap_share: float
    read_bytes: int  # of the source, before compression
    scratch_bytes: int  # at most, at any one time; 0 if the source is not staged
    scratch: str
    read_seconds: float  # of CPU, with the staging
    fill_seconds: float
    write_seconds: float
    append: str | None  # what it adds, if the store is to be extended

    @property
    def core_seconds(self) -> float:
        return self.read_seconds + self.fill_seconds + self.write_seconds

    def rows(self) -> dict[str, str]:
        """The cost in words, by label."""
        layout, total = self.layout, self.core_seconds
        chunks, shards = (
            ", ".join(f"{dim}={size}" for dim, size in (sizes or {}).items())
            for sizes in (layout.chunks, layout.shards)
        )
        hours = np.format_float_positional(total / 3600, precision=2, fractional=False, trim="-")
        read, fill, write = map(format_duration, (self.read_seconds, self.fill_seconds, self.write_seconds))
        return ({"Append": self.append} if self.append else {}) | {
            "Gaps": f"{self.gap_share:.0%} of the values in {self.samples} sample{'s' * (self.samples != 1)}",
            "Windows": f"{self.windows:,} to write, of {math.prod(layout.grid):,}, "
            f"each {layout.window[0]} x {layout.window[1]} px",
            "Memory per task": f"up to {format_bytes(self.plan.window_bytes)}",
            "Reading": f"{format_bytes(self.read_bytes)} of the source, before compression",
            "Scratch space": f"up to {format_bytes(self.scratch_bytes)} {self.scratch}"
            if self.scratch_bytes
            else "none",
            "Output size": f"{format_bytes(self.output_bytes)} before compression, in chunks of {chunks}"
            + (f" and shards of {shards}" if shards else ""),
            "Core-hours": f"about {hours} ({format_duration(total)} on one core of this machine) for "
            f"method={self.plan.method}: {read} to read, {fill} to fill and {write} to write",
        }


def forecast(job: Job, request: Request) -> Forecast:
    """Check the request as a run would, and estimate its cost."""
    with active_runner() as runner:
        new = store_spec(job, request, runner)
        begun = existing_ledger(new.job, request)
        appends = bool(request.append and begun and begun.is_complete())
        if begun and appends and (addition := append_spec(new, request, begun)):
            new, begun = addition
        elif begun:
            new = resumed_spec(new, request, begun, any_dates=appends)
        else:
            new = replace(new, job=adopt(new.job, new.manifest))
        job, ledger = new.job, begun or Ledger(request.location, new.manifest)
        wanted = ledger.select(request.region, request.part)
        if begun:
            wanted &= ~begun.finished(wanted)
        filler = WindowFiller.of(job, new.dataset, ledger, Claims.of(ledger, Retry(request.retries, 0)))
        reads = ReadPlan(job, filler, runner.shares_memory)
        sums: dict[str, float] = defaultdict(float)
        start, rng = time.monotonic(), np.random.default_rng(0)
        for row, column in rng.permutation(np.argwhere(wanted))[:_MOST_SAMPLES].tolist():
            cost = _sample(reads, filler.core((row, column)), runner, rng, warm_up=not sums["mixed"])
            sums |= {name: sums[name] + value for name, value in cost.items()}
            if time.monotonic() - start > _SAMPLING_SECONDS:
                break

    def rate(name: str, area: str) -> float:
        return sums[name] / max(sums[area], 1)

    layout, plan = ledger.layout, job.plan
    places = [place for lane in lanes(reads, wanted) for place in lane]
    read, held = _areas_read(reads, wanted, runner.threads)
    pixels = sum(math.prod(shape_of(layout.pixels([place]))) for place in places)
    width = plan.split(plan.block_size, plan.usual_dates)
    work = sum(_work(plan, filler.core(place), reads.extent, width) for place in places)
    images = filler.images.values()
    output = sum(math.prod(image.sizes.values()) * image.dtype.itemsize for image in images)
    chunks = sum(math.prod(n / layout.chunks[str(dim)] for dim, n in image.sizes.items()) for image in images)
    share = len(ledger.dates) / plan.result_dates  # an append writes no context
    output, chunks = round(output * share), chunks * share
    copying = pixels / math.prod(layout.shape) * (chunks * _SECONDS_A_CHUNK + output * _SECONDS_A_BYTE)
    unnamed = request.scratch is None and request.is_forecast
    return Forecast(
        plan,
        layout,
        len(places),
        output,
        int(sums["samples"]),
        rate("gaps", "core"),
        int(read * rate("source_bytes", "tile")),
        int(held * rate("staged_bytes", "tile")) * reads.stages,
        "inside the store" if unnamed else f"in {Scratch(request, runner.on_this_machine).root}",
        read * rate("read_seconds", "tile") + pixels * rate("core_bytes", "core") * _SECONDS_A_BYTE,
        work * rate("fill_seconds", "work"),
        pixels * rate("write_seconds", "core") * share + copying,
        _describe_append(ledger, bool(begun)) if appends else None,
    )


def _describe_append(ledger: Ledger, is_begun: bool) -> str:
    if ledger.append is None:
        return f"nothing, since the result has no date later than the store's {ledger.published_dates()}"
    return ledger.describe_append() + "; it has been begun, and will resume" * is_begun


def _sample(reads: ReadPlan, window: Area, runner: Runner, rng: Any, warm_up: bool) -> dict[str, float]:
    """The cost of reading one tile, and of filling and writing a core inside it. Areas are in pixels."""
    plan, encodings = reads.plan, reads.cube.encodings
    side = _SAMPLE_SIDE if plan.is_divisible else _SLOW_SAMPLE_SIDE
    squares = (steps(part, side) for part in window)
    rows, columns = (spans[rng.integers(max(len(spans) - 1, 1))] for spans in squares)
    # The sample is filled as a scene of its own, so that one tile is all that must be read.
    scene = reads.area_of(tile := reads.tile_at(rows.start, columns.start))
    core = overlap((rows, columns), scene)
    haloed, every = grown(core, plan.kernel.search_radius, scene), slice(0, plan.shape[0])
    timed = _dates_to_time(reads, scene, rng)
    inputs, cost = _read(reads, scene, timed, haloed, runner, reads.batches(tile))
    cost["tile"] = math.prod(shape_of(scene)) * (timed.stop - timed.start) / plan.shape[0]
    if timed != every:
        scene, (inputs, _) = haloed, _read(reads, haloed, every, haloed, runner, reads.batches(tile))

    filler = replace(reads.filler.blocks, extent=scene, plan=replace(plan, fixed=True), hook=None)
    for _ in range(1 + warm_up):
        start = time.process_time()
        layers = filler.fill(inputs, core)
        cost["fill_seconds"] = time.process_time() - start

    dates = filler.dates_in(inputs[PIXELS], core)
    values, mask = inputs[PIXELS].read(dates, core)
    start, pixels = time.process_time(), math.prod(shape_of(core))
    gaps = pixels - checksum(values, mask, encodings, dates, (0, 0), False).observed / math.prod(
        plan.shape[:2]
    )
    for image in (image for layer in layers for image in layer):
        Blosc("zstd", 1).encode(image)
    cost |= {"write_seconds": time.process_time() - start, "work": _work(plan, core, scene, side)}
    cost |= {"core": pixels, "core_bytes": values.nbytes}
    return cost | {"gaps": gaps, "mixed": 0 < gaps < pixels, "samples": 1}


def _dates_to_time(reads: ReadPlan, scene: Area, rng: Any) -> slice:
    """Only whole chunks show what reading costs, so a large tile is read whole on just a few dates."""
    count = reads.plan.shape[0]
    if reads.in_place or math.prod(shape_of(scene)) <= _LARGEST_WHOLE_TILE:
        return slice(0, count)
    edges = np.cumsum((0, *reads.cube.crop(*scene).chunked().stack().values.chunks[0]))
    first = int(rng.choice(edges[edges <= max(count - _TIMED_DATES, 0)]))
    return slice(first, int(edges[edges >= min(first + _TIMED_DATES, count)][0]))


def _read(
    reads: ReadPlan, scene: Area, dates: slice, area: Area, runner: Runner, batches: int
) -> tuple[Any, dict[str, float]]:
    """Read and compress some dates of a scene as a run would, and keep one area of them."""
    build = partial(_weighing_graph, scene=scene, dates=dates, area=area)
    # CPU time can be measured only here. A source that only the workers can read is timed by the clock.
    for reader in dict.fromkeys([runner if runner.shares_memory else Runner(dask.threaded.get), runner]):
        clock = time.process_time if reader.shares_memory else time.monotonic
        start = clock()
        reader.compute(
            "sample", build, reads, reads.filler.retry if reader is runner else Retry(0, 0), batches
        )
        _, found = reader.wait()
        seconds = (clock() - start) * (1 if reader.shares_memory else min(reader.threads, batches))
        reader.stop()
        if not isinstance(found, Exception):
            break
    else:
        raise found
    form, layers = reads.forms[PIXELS], reads.layers(scene, dates)
    inputs = {
        name: replace(form, chunks=[kept[at] for _, kept in found[0]])
        for at, name in enumerate((PIXELS, SAMPLES))
    }
    read = sum(layer.stack.values.nbytes for name, layer in layers.items() if not name.startswith("/codes"))
    staged = sum(size for layer in found for size, _ in layer)
    return inputs, {"source_bytes": read, "staged_bytes": staged, "read_seconds": seconds}


def _weighing_graph(reads: ReadPlan, scene: Area, dates: slice, area: Area) -> list[da.Array]:
    nowhere, retry = reads.filler.ledger.location, reads.filler.retry
    return [
        layer.map("sample", _weigh, reads.stager(name, nowhere, "", retry), area if name == PIXELS else None)
        for name, layer in reads.layers(scene, dates).items()
    ]


def _weigh(stager: Stager, area: Area | None, chunk: Chunk) -> tuple[int, Sequence[Chunk]]:
    kept = (
        [] if area is None else [part.copy(stager.encodings) for part in (chunk.cut(area), chunk.samples())]
    )
    return len(stager.encode(chunk)[0]), kept


def _work(plan: Plan, core: Area, extent: Area, width: int) -> int:
    """The pixels that filling a core in parts of some width amounts to. Tiles on an edge count twice."""
    rim = min(plan.kernel.search_radius, plan.kernel.cell // 2)
    rows, columns = shape_of(grown(core, rim, extent))
    return rows * (columns + 2 * rim * ((shape_of(core)[1] - 1) // width))


def _areas_read(reads: ReadPlan, wanted: np.ndarray, threads: int) -> tuple[int, int]:
    """The pixels that a run reads, and the most that it keeps staged."""
    read = held = 0
    for lane in lanes(reads, wanted):
        spans: dict[SourceTile, list[int]] = {}  # the first and the last window that needs each
        for number, place in enumerate(lane):
            for tile in reads.tiles_for(place):
                spans.setdefault(tile, [number, number])[1] = number
        changes = np.zeros(len(lane) + 1, np.int64)
        for tile, (first, last) in spans.items():
            read += (area := math.prod(shape_of(reads.area_of(tile))))
            changes[max(first - WINDOWS_AHEAD * threads, 0)] += area
            changes[last + 1] -= area
        held = max(held, int(np.cumsum(changes).max()))
    return read, held
