"""This release's version, for the layers below the package's own namespace."""

try:
    from xr_nllrtc._version import __version__
except ImportError:  # a source tree that was never installed
    __version__ = "0+unknown"

__all__ = ["__version__"]
