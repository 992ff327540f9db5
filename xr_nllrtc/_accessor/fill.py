"""Filling a cube."""

from __future__ import annotations

from xr_nllrtc._accessor.base import AccessorBase


class FillMethods(AccessorBase):
    """Filling a cube."""
