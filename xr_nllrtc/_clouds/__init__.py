"""Cloud detection for stacks with no quality band: the paper's Algorithms 3 and 4."""

from xr_nllrtc._clouds.mapping import detect_clouds

__all__ = ["detect_clouds"]
