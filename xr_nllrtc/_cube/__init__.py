"""From any user's cube to a (time, band, y, x) stack with its gaps, and back."""

from xr_nllrtc._cube.cube import Cube, read_cube, warn_if_gapless
from xr_nllrtc._cube.dims import Dims

__all__ = ["Cube", "Dims", "read_cube", "warn_if_gapless"]
