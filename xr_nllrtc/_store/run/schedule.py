"""The order of a run: stage a moving strip of source tiles, fill its windows, and delete what is behind."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from xr_nllrtc._store.errors import ScratchLostError, is_fatal, is_lost_work
from xr_nllrtc._store.format.layout import Place
from xr_nllrtc._store.run.reads import ReadPlan, SourceTile
from xr_nllrtc._store.run.retry import Retry
from xr_nllrtc._store.run.runners import Runner
from xr_nllrtc._store.run.scratch import Scratch

# Tiles beside a lane are staged for both lanes, so this many across add at most an eighth to the reads.
_LANE_TILES = 16
WINDOWS_AHEAD = 2  # for each thread
_STAGING_TASKS_AHEAD = 4
# When signatures expire, thousands of reads fail alike, and waiting for each would take days.
_PATIENT_FAILURES = 3
# Whatever frees scratch space goes first. Staging comes after both, in the order of its windows.
_DELETING, _FILLING = 2, 1


@dataclass(eq=False)
class _Tile:
    """A source tile, staged for the windows of one lane."""

    place: SourceTile
    prefix: str
    users: int  # windows that have not ended
    is_asked_for: bool = False
    stagings: int = 0  # how often it has been begun
    losses: int = 0  # since it was last staged whole
    outcome: Any = None  # its `Contents`, or an error
    waiting: dict[_Window, None] = field(default_factory=dict)


@dataclass(eq=False)
class _Window:
    place: Place
    tiles: list[_Tile]
    losses: int = 0
    stagings: list[int] = field(default_factory=list)  # those of its tiles, when it was submitted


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


class Schedule:
    """One pass over some windows. The driver only hands out work: tasks read, write and delete."""

    def __init__(self, reads: ReadPlan, runner: Runner, scratch: Scratch) -> None:
        self._reads, self._runner, self._scratch = reads, runner, scratch
        self._folder = scratch.open() if reads.stages else None
        self._open: set[_Window] = set()
        self._to_stage: deque[_Tile] = deque()
        self._staging: dict[_Tile, int] = {}  # and their counts of tasks
        self._ended: deque[tuple[Place, Any]] = deque()
        self._turns = count()
        self._failures_in_a_row = 0

    def run(self, wanted: np.ndarray, tick: Callable[[], None]) -> Iterator[tuple[Place, Any]]:
        """Each window's `Record` or error, as it comes."""
        ahead, runner = _windows(self._reads, wanted), self._runner
        while True:
            while len(self._open) < WINDOWS_AHEAD * runner.threads_to_feed and (window := next(ahead, None)):
                self._open.add(window)
                self._advance(window)
            self._stage_more()
            if not (self._ended or runner.is_busy):
                return
            if not self._ended and (ended := runner.poll()):
                handle, outcome = ended
                handle(outcome)
            tick()
            while self._ended:
                yield self._ended.popleft()

    @property
    def _retry(self) -> Retry:
        patient = self._reads.filler.retry
        return patient if self._failures_in_a_row < _PATIENT_FAILURES else Retry(min(patient.count, 1), 0)

    def _advance(self, window: _Window) -> None:
        """Fill a window if its tiles are staged, or else have it wait for them."""
        if errors := [tile.outcome for tile in window.tiles if isinstance(tile.outcome, Exception)]:
            self._end(window, errors[0])
        elif unstaged := [tile for tile in window.tiles if tile.outcome is None]:
            for tile in unstaged:
                tile.waiting[window] = None
                if not tile.is_asked_for:
                    tile.is_asked_for = True
                    self._to_stage.append(tile)
        else:
            self._fill(window)

    def _fill(self, window: _Window) -> None:
        reads, place, retry = self._reads, window.place, self._retry
        if self._folder is None and not reads.in_place:
            build = partial(ReadPlan.gathering_graph, place=place)
            self._runner.compute(partial(self._gathered, window), build, reads, retry, 1, -next(self._turns))
            return
        window.stagings = [tile.stagings for tile in window.tiles]
        task = reads.task(place, [tile.outcome for tile in window.tiles], self._folder, retry)
        self._runner.call(partial(self._filled, window), "write", partial(retry, task), _FILLING)

    def _stage_more(self) -> None:
        room = _STAGING_TASKS_AHEAD * self._runner.threads_to_feed - sum(self._staging.values())
        while self._to_stage and (room > 0 or len(self._staging) < 2):
            if (tile := self._to_stage.popleft()).users:
                reads, retry = self._reads, self._retry
                assert self._folder
                build = partial(
                    ReadPlan.staging_graph,
                    tile=tile.place,
                    folder=self._folder,
                    prefix=tile.prefix,
                    retry=retry,
                )
                tile.stagings += 1
                self._staging[tile] = self._runner.compute(
                    partial(self._staged, tile),
                    build,
                    reads,
                    retry,
                    reads.batches(tile.place),
                    -next(self._turns),
                )
                room -= self._staging[tile]

    def _staged(self, tile: _Tile, outcome: Any) -> None:
        del self._staging[tile]
        if not tile.users:
            self._delete(tile)
        elif self._may_try_again(tile, outcome):
            self._to_stage.appendleft(tile)
        else:
            failed = isinstance(outcome, Exception)
            tile.outcome, tile.losses = outcome if failed else self._reads.contents(outcome), 0
            waiting, tile.waiting = tile.waiting, {}
            for window in waiting:
                if window in self._open:
                    self._advance(window)

    def _gathered(self, window: _Window, outcome: Any) -> None:
        self._filled(window, outcome if isinstance(outcome, Exception) else outcome[0][0])

    def _filled(self, window: _Window, outcome: Any) -> None:
        if isinstance(outcome, ScratchLostError):
            lost = {key.partition("/")[0] for key in outcome.keys}
            for tile, staging in zip(window.tiles, window.stagings, strict=True):
                if tile.prefix in lost and tile.stagings == staging and tile.outcome is not None:
                    tile.outcome, tile.is_asked_for = None, False
        if self._may_try_again(window, outcome):
            self._advance(window)
        else:
            self._end(window, outcome)

    def _may_try_again(self, work: _Tile | _Window, outcome: Any) -> bool:
        """Count an outcome. Work lost with a worker or with scratch data has `retries` more tries."""
        failed = isinstance(outcome, Exception)
        if not (failed and is_lost_work(outcome)):
            self._failures_in_a_row = self._failures_in_a_row + 1 if failed else 0
            return False
        if isinstance(outcome, ScratchLostError):
            self._reads.filler.claims.check()  # an overwrite takes the scratch space with it
            self._scratch.mark()
        work.losses += 1
        return work.losses <= self._reads.filler.retry.count

    def _end(self, window: _Window, outcome: Any) -> None:
        self._open.remove(window)
        self._ended.append((window.place, outcome))
        for tile in window.tiles:
            tile.users -= 1
            if tile.stagings and not tile.users and tile not in self._staging:
                self._delete(tile)

    def _delete(self, tile: _Tile) -> None:
        if self._folder and not self._scratch.denies_deletes:
            self._runner.call(self._deleted, "delete", partial(self._folder.delete, tile.prefix), _DELETING)

    def _deleted(self, outcome: Any) -> None:
        if isinstance(outcome, Exception) and not (is_lost_work(outcome) or is_fatal(outcome)):
            self._scratch.give_up_deleting(outcome)


def _windows(reads: ReadPlan, wanted: np.ndarray) -> Iterator[_Window]:
    for number, lane in enumerate(lanes(reads, wanted)):
        if not reads.stages:
            yield from (_Window(place, []) for place in lane)
            continue
        users = Counter(at for place in lane for at in reads.tiles_for(place))
        tiles = {at: _Tile(at, "{}.{}.{}".format(number, *at), total) for at, total in users.items()}
        for place in lane:
            needed = reads.tiles_for(place)
            yield _Window(place, [tiles[at] for at in needed])
            for at in needed:  # or a long lane's indexes would pile up
                users[at] -= 1
                if not users[at]:
                    del tiles[at]
