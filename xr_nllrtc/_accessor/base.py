"""What the accessor's groups of methods share."""

from __future__ import annotations

import xarray as xr


class AccessorBase:
    """Holds the user's cube. Methods import their machinery when called, to keep `import` quick."""

    def __init__(self, obj: xr.DataArray | xr.Dataset) -> None:
        self._obj = obj
