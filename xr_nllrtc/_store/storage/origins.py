"""Whether a store is among what a cube is read from."""

from __future__ import annotations

import copyreg
import gc
import os
import re
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import cloudpickle
import numpy as np
import xarray as xr
from zarr.abc.store import Store
from zarr.storage import StorePath

from xr_nllrtc._store.storage.location import Location, local_path

_ARRAY_KEYS = ("zarr.json", ".zarray")


def reads_from(objects: Iterable[Any], target: Location, erasing: bool) -> bool:
    """Whether any of some xarray objects, dask graphs or paths came from `target`, or from inside it.

    Arithmetic drops the path from an encoding, so this looks at everything that a pickle would hold.
    Before `erasing`, whatever cannot be ruled out counts.
    """
    finder, unseen = _PlaceFinder(), False
    for obj in objects:
        for part in [*obj.variables.values(), obj.encoding] if isinstance(obj, xr.Dataset) else [obj]:
            try:
                finder.dump(part)
            except Exception:
                unseen = True
    stores = finder.stores.values()
    places = finder.places | {str(store.folder or store.url or store.store) for store in stores}
    if folder := target.folder:
        named = any(_lies_in(local_path(place), folder) for place in places)
    elif url := target.url:
        named = any(_may_lie_under(p, url) if erasing else f"{p}/".startswith(f"{url}/") for p in places)
    else:
        named = any(source.store is target.store and source.path.startswith(target.path) for source in stores)
    return named or (erasing and (unseen or _sees_into(stores, target)))


def _lies_in(place: str, folder: Path) -> bool:
    """By identity, since links, mounts and disks that ignore case give one folder many names."""
    paths = {place, place.rpartition("://")[2], *re.findall('"(.+?)"', place)}
    for path in filter(os.path.exists, paths):
        for start in {Path(os.path.abspath(path)), Path(os.path.realpath(path))}:
            for ancestor in (start, *start.parents):
                with suppress(OSError):
                    if ancestor.samefile(folder):
                        return True
    return False


def _may_lie_under(place: str, url: str) -> bool:
    """One object goes by s3://, s3a://, /vsis3/, https:// with the bucket in the host, and mounted paths."""
    bucket, _, key = url.partition("://")[2].strip("/").partition("/")
    pattern = rf"(^|/){re.escape(bucket)}([.@][^/]*)?{re.escape('/' + key) if key else ''}($|[/?\"])"
    return any(re.search(pattern, spelling) for spelling in (place, unquote(place)))


def _sees_into(stores: Iterable[Location], target: Location) -> bool:
    """A store of any class may hide where it is. So mark the target's look-alike arrays, and ask it."""
    described: dict[bytes | None, list[Location]] = {}
    for store in stores:
        for name in _ARRAY_KEYS:
            described.setdefault(store.get(name), []).append(store)
    described.pop(None, None)
    mark = f"nllrtc-{uuid.uuid4().hex}"
    for key in target.keys_under() if described else ():
        folder, _, name = key.rpartition("/")
        if name in _ARRAY_KEYS and (alike := described.get(target.get(key))):
            (target / folder).set(mark, b"?")
            try:
                if any(store.get(mark) is not None for store in alike):
                    return True
            finally:
                (target / folder).delete(mark)
    return False


class _PlaceFinder(cloudpickle.Pickler):
    """Pickles into nothing, and notes the paths and Zarr stores on the way."""

    def __init__(self) -> None:
        super().__init__(self)
        self.places: set[str] = set()
        self.stores: dict[tuple[int, str], Location] = {}

    def write(self, data: bytes) -> None:
        pass

    def persistent_id(self, obj: Any) -> int | None:
        if isinstance(obj, StorePath | Store):
            found = Location(obj.store, obj.path) if isinstance(obj, StorePath) else Location(obj)
            self.stores[id(found.store), found.path] = found
            return 0
        if isinstance(obj, Path):
            self.places.add(str(obj))
        elif isinstance(obj, str) and ("/" in obj or os.sep in obj) and obj.isprintable():
            self.places.add(obj)
        return 0 if isinstance(obj, np.ndarray) and obj.dtype != object else None

    def reducer_override(self, obj: Any) -> Any:
        """Look inside what cannot be pickled, such as a lock or an open file, and carry on past it."""
        if (reduced := super().reducer_override(obj)) is not NotImplemented or callable(obj):
            return reduced
        if type(obj) in self.dispatch_table or type(obj) in copyreg.dispatch_table:
            return NotImplemented
        try:
            return obj.__reduce_ex__(cloudpickle.DEFAULT_PROTOCOL)
        except Exception:
            return list, (), [getattr(obj, "name", None), *gc.get_referents(obj)]
