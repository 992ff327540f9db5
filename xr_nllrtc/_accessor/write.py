"""Writing a filled cube to Zarr."""

from __future__ import annotations

from xr_nllrtc._accessor.base import AccessorBase


class WriteMethods(AccessorBase):
    """Writing a filled cube to Zarr."""
