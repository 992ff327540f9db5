"""Failed reads of rasters, and what GDAL remembers of them."""

from __future__ import annotations

import ctypes
import sys
from contextlib import suppress


class UnreadableError(OSError):
    """A file of `open_cube` cannot be read. GDAL has forgotten that, and the text holds no token."""

    may_pass = False  # the server or the signing is at fault, and the file may be sound


def forget_remote_files(prefix: str | None = None) -> None:
    """Make GDAL ask again for the paths that start with `prefix`, or for all.

    It remembers a failed open for the life of the process, so a retry would make no request. Rasterio has
    no call for this, so GDAL's own is looked up in the library that rasterio has loaded.
    """
    if (extension := sys.modules.get("rasterio._base")) is None:
        return
    libraries = [str(extension.__file__)]
    if sys.platform == "win32":  # where a library does not lend the symbols of those that it links to
        import psutil

        libraries = [held.path for held in psutil.Process().memory_maps() if "gdal" in held.path.lower()]
    for library in libraries:
        with suppress(OSError, AttributeError):
            if prefix is None:
                ctypes.CDLL(library).VSICurlClearCache()
            else:
                ctypes.CDLL(library).VSICurlPartialClearCache(prefix.encode())
