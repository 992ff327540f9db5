"""The order of a run: stage a moving strip of tiles, fill its windows, and delete what is behind."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xr_nllrtc._blocks.mosaic import Mosaic
from xr_nllrtc._blocks.task import PIXELS
from xr_nllrtc._store.format.layout import Place
from xr_nllrtc._store.run.reads import ReadPlan, SourceTile
from xr_nllrtc._store.run.retry import Retry
from xr_nllrtc._store.run.runners import Runner
from xr_nllrtc._store.run.scratch import Scratch

# Tiles beside a lane are staged for both lanes, so this many across add at most an eighth to the reads.
_LANE_TILES = 16
WINDOWS_AHEAD = 2  # for each thread
_PIECES_AHEAD = 4
# When signatures expire, thousands of reads fail alike, and waiting for each would take days.
_PATIENT_FAILURES = 3


@dataclass(eq=False)
class _Staging:
    """One tile, for the windows of one lane."""

    tile: SourceTile
    prefix: str
    users: int
    forms: dict[str, Mosaic] = field(default_factory=dict)  # empty until it is submitted
    outcome: Any = None  # its `Contents`, or an error


def lane_width(reads: ReadPlan, axis: int) -> int:
    """In windows."""
    tile = max(np.diff(reads.edges[axis]).max(), reads.margin)
    return int(-(-_LANE_TILES * tile // reads.filler.ledger.layout.window[axis]))


def lanes(reads: ReadPlan, wanted: np.ndarray) -> Iterator[list[Place]]:
    """The wanted windows in lanes along the longer side, each from one end to the other."""
    busy = [np.flatnonzero(wanted.any(1 - axis)) for axis in (0, 1)]
    if not wanted.any():
        return
    sides = reads.filler.ledger.layout.window
    axis = int((np.ptp(busy[1]) + 1) * sides[1] <= (np.ptp(busy[0]) + 1) * sides[0])  # across the lanes
    grid, span = wanted if axis else wanted.T, int(np.ptp(busy[axis])) + 1
    for lane in np.array_split(busy[axis][0] + np.arange(span), max(span // lane_width(reads, axis), 1)):
        found = np.argwhere(grid[:, lane[0] : lane[-1] + 1]) + np.array([0, lane[0]])
        yield [(along, across) if axis else (across, along) for along, across in found.tolist()]


def write_windows(
    reads: ReadPlan, wanted: np.ndarray, runner: Runner, scratch: Scratch, tick: Callable[[], None]
) -> Iterator[tuple[Place, Any]]:
    """Each window's `Record` or error, as it comes."""
    ahead, folder = _with_their_tiles(reads, wanted), scratch.open() if reads.stages else None
    waiting: dict[Place, list[_Staging]] = {}
    filling: dict[Place, list[_Staging]] = {}
    staging: dict[_Staging, int] = {}  # and their counts of pieces
    failures_in_a_row = 0

    def release(tiles: list[_Staging]) -> None:
        for own in tiles:
            own.users -= 1
            if folder and own.forms and not own.users:
                scratch.delete(folder / own.prefix)

    while True:
        patient = reads.filler.retry
        retry = patient if failures_in_a_row < _PATIENT_FAILURES else Retry(min(patient.count, 1), 0)
        while len(waiting) + len(filling) < WINDOWS_AHEAD * runner.threads and (more := next(ahead, None)):
            waiting[more[0]] = more[1]
        if not waiting and not filling and not staging:
            return
        for place, tiles in list(waiting.items()):
            if errors := [own.outcome for own in tiles if isinstance(own.outcome, Exception)]:
                release(waiting.pop(place))
                yield place, errors[0]
            elif all(own.outcome for own in tiles):
                filling[place] = waiting.pop(place)
                runner.submit(
                    place, [reads.task(place, [own.outcome for own in tiles], folder, retry)], retry
                )
        for own in (own for tiles in waiting.values() for own in tiles if not own.forms):
            if len(staging) > 1 and sum(staging.values()) >= _PIECES_AHEAD * runner.threads:
                break
            assert folder
            arrays = []
            for number, (name, pieces) in enumerate(reads.layers(own.tile).items()):
                own.forms[name] = Mosaic.like(
                    pieces.stack, sparse=name == PIXELS and reads.plan.wanted is not None
                )
                arrays.append(pieces.map("stage", reads.stager(name, folder, f"{own.prefix}/{number}").save))
            own.users += 1
            staging[own] = sum(array.npartitions for array in arrays)
            runner.submit(own, arrays, retry)
        if not (filling or staging):
            continue

        label, outcome = runner.wait(tick)
        failed = isinstance(outcome, Exception)
        failures_in_a_row = failures_in_a_row + 1 if failed else 0
        if label in staging:
            del staging[label]
            label.outcome = outcome if failed else reads.contents(label.forms, outcome)
            release([label])
        else:
            release(filling.pop(label))
            yield label, outcome if failed else outcome[0][0]


def _with_their_tiles(reads: ReadPlan, wanted: np.ndarray) -> Iterator[tuple[Place, list[_Staging]]]:
    for number, lane in enumerate(lanes(reads, wanted)):
        if not reads.stages:
            yield from ((place, []) for place in lane)
            continue
        users = Counter(tile for place in lane for tile in reads.tiles_for(place))
        stagings = {
            own: _Staging(own, "{}.{}.{}".format(number, *own), count) for own, count in users.items()
        }
        for place in lane:
            yield place, [stagings[tile] for tile in reads.tiles_for(place)]
            for tile in reads.tiles_for(place):  # or a long lane's indexes would pile up
                users[tile] -= 1
                if not users[tile]:
                    del stagings[tile]
