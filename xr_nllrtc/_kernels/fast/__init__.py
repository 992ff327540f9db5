"""The "fast" method."""

from xr_nllrtc._kernels.linear import LinearKernel


class FastKernel(LinearKernel):
    """Interpolates in time until the compiled kernel lands."""

    uses_coarse_level = True
