"""Fill clouds and stripes in image cubes. Importing this package adds `.nllrtc` to xarray objects."""

from xr_nllrtc import masks, metrics
from xr_nllrtc._accessor import NllrtcAccessor
from xr_nllrtc._messages import NllrtcWarning
from xr_nllrtc._release import __version__
from xr_nllrtc._sample import load_sample
from xr_nllrtc._sources import open_cube
from xr_nllrtc._store.errors import IncompleteStoreError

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
