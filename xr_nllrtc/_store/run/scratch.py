"""Where a run keeps what it stages, and when that is deleted.

Each run has a folder of its own, and never reads another's. The folder's name says which store, which
selection of windows and which process it serves, so that later runs can tell when it is abandoned.
"""

from __future__ import annotations

import hashlib
import os
import re
import socket
import tempfile
import uuid
import warnings
from contextlib import suppress

import dask
import psutil

from xr_nllrtc._store.format.ledger import GROUP
from xr_nllrtc._store.request import Request
from xr_nllrtc._store.run.retry import OutOfReachError, describe
from xr_nllrtc._store.run.staging import MARKER
from xr_nllrtc._store.storage.location import Location, locate

_PIDS = "/proc/self/ns/pid"
_NAME = re.compile(r"nllrtc-scratch-(?P<store>\w+)-(?P<job>\w+)-(?P<host>\w+)-(?P<pid>\d+)-(?P<born>\w+)-\w+")


class Scratch:
    def __init__(self, request: Request, on_this_machine: bool) -> None:
        self._inside = request.location / GROUP
        self._temporary = None
        if request.location.folder is None and on_this_machine:
            self._temporary = locate(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        self.root = request.scratch or self._temporary or self._inside
        self._store, self._job = _digest(request.location), _digest((request.region, request.part))
        self._own: Location | None = None
        self._denied = False

    def open(self) -> Location:
        """This run's folder, which is made on first use."""
        if self._own is None:
            process = f"{_machine()}-{os.getpid()}-{_born(os.getpid())}"
            self._own = (
                self.root / f"nllrtc-scratch-{self._store}-{self._job}-{process}-{uuid.uuid4().hex[:8]}"
            )
            try:
                if self.root is self._temporary and self._own.folder:
                    self._own.folder.mkdir(0o700, parents=True)  # other users share that folder
                self._own.set(MARKER, b"xr-nllrtc deletes this folder when its run ends.\n")
            except OSError as error:
                raise OutOfReachError(
                    f"cannot write scratch data to {self.root} ({describe(error)}). Pass another scratch="
                ) from error
        return self._own

    def delete(self, place: Location) -> None:
        try:
            if not self._denied:
                Location(place.store).delete(place.path)
        except Exception as error:  # each kind of storage has its own error for a denial
            self._denied = True
            warnings.warn(
                f"Cannot delete the scratch data in {self.root} ({describe(error)}). The run carries on. "
                "Delete the folders named nllrtc-scratch-* afterwards, or pass another scratch=.",
                stacklevel=2,
            )

    def close(self) -> None:
        if self._own:
            self.delete(self._own)
        self._own = None

    def sweep(self, job_done: bool = False, store_done: bool = False) -> None:
        """Delete what killed runs left behind. A run that is alive after all stages its source again."""
        for root in filter(
            None, {str(own): own for own in (self.root, self._inside, self._temporary)}.values()
        ):
            names: list[str] = []
            with suppress(OSError):
                names = root.children()
            for name in filter(None, map(_NAME.fullmatch, names)):
                if name["store"] != self._store and root is not self._inside:
                    continue
                same_job = name["job"] == self._job
                # Another machine's process cannot be seen, but the same job is not run twice at once.
                local = name["host"] == _machine()
                dead = name["born"] != _born(int(name["pid"])) if local else same_job
                if dead or store_done or (same_job and job_done):
                    self.delete(root / name.string)


def _machine() -> str:
    """Containers may share a host's name, and yet not see each other's processes."""
    namespace = os.readlink(_PIDS) if os.path.islink(_PIDS) else None
    return _digest((socket.gethostname(), namespace))


def _born(pid: int) -> str | None:
    """What tells a process from a later one with the same number. None if there is none."""
    with suppress(psutil.Error):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            return _digest(round(process.create_time() - psutil.boot_time() * psutil.LINUX, 1))
    return None


def _digest(thing: object) -> str:
    return hashlib.sha256(str(thing).encode(errors="replace")).hexdigest()[:10]
