"""Where a run keeps what it stages, and when that is deleted.

Each run has a folder of its own, and never reads another's. The folder's name says which store, which
selection of windows and which process it serves, so that later runs can tell when it is abandoned.
"""

from __future__ import annotations

import re
import tempfile
import uuid
from contextlib import suppress
from typing import TYPE_CHECKING

import dask

from xr_nllrtc._messages import option, warn
from xr_nllrtc._store.errors import OutOfReachError, describe
from xr_nllrtc._store.format.ledger import GROUP
from xr_nllrtc._store.run.processes import PROCESS_TAG, digest, is_alive, process_tag
from xr_nllrtc._store.run.staging import MARKER
from xr_nllrtc._store.storage.location import Location, locate

if TYPE_CHECKING:
    from xr_nllrtc._store.request import Request

_NAME = re.compile(rf"nllrtc-scratch-(?P<store>\w+)-(?P<job>\w+)-(?P<process>{PROCESS_TAG})-\w+")


class Scratch:
    def __init__(self, request: Request, on_this_machine: bool) -> None:
        self._inside = request.location / GROUP
        self._temporary = None
        if request.location.folder is None and on_this_machine:
            self._temporary = locate(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        self.root = request.scratch or self._temporary or self._inside
        self.denies_deletes = False
        self._store, self._job = digest(request.location), digest((request.region, request.part))
        self._folder: Location | None = None

    def open(self) -> Location:
        """A new folder for this run."""
        name = f"nllrtc-scratch-{self._store}-{self._job}-{process_tag()}-{uuid.uuid4().hex[:8]}"
        self._folder = self.root / name
        self.mark()
        return self._folder

    def mark(self) -> None:
        """Make the folder, or make it again if it was cleaned away."""
        assert self._folder is not None
        try:
            if self.root is self._temporary and self._folder.folder:
                self._folder.folder.mkdir(0o700, parents=True, exist_ok=True)  # other users share its parent
            self._folder.set(MARKER, b"xr-nllrtc deletes this folder when its run ends.\n")
        except OSError as error:
            raise OutOfReachError(
                f"cannot write scratch data to {self.root} ({describe(error)}). Allow writes there, or pass "
                f"another {option('scratch')}"
            ) from error

    def give_up_deleting(self, error: Exception) -> None:
        if not self.denies_deletes:
            self.denies_deletes = True
            warn(
                f"Cannot delete the scratch data in {self.root} ({describe(error)}). The run carries on. "
                f"Delete the folders named nllrtc-scratch-* afterwards, or pass another {option('scratch')}."
            )

    def close(self) -> None:
        if self._folder:
            self._delete(self._folder)
        self._folder = None

    def sweep(self, job_done: bool = False, store_done: bool = False) -> None:
        """Delete what killed runs left behind. A run that is alive after all stages its source again."""
        roots = {str(root): root for root in (self.root, self._inside, self._temporary) if root}
        for root in roots.values():
            names: list[str] = []
            with suppress(OSError):
                names = root.children()
            for name in filter(None, map(_NAME.fullmatch, names)):
                if name["store"] != self._store and root is not self._inside:
                    continue
                same_job, alive = name["job"] == self._job, is_alive(name["process"])
                # Another machine's process cannot be seen, but the same job is not run twice at once.
                dead = same_job if alive is None else not alive
                if dead or store_done or (same_job and job_done):
                    self._delete(root / name.string)

    def _delete(self, place: Location) -> None:
        try:
            if not self.denies_deletes:
                Location(place.store).delete(place.path)
        except Exception as error:  # each kind of storage has its own error for a denial
            self.give_up_deleting(error)
