"""Finding clouds."""

from __future__ import annotations

from xr_nllrtc._accessor.base import AccessorBase


class DetectMethods(AccessorBase):
    """Finding clouds."""
