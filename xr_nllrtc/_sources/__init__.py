"""Opening files as a lazy cube: Zarr, NetCDF, rasters such as GeoTIFFs, or a saved STAC search."""

from xr_nllrtc._sources.choices import Choices, Input
from xr_nllrtc._sources.paths import open_input, read_input

__all__ = ["Choices", "Input", "open_input", "read_input"]
