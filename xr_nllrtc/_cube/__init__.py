"""Applying a schema: from any user's cube to a (time, band, y, x) stack with its gaps, and back."""

from xr_nllrtc._cube.checks import check_guesses, check_sample
from xr_nllrtc._cube.checks import check_in_memory as warn_if_gapless
from xr_nllrtc._cube.checks.masks import hides_everything
from xr_nllrtc._cube.cube import Cube, read_cube

__all__ = ["Cube", "check_guesses", "check_sample", "hides_everything", "read_cube", "warn_if_gapless"]
