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
    """Whether any of some xarray objects, dask graphs or paths came from `target`, or from inside it.

    Arithmetic drops the path from an encoding, so this looks at everything that a pickle would hold.
    """
    finder = _PlaceFinder()
    for obj in objects:
        parts = [*obj.variables.values(), obj.encoding] if isinstance(obj, xr.Dataset) else [obj]
        for part in parts:
            with suppress(Exception):  # what cannot be pickled is left unseen
                finder.dump(part)
    own = _spelled_out(_address(target))
    places = (_spelled_out(place) for place in finder.places)
    return any(
        f"{place}/".startswith(f"{own}/") and ("://" in place or os.path.exists(place)) for place in places
    )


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
