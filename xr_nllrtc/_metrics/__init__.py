"""The arithmetic behind `xr_nllrtc.metrics`."""
