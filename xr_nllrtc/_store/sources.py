"""Whether a store is among what a cube is read from."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
from zarr.storage import FsspecStore, StorePath

from xr_nllrtc._store.location import Location


def reads_from(objects: Iterable[Any], target: Location) -> bool:
    """Whether any of the xarray objects or paths came from `target`, or from something inside it.

    Arithmetic drops the path from an encoding, so this looks at every object that a pickle would hold.
    """
    finder = _PlaceFinder()
    for obj in objects:
        if isinstance(obj, xr.DataArray | xr.Dataset):
            for variable in [obj.variable] if isinstance(obj, xr.DataArray) else obj.variables.values():
                with suppress(Exception):  # what cannot be pickled is left unseen
                    finder.dump(variable)
            finder.persistent_id(obj.encoding.get("source"))
        elif isinstance(obj, Path):
            finder.persistent_id(obj)
    own = _spelled_out(_address(target))
    return any(f"{_spelled_out(place)}/".startswith(f"{own}/") for place in finder.places)


def _address(location: Location) -> str:
    store = location.store
    if location.folder is None and not isinstance(store, FsspecStore):  # no name, so go by identity
        return f"object://{id(getattr(store, '_store_dict', store))}/{location.path}"
    return str(location)


def _spelled_out(place: str) -> str:
    place = place.removeprefix("file://")
    return place.rstrip("/") if "://" in place else Path(os.path.realpath(place)).as_posix()


class _PlaceFinder(cloudpickle.Pickler):
    """Pickles into nothing, and notes the paths and Zarr stores on the way."""

    def __init__(self) -> None:
        super().__init__(self)
        self.places: set[str] = set()

    def write(self, data: bytes) -> None:
        pass

    def persistent_id(self, obj: Any) -> int | None:
        if isinstance(obj, StorePath):
            self.places.add(_address(Location(obj.store, obj.path)))
        elif isinstance(obj, Path):
            self.places.add(str(obj))
        elif isinstance(obj, str) and ("/" in obj or os.sep in obj) and obj.isprintable():
            self.places.add(obj)
        return 0 if isinstance(obj, np.ndarray | StorePath) and getattr(obj, "dtype", None) != "O" else None
