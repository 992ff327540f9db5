"""Writing a fill to Zarr, a window at a time, so that it can be resumed. See docs/store-format.md."""
