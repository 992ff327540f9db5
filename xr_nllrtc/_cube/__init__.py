"""Applying a schema: from any user's cube to a (time, band, y, x) stack with its gaps, and back."""

from xr_nllrtc._cube.cube import Cube, read_cube

__all__ = ["Cube", "read_cube"]
