"""Where a store is, and plain access to its keys."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore

# A local store writes each object under this suffix, and then renames it.
PARTIAL = ".partial"


@dataclass(frozen=True)
class Location:
    """A path within a Zarr store. It pickles, so tasks can carry it."""

    store: Store
    path: str = ""

    def __str__(self) -> str:
        if self.folder:
            return str(self.folder)
        if isinstance(self._base, FsspecStore):
            return self._base.fs.unstrip_protocol(f"{self._base.path}/{self.path}".rstrip("/")).split("?")[0]
        return str(StorePath(self.store, self.path))

    @property
    def folder(self) -> Path | None:
        """Its folder, if it is on a file system."""
        if isinstance(self._base, FsspecStore) and "file" in self._base.fs.protocol:
            return Path(self._base.path, self.path)
        return self._base.root / self.path if isinstance(self._base, LocalStore) else None

    @property
    def in_memory(self) -> bool:
        protocol = self._base.fs.protocol if isinstance(self._base, FsspecStore) else ()
        return isinstance(self._base, MemoryStore) or "memory" in protocol

    @property
    def _base(self) -> Store:
        store = self.store
        while isinstance(store, WrapperStore):
            store = store._store
        return store

    def key(self, name: str) -> str:
        return f"{self.path}/{name}".strip("/")

    def get(self, name: str) -> bytes | None:
        if self.folder and not self.folder.exists():  # zarr would make the folder
            return None
        held = sync(self.store.get(self.key(name), default_buffer_prototype()))
        return None if held is None else held.to_bytes()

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
        """The names directly below it."""
        return self._listed(self.store.list_dir(self.path))

    def keys_under(self, name: str) -> list[str]:
        prefix = self.key(name) + "/"
        return [key.removeprefix(prefix) for key in self._listed(self.store.list_prefix(prefix))]

    def delete(self, name: str) -> None:
        """Remove an object, or all that lies under its name."""
        key = self.key(name)
        if self.folder is None or (self.folder / name).is_dir():
            sync(self.store.delete_dir(key))
        sync(self.store.delete(key))

    def remove_partial_files(self) -> None:
        """Remove what writers left when they were killed."""
        for folder, _, names in os.walk(self.folder) if self.folder else ():
            for name in names:
                if name.endswith(PARTIAL):
                    Path(folder, name).unlink(missing_ok=True)

    def _listed(self, names: AsyncIterator[str]) -> list[str]:
        async def gather() -> list[str]:
            return [name async for name in names]

        if isinstance(self._base, FsspecStore):
            self._base.fs.invalidate_cache()  # other processes write here
        return sync(gather())


def locate(store: Any, storage_options: Mapping[str, Any] | None = None) -> Location:
    """A path, an fsspec URL or mapper, or a Zarr store, as a `Location`. Nothing is created."""
    if isinstance(store, str):
        store = store.removeprefix("file://")
        if "://" in store:
            return Location(FsspecStore.from_url(store.rstrip("/"), dict(storage_options or {})))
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
    if not isinstance(store, Store):
        raise TypeError(f"Cannot write to a {type(store).__name__}. Pass a path, a URL or a Zarr store.")
    if type(store) is LocalStore:  # workers have working directories of their own
        store = LocalStore(store.root.resolve(), read_only=store.read_only)
    location = Location(store, path)
    if location.folder and location.folder.is_file():
        raise FileExistsError(f"{location} is a file, and a Zarr store is a folder. Choose another path.")
    return location
