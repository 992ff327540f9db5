"""The error that ends a run with holes in it."""

from __future__ import annotations

from collections.abc import Hashable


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
