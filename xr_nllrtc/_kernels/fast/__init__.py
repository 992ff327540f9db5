"""The "fast" method. `date.py` lists its steps."""

from xr_nllrtc._kernels.fast.kernel import FastKernel

__all__ = ["FastKernel"]
