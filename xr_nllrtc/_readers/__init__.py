"""Opening files as a lazy cube: Zarr, NetCDF, or a folder or glob of GeoTIFFs or NetCDFs."""

from xr_nllrtc._readers.paths import open_input

__all__ = ["open_input"]
