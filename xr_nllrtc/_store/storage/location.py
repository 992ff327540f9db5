"""Where a store is, and plain access to its keys."""

from __future__ import annotations

import asyncio
import os
import re
import shutil
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.request import url2pathname

from zarr.abc.store import RangeByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync  # private, but a store's sessions belong to Zarr's event loop
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, StorePath, WrapperStore

_PARTIAL = ".partial"  # a local store writes each object under this suffix, and then renames it
_CLUTTER = ("", ".DS_Store", "Thumbs.db", "desktop.ini")  # "" is the marker of an empty folder on S3
_AT_ONCE = 32  # requests


@dataclass(frozen=True)
class Location:
    """A path within a Zarr store. It pickles, so tasks can carry it."""

    store: Store
    path: str = ""

    def __str__(self) -> str:
        if self.folder:
            return str(self.folder)
        # A query may hold a signature.
        return re.sub(r"\?.*=.*", "", self.url or str(StorePath(self.store, self.path)))

    def __truediv__(self, name: str) -> Location:
        return Location(self.store, self.key(name))

    @property
    def folder(self) -> Path | None:
        """Its folder, if it is on a file system."""
        base = unwrapped(self.store)
        if isinstance(base, FsspecStore) and "file" in base.fs.protocol:
            return Path(base.path, self.path)
        if isinstance(base, ObjectStore) and type(base.store).__name__ == "LocalStore":
            return Path(base.store.prefix or os.sep, self.path)
        return base.root / self.path if isinstance(base, LocalStore) else None

    @property
    def url(self) -> str | None:
        """Its URL, if it has one."""
        base = unwrapped(self.store)
        if isinstance(base, FsspecStore):
            return base.fs.unstrip_protocol(f"{base.path}/{self.path}".rstrip("/"))
        if isinstance(base, ObjectStore) and (config := getattr(base.store, "config", None)):
            scheme = {"GCSStore": "gs", "AzureStore": "az"}.get(type(base.store).__name__, "s3")
            parts = (config.get("bucket") or config.get("container_name"), base.store.prefix, self.path)
            return f"{scheme}://" + "/".join(filter(None, parts))
        return None

    @property
    def in_memory(self) -> bool:
        base = unwrapped(self.store)
        inner = base.store if isinstance(base, ObjectStore) else base
        return type(inner).__name__.endswith("MemoryStore") or str(self.url).startswith("memory://")

    @property
    def zarr_store(self) -> Store | StorePath:
        """What xarray opens."""
        return StorePath(self.store, self.path) if self.path else self.store

    def key(self, name: str) -> str:
        return f"{self.path}/{name}".strip("/")

    def get(self, name: str) -> bytes | None:
        if self.folder and not self.folder.exists():  # zarr would make the folder
            return None
        held = sync(self.store.get(self.key(name), default_buffer_prototype()))
        return None if held is None else held.to_bytes()

    def get_each(self, names: Iterable[str]) -> list[bytes | None]:
        async def get(name: str) -> bytes | None:
            held = await self.store.get(self.key(name), default_buffer_prototype())
            return None if held is None else held.to_bytes()

        return _each(get, names)

    def get_ranges(self, ranges: Iterable[tuple[str, int, int]]) -> list[Any]:
        """The bytes from a start to a stop in each named object, or None where there is no such object."""

        async def get(request: tuple[str, int, int]) -> Any:
            name, start, stop = request
            held = await self.store.get(self.key(name), prototype, RangeByteRequest(start, stop))
            return None if held is None else held.as_numpy_array()

        prototype = default_buffer_prototype()
        return _each(get, ranges)

    def set(self, name: str, content: bytes) -> None:
        sync(self.store.set(self.key(name), default_buffer_prototype().buffer.from_bytes(content)))

    def claim(self, name: str, content: bytes) -> None:
        """Write an object unless it exists: in one step, where the storage can."""
        store, key = self.store, self.key(name)
        # Not every file system has hard links, nor every object store a conditional put.
        with suppress(OSError, NotImplementedError, TypeError):
            if isinstance(store, FsspecStore):
                sync(store.fs._pipe_file(f"{store.path}/{key}", content, mode="create"))
            else:
                sync(store.set_if_not_exists(key, default_buffer_prototype().buffer.from_bytes(content)))
        if self.get(name) is None:
            self.set(name, content)

    def children(self) -> list[str]:
        """The names directly below it, less those that file browsers leave."""
        names = {name.strip("/") for name in self._listed(self.store.list_dir, self.path)}
        return sorted(names.difference(_CLUTTER))

    def keys_under(self, name: str = "") -> list[str]:
        prefix = f"{self.key(name)}/".lstrip("/")
        keys = (key.lstrip("/") for key in self._listed(self.store.list_prefix, prefix))
        return [key.removeprefix(prefix) for key in keys if key.startswith(prefix) and not key.endswith("/")]

    def delete(self, name: str) -> None:
        """Remove an object, or all that lies under its name, and check that it is gone."""
        if self.folder:
            if (path := self.folder / name).is_symlink():  # what it points to is not ours
                path.unlink()
            with suppress(FileNotFoundError):  # another job may be removing it too
                if isinstance(self.store, LocalStore):
                    sync(self.store.delete(self.key(name)))
                elif os.path.lexists(path):
                    self._delete_listed(name)
                    shutil.rmtree(path, ignore_errors=True)  # the empty folders
        else:
            self._delete_listed(name)
        # S3 reports success for a batch of deletes that it has denied.
        if self.keys_under(name) or self.get(name) is not None:
            raise PermissionError(f"{self / name} is still there after it was deleted. Allow deletes there.")

    def discard(self, name: str) -> None:
        """Remove one object in one request."""
        sync(self._delete_object(self.key(name)))

    def remove_partial_files(self) -> None:
        """Remove what writers left when they were killed."""
        for folder, _, names in os.walk(self.folder) if self.folder else ():
            for name in names:
                if name.endswith(_PARTIAL):
                    with suppress(FileNotFoundError, PermissionError):  # Windows keeps open files
                        Path(folder, name).unlink()

    def _delete_listed(self, name: str) -> None:
        _each(self._delete_object, [self.key(f"{name}/{key}") for key in self.keys_under(name)])
        if self.get(name) is not None:
            self.discard(name)

    async def _delete_object(self, key: str) -> None:
        base = unwrapped(self.store)
        # Zarr deletes through fsspec's `rm`, which takes [, * and ? for wildcards.
        if isinstance(base, FsspecStore) and (base is self.store or re.search(r"[*?\[]", base.path + key)):
            with suppress(FileNotFoundError):
                await base.fs._rm_file(f"{base.path}/{key}")
        else:
            await self.store.delete(key)

    def _listed(self, lister: Callable[[str], AsyncIterator[str]], prefix: str) -> list[str]:
        async def gather() -> list[str]:
            return [name async for name in lister(prefix)]

        if isinstance(base := unwrapped(self.store), FsspecStore):
            base.fs.invalidate_cache()  # other processes write here
        try:
            return sync(gather())
        except (FileNotFoundError, NotADirectoryError):
            return []


def _each(request: Callable[[Any], Awaitable[Any]], items: Iterable[Any]) -> list[Any]:
    """Make a request for each item, several at a time."""
    waiting, results = enumerate(items), {}

    async def work() -> None:
        for index, item in waiting:
            results[index] = await request(item)

    async def run() -> None:
        for outcome in await asyncio.gather(*(work() for _ in range(_AT_ONCE)), return_exceptions=True):
            if outcome is not None:
                raise outcome

    sync(run())
    return [results[index] for index in range(len(results))]


def local_path(place: str) -> str:
    """The path that a file URL names. Other text comes back as it is."""
    if not place.startswith("file://"):
        return place
    written = re.sub("^localhost/", "/", place.removeprefix("file://"))
    decoded = url2pathname(written if written.startswith("/") or os.name != "nt" else f"//{written}")
    # Release 0.1 did not decode URLs, and its stores must resume.
    return written if os.path.exists(written) and not os.path.exists(decoded) else decoded


def locate(store: Any, storage_options: Mapping[str, Any] | None = None) -> Location:
    """A path, an fsspec URL or mapper, or a Zarr store, as a `Location`. Nothing is created."""
    if isinstance(store, os.PathLike) and "://" in str(store):  # a UPath
        store, storage_options = str(store), storage_options or getattr(store, "storage_options", None)
    if isinstance(store, str) and "://" in (store := local_path(store)):
        store, storage_options = FsspecStore.from_url(store.rstrip("/"), dict(storage_options or {})), None
    if storage_options:
        raise ValueError(f"storage_options apply to URLs, and {store} is not one. Leave them out.")
    if isinstance(store, str | os.PathLike):
        if not os.fspath(store):
            raise ValueError("The store's path is empty. Pass one such as 'filled.zarr'.")
        store = LocalStore(Path(store).expanduser())
    elif isinstance(store, dict):
        store = MemoryStore(store)
    elif hasattr(store, "fs") and hasattr(store, "root"):
        store = FsspecStore.from_mapper(store)
    store, path = (store.store, store.path) if isinstance(store, StorePath) else (store, "")
    if type(unwrapped(store)).__module__.startswith("icechunk"):
        raise TypeError(
            "Icechunk keeps nothing until a commit, so a run into it could not resume. Fill into a plain "
            "Zarr store, copy that with result.to_zarr(session.store, consolidated=False), and commit."
        )
    if not isinstance(store, Store):
        raise TypeError(f"Cannot write to a {type(store).__name__}. Pass a path, a URL or a Zarr store.")
    if type(store) in (LocalStore, FsspecStore, ObjectStore) and (root := Location(store).folder):
        # This one replaces files in one step. Workers have working directories of their own.
        store = LocalStore(root.resolve(), read_only=store.read_only)
    location = Location(store, path)
    if location.folder and location.folder.is_file():
        raise FileExistsError(f"{location} is a file, and a Zarr store is a folder. Choose another path.")
    return location


def unwrapped(store: Store) -> Store:
    """The store that holds the data, under any wrappers that log or cache it."""
    while isinstance(store, WrapperStore):
        store = store._store  # Zarr has no public name for it
    return store
