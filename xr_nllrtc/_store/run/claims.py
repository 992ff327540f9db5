"""Keeping two runs from mixing their pixels in one store.

A task first writes a claim, which names its window and the checksum of its source, and only then looks at the
other claims and at the store's id. So of two that race, at least one sees the other. Whoever replaces a store
first removes the id, and then waits for the claims to go: a write that has passed its check may still land.
"""

from __future__ import annotations

import re
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from xr_nllrtc._store.errors import ConflictError
from xr_nllrtc._store.format.layout import Place
from xr_nllrtc._store.format.ledger import GROUP, Ledger, Record, mark_damaged, read_id
from xr_nllrtc._store.run.processes import PROCESS_TAG, is_alive, process_tag
from xr_nllrtc._store.run.retry import Retry
from xr_nllrtc._store.storage.location import Location

LONGEST_WRITE = 60.0  # seconds to wait for a claim whose process cannot be seen to be dead
_POLL = 0.2
_FOLDER = f"{GROUP}/claims"
_NO_WINDOW = (-1, -1)
_KEY = re.compile(
    rf"(-?\d+)/(-?\d+)\.(\w*)\.(\w+)\.(\d+)\.(\d+)\.({PROCESS_TAG})\.(\w+)\.(writing|written|disputed)"
)


@dataclass(frozen=True)
class Claim:
    """An empty object, whose name says all."""

    place: Place
    store_id: str
    run: str
    record: Record
    process: str = field(default_factory=process_tag)
    task: str = field(default_factory=lambda: uuid.uuid4().hex[:8])
    state: str = "writing"  # or "written" but not yet recorded, or "disputed" by a run that then gave up

    @property
    def key(self) -> str:
        parts = (self.place[1], self.store_id, self.run, self.record.checksum, self.record.observed)
        return f"{self.place[0]}/" + ".".join(map(str, (*parts, self.process, self.task, self.state)))

    @property
    def may_be_writing(self) -> bool:
        return self.state == "writing" and is_alive(self.process) is not False


@dataclass(frozen=True)
class Claims:
    """One run's right to write to the store or append with one id, or with None to a place with no store."""

    location: Location
    store_id: str | None
    retry: Retry
    ledger: Ledger | None = None  # given by a run that writes windows, which a later append must stop
    run: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    @classmethod
    def of(cls, ledger: Ledger, retry: Retry) -> Claims:
        return cls(ledger.location, ledger.id, retry, ledger)

    @contextmanager
    def hold(self, place: Place = _NO_WINDOW, record: Record | None = None) -> Iterator[Claim]:
        """Claim a window, or else the right to write what lies in no window."""
        claim = Claim(place, self.store_id or "", self.run, record or Record(0, 0))
        try:
            self._put(claim)
            self.retry(self.check)
            yield claim
        finally:
            self._release(claim)

    def leave(self, claim: Claim, state: str) -> None:
        """Leave a claim behind that outlasts its task."""
        self._put(replace(claim, state=state))

    def rivals(self, claim: Claim) -> list[Record]:
        """What other runs are writing to the same window."""
        others = self.retry(self.of_other_runs, claim.place[0])
        return [
            other.record
            for other in others
            if other.place == claim.place and (other.state == "written" or other.may_be_writing)
        ]

    def of_other_runs(self, row: int | None = None) -> list[Claim]:
        found = (claim for claim in self._listed(row) if claim.place != _NO_WINDOW)
        return [claim for claim in found if claim.store_id == self.store_id and claim.run != self.run]

    def check(self, with_successor: bool = True) -> None:
        if read_id(self.location, self.ledger, with_successor) != self.store_id:
            raise self._replaced()

    def write(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Change the store, as long as it is still the same one. Call it while holding a claim."""
        self.retry.write(self.location / GROUP, self._write_once, function, arguments)

    def wait_for_replaced_runs(self, note: Callable[[str], None], until: Callable[[], bool] = bool) -> None:
        """Wait until no write that was meant for an earlier store or append here can be under way."""
        deadline, told = time.monotonic() + LONGEST_WRITE, False
        while time.monotonic() < deadline:
            if not any(claim.store_id != self.store_id and claim.may_be_writing for claim in self._listed()):
                return
            if until():
                return
            if not told:
                note(f"waiting up to {LONGEST_WRITE:.0f} s for the tasks of an earlier run to stop writing")
                told = True
            time.sleep(_POLL)

    def release_written(self, place: Place) -> None:
        for claim in self._listed(place[0]):
            if claim.place == place and claim.state == "written":
                self._release(claim)

    def any_left(self) -> bool:
        """A task that is killed while it writes leaves its claim."""
        return bool((self.location / _FOLDER).keys_under())

    def sweep(self) -> None:
        """Remove what killed runs left in a store that is now complete."""
        claims = self._listed()
        spent = [claim for claim in claims if not (claim.state == "writing" and is_alive(claim.process))]
        for claim in spent:
            self._release(claim)
        if len(spent) == len(claims) and self.location.folder:
            with suppress(OSError):  # another job may be making a claim
                self.location.delete(_FOLDER)

    def _write_once(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.check()
        try:
            function(*arguments)
        finally:
            if (now := self.retry(read_id, self.location, self.ledger)) != self.store_id:
                if now is not None:  # nobody waited for this write, and it may have landed in the new store
                    self.retry(mark_damaged, self.location, now)
                raise self._replaced()

    def _replaced(self) -> ConflictError:
        if self.ledger and read_id(self.location) == self.ledger.store_id:
            return ConflictError(
                f"Another append to {self.location} has begun, or this one was given up, so this run has "
                "stopped. Let one run end before the next begins."
            )
        return ConflictError(
            f"{self.location} was deleted or overwritten by another run, so this one has stopped. "
            "Give each run its own store, or let one end before the next begins."
        )

    def _put(self, claim: Claim) -> None:
        self.retry.write(self.location / GROUP, (self.location / _FOLDER).set, claim.key, b"")

    def _release(self, claim: Claim) -> None:
        with suppress(Exception):  # where deletes are denied, a claim that is left costs only a wait
            (self.location / _FOLDER).discard(claim.key)

    def _listed(self, row: int | None = None) -> list[Claim]:
        folder = "" if row is None else f"{row}/"
        keys = (folder + key for key in (self.location / _FOLDER).keys_under(folder))
        return [
            Claim((int(at[1]), int(at[2])), at[3], at[4], Record(int(at[5]), int(at[6])), *at.groups()[6:])
            for at in filter(None, map(_KEY.fullmatch, keys))
        ]
