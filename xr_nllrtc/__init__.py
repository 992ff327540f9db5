"""Fill clouds and stripes in image cubes. Importing this package adds `.nllrtc` to xarray objects."""

from xr_nllrtc import masks, metrics
from xr_nllrtc._accessor import NllrtcAccessor
from xr_nllrtc._messages import NllrtcWarning
from xr_nllrtc._sample import load_sample
from xr_nllrtc._sources import open_cube
from xr_nllrtc._store.errors import IncompleteStoreError

try:
    from xr_nllrtc._version import __version__
except ImportError:  # a source tree that was never installed
    __version__ = "0+unknown"

__all__ = [
    "IncompleteStoreError",
    "NllrtcAccessor",
    "NllrtcWarning",
    "__version__",
    "load_sample",
    "masks",
    "metrics",
    "open_cube",
]
