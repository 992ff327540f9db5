"""Naming this process in the objects that it leaves, so that a later run can tell whether it has died."""

from __future__ import annotations

import hashlib
import os
import socket
from contextlib import suppress

import psutil

PROCESS_TAG = r"\w+-\d+-\w+"
_PIDS = "/proc/self/ns/pid"


def process_tag() -> str:
    return f"{_machine()}-{os.getpid()}-{_born(os.getpid())}"


def is_alive(tag: str) -> bool | None:
    """None for a process on another machine, which cannot be seen."""
    machine, pid, born = tag.split("-")
    return born == _born(int(pid)) if machine == _machine() else None


def digest(thing: object) -> str:
    return hashlib.sha256(str(thing).encode(errors="replace")).hexdigest()[:10]


def _machine() -> str:
    """Containers may share a host's name, and yet not see each other's processes."""
    namespace = os.readlink(_PIDS) if os.path.islink(_PIDS) else None
    return digest((socket.gethostname(), namespace))


def _born(pid: int) -> str | None:
    """What tells a process from a later one with the same number. None if there is none."""
    with suppress(psutil.Error):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            return digest(round(process.create_time() - psutil.boot_time() * psutil.LINUX, 1))
    return None
