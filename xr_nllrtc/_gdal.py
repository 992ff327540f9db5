"""What GDAL remembers of remote files."""

from __future__ import annotations

import ctypes
import sys
from contextlib import suppress


def forget_remote_files() -> None:
    """Make GDAL ask again for every address. It remembers a failed open for the life of the process.

    Rasterio has no call for this, so GDAL's own is looked up in the library that rasterio has loaded.
    """
    if (extension := sys.modules.get("rasterio._base")) is None:
        return
    libraries = [str(extension.__file__)]
    if sys.platform == "win32":  # where a library does not lend the symbols of those that it links to
        import psutil

        libraries = [held.path for held in psutil.Process().memory_maps() if "gdal" in held.path.lower()]
    for library in libraries:
        with suppress(OSError, AttributeError):
            ctypes.CDLL(library).VSICurlClearCache()
