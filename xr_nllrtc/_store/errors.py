"""The ways in which a run fails."""

from __future__ import annotations

import errno
import re
from collections.abc import Collection, Hashable

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)
_URL_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*")


class IncompleteStoreError(RuntimeError):
    """Some windows could not be written. The rest are in the store, and the same call resumes.

    Attributes
    ----------
    missing : list of dict
        Each missing window, as slices of pixels by dimension name, fit for ``isel`` and ``region=``.
    """

    def __init__(self, message: str, missing: list[dict[Hashable, slice]] | None = None) -> None:
        super().__init__(message)
        self.missing = missing or []


class ConflictError(ValueError):
    """Another run has replaced the store, or writes other pixels to it."""


class OutOfReachError(OSError):
    """The store or the scratch space cannot be used, so no other window could be written either."""


class WriteError(OSError):
    """A write has failed on every try."""


class ScratchLostError(OSError):
    """Something that this run staged is not there."""

    keys: Collection[str] = ()  # of the objects that are lost, as far as they are known


def is_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in _NO_ROOM


def is_fatal(error: BaseException) -> bool:
    """Whether the other windows would fail in the same way."""
    return is_full(error) or isinstance(error, OutOfReachError | ConflictError | InterruptedError)


def is_lost_work(error: BaseException) -> bool:
    """Dask gives up on a task whose workers keep dying, though pre-emption is no fault of the task."""
    return isinstance(error, ScratchLostError) or type(error).__name__ == "KilledWorker"


def describe(error: BaseException) -> str:
    text = _URL_QUERY.sub(r"\1", " ".join(str(error).split()))  # signatures are secrets
    return f"{text:.900}" if isinstance(error, WriteError) else f"{type(error).__name__}: {text:.900}"
