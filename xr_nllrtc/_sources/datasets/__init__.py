"""NetCDF files and Zarr stores, alone or joined."""
