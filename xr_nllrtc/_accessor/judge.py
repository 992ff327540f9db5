"""Judging a fill."""

from __future__ import annotations

from xr_nllrtc._accessor.base import AccessorBase


class JudgeMethods(AccessorBase):
    """Judging a fill."""
