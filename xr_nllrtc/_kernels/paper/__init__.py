"""The published method, "paper", and its comparator, "halrtc". README.md maps them to the text."""

from xr_nllrtc._kernels.paper.halrtc import HalrtcKernel
from xr_nllrtc._kernels.paper.nllrtc import PaperKernel

__all__ = ["HalrtcKernel", "PaperKernel"]
