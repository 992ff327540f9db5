"""Making a store longer in time, so that no reader sees a change until it is complete.

New dates are first written beyond the end that the arrays declare. They are then published: the coordinates
and each array's shape follow, and last the consolidated metadata, which is one object.
"""

from __future__ import annotations

import base64
import json
import math
import warnings
from contextlib import suppress
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import MemoryStore, StorePath, WrapperStore

from xr_nllrtc._store.format.ledger import GROUP, Ledger
from xr_nllrtc._store.format.plain import plain_name, plain_variable
from xr_nllrtc._store.format.skeleton import ARRAY_KEYS, ROOT_KEYS, consolidated_documents, consolidated_key

Objects = dict[str, bytes]
"""Keys and their contents, in the order to write them."""

_NO_CHUNK = 2**64 - 1  # in a shard's index


def open_undecoded(ledger: Ledger) -> xr.Dataset:
    """The store as readers see it, with its numbers as they are stored."""
    options: dict[str, Any] = {"consolidated": True, "chunks": None, "decode_cf": False}
    return xr.open_zarr(ledger.location.zarr_store, zarr_format=ledger.zarr_format, **options)


def open_for_writing(ledger: Ledger, name: str, document: bytes, time_axis: int | None) -> Any:
    """An image's array from its metadata. For an append, it has the length that it will be published with."""
    metadata, store = json.loads(document), ledger.location.store
    if append := ledger.append:
        metadata["shape"][time_axis] = append.stop
        if shards := ledger.layout.shards:
            chunks = math.prod(
                shards[dim] // ledger.layout.chunks[dim] for dim in metadata["dimension_names"]
            )
            store = _StableShards(store, chunks)
    array = zarr.Array.from_dict(StorePath(store, ledger.location.key(name)), metadata)
    # Without a fill value, a chunk that is left out has no defined content.
    return array.with_config({"write_empty_chunks": True}) if array.fill_value is None else array


def publication(ledger: Ledger, added: xr.Dataset) -> Objects:
    """What publishes an append. `added` is the outline of its dates."""
    append, location, form = ledger.append, ledger.location, ledger.zarr_format
    assert append
    root = json.loads(location.get(ROOT_KEYS[form][-1]) or b"")
    consolidated = consolidated_documents(root, form)
    variables = {plain_name(name): variable for name, variable in added.variables.items()}
    grown: dict[str, Any] = {}
    rewritten: dict[str, Any] = {}
    for name, stored in open_undecoded(ledger).variables.items():
        if append.dim not in stored.dims:
            continue
        key, axis = f"{name}/{ARRAY_KEYS[form]}", stored.get_axis_num(append.dim)
        shape = list({**stored.sizes, append.dim: append.stop}.values())
        published = consolidated[consolidated_key(key)]
        if not set(ledger.layout.plane) <= set(stored.dims):
            stored = stored.isel({append.dim: slice(append.start)}).load()
            joined = _joined(str(name), stored, variables.get(str(name)), append.dim, len(append.dates), form)
            if joined.dtype != stored.dtype or joined.attrs.get("units") != stored.attrs.get("units"):
                rewritten |= _rewritten(str(name), joined, published, form)
                continue
            array = zarr.Array.from_dict(
                StorePath(MemoryStore(grown), str(name)), published | {"shape": shape}
            )
            tail = (slice(None),) * axis + (slice(append.start - append.start % array.chunks[axis], None),)
            array.with_config({"write_empty_chunks": True})[tail] = joined.values[tail]
        published["shape"] = shape
        # An array's own document may hold attributes that a user has not consolidated.
        grown[key] = _dumped(json.loads(location.get(key) or b"") | {"shape": shape})
    for key, content in rewritten.items():
        if key.endswith((ARRAY_KEYS[form], ".zattrs")):
            consolidated[consolidated_key(key)] = json.loads(content)
    objects = {key: held if isinstance(held, bytes) else held.to_bytes() for key, held in grown.items()}
    return objects | rewritten | {ROOT_KEYS[form][-1]: _dumped(root)}


def publish(ledger: Ledger, start: int, objects: Objects) -> None:
    """Write them to a journal first, from which any later append can finish what a kill cut short."""
    location, key = ledger.location, _journal_key(ledger, start)
    location.set(key, _dumped({name: base64.b64encode(held).decode() for name, held in objects.items()}))
    for name, content in objects.items():
        location.set(name, content)


def read_journal(ledger: Ledger, start: int) -> Objects | None:
    """The publication of the dates from `start` on, if it has begun."""
    content = ledger.location.get(_journal_key(ledger, start))
    return {name: base64.b64decode(held) for name, held in json.loads(content).items()} if content else None


def discard_journals(ledger: Ledger) -> None:
    """Remove those that are carried out."""
    for name in (ledger.location / GROUP).children():
        start = f"{GROUP}/{name}".removeprefix(_journal_key(ledger, ""))
        if start.isdecimal() and int(start) < ledger.published_dates():
            with suppress(Exception):  # where deletes are denied, it does no harm
                ledger.location.discard(f"{GROUP}/{name}")


def time_coder(dates: np.ndarray) -> Any:
    """What turns stored numbers into such dates or durations, and back. None for other values."""
    if dates.dtype.kind == "m":
        return xr.coders.CFTimedeltaCoder()
    is_cftime = dates.dtype == object and hasattr(dates.flat[0], "calendar")
    return xr.coders.CFDatetimeCoder(use_cftime=is_cftime) if is_cftime or dates.dtype.kind == "M" else None


def _journal_key(ledger: Ledger, start: int | str) -> str:
    return f"{GROUP}/journal-{ledger.store_id}-{start}"


def _dumped(document: Any) -> bytes:
    return json.dumps(document, indent=2).encode()


def _joined(
    name: str, stored: xr.Variable, new: xr.Variable | None, dim: str, count: int, zarr_format: int
) -> xr.Variable:
    """A small variable on all dates. It keeps its dtype and units if they can hold the new values."""
    sizes = {**stored.sizes, dim: count}
    is_time = " since " in str(stored.attrs.get("units")) or "timedelta" in str(stored.attrs.get("dtype"))
    if new is None:  # loaders give only the properties that some of the items have
        blank = np.iinfo(np.int64).min if is_time else "" if stored.dtype.kind in "OTU" else np.nan
        new = xr.Variable((), blank)
    new = plain_variable(new, zarr_format)
    coder = time_coder(new.values)
    if (
        not {(str(name), size) for name, size in new.sizes.items()} <= sizes.items()
        or (coder and not is_time)
        or (new.dtype.kind in "OU" and not coder and stored.dtype.kind not in "OTU")
    ):
        raise ValueError(
            f"{name!r} holds other kinds of values in the cube than in the store, so it cannot grow. Convert "
            f"it, or drop it with drop_vars({name!r}) to leave it blank on the new dates."
        )
    values, axis = new.set_dims(sizes).values, stored.get_axis_num(dim)
    if coder:
        return _encoded(coder, np.concatenate([coder.decode(stored).values, values], axis), stored)
    if stored.dtype.kind in "OTU":
        values = values.astype(str)
    with np.errstate(invalid="ignore", over="ignore"):
        narrowed = values.astype(stored.dtype)
    fits = np.all((narrowed == values) | ((narrowed != narrowed) & (values != values)))
    both = np.concatenate([stored.values, narrowed if fits else values], axis)
    return xr.Variable(stored.dims, both, stored.attrs)


def _encoded(coder: Any, dates: np.ndarray, stored: xr.Variable) -> xr.Variable:
    """In the store's units, or else in the finest, so that they never have to change again."""
    unit, since, epoch = stored.attrs["units"].partition(" since ")
    calendar = {key: stored.attrs[key] for key in stored.attrs.keys() & {"calendar"}}
    for name in (unit, "microseconds" if dates.dtype == object else "nanoseconds"):
        attrs = stored.attrs | {"units": name + since + epoch}
        encoding = {"units": attrs["units"], "dtype": stored.dtype, **calendar}
        with warnings.catch_warnings(action="ignore"):  # that the units are too coarse
            written = coder.encode(xr.Variable(stored.dims, dates, encoding=encoding))
        encoded = xr.Variable(stored.dims, written.values, attrs)
        if (
            written.attrs["units"].startswith(name)
            and (coder.decode(encoded).values == dates)[dates == dates].all()
        ):
            return encoded
    raise ValueError(f"The new dates cannot be held in the store's units, {stored.attrs['units']!r}.")


def _rewritten(name: str, variable: xr.Variable, published: dict[str, Any], zarr_format: int) -> Objects:
    """A small variable whose old chunks cannot serve. In Zarr v3 they stay, for readers of the old store."""
    held: dict[str, Any] = {}
    options: dict[str, Any]
    if zarr_format == 3:
        separator = "." if published["chunk_key_encoding"]["configuration"]["separator"] == "/" else "/"
        options = {"chunk_key_encoding": {"name": "default", "separator": separator}}
        options |= {
            "attributes": published["attributes"] | _units(variable),
            "dimension_names": variable.dims,
        }
    else:
        attrs = {key: value for key, value in variable.attrs.items() if key != "_FillValue"}
        options = {"attributes": attrs | {"_ARRAY_DIMENSIONS": variable.dims}, "fill_value": None}
        options["compressors"] = numcodecs.Zlib()
    if variable.dtype.kind == "f":
        options["attributes"].pop("dtype", None)  # by which xarray would read it as bool
    options |= {"chunks": variable.shape, "zarr_format": zarr_format, "config": {"write_empty_chunks": True}}
    zarr.create_array(held, name=name, data=variable.values, **options)
    keys = sorted((key for key in held if "/" in key), key=lambda key: key.endswith(ARRAY_KEYS[zarr_format]))
    return {key: held[key].to_bytes() for key in keys}


def _units(variable: xr.Variable) -> dict[str, Any]:
    return {key: variable.attrs[key] for key in variable.attrs.keys() & {"units"}}


class _StableShards(WrapperStore):
    """Rewrites a shard with its old chunks left where they are.

    A reader asks for a shard's index and then for a range of its bytes. If Zarr's own order moved the chunks
    between the two requests, the reader would get other pixels.
    """

    def __init__(self, store: Store, chunks_in_a_shard: int) -> None:
        super().__init__(store)
        self._index_bytes = 16 * chunks_in_a_shard + 4  # an offset and a length for each, and a checksum
        self._last_read: dict[str, Any] = {}  # Zarr reads a shard before it writes a part of it

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        self._last_read[key] = content = await self._store.get(key, prototype, byte_range)
        return content

    async def set(self, key: str, value: Any) -> None:
        if (old := self._last_read.pop(key, None)) is not None:
            value = type(value).from_array_like(self._merged(old.as_numpy_array(), value.as_numpy_array()))
        await self._store.set(key, value)

    def _merged(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        indexes = (np.frombuffer(shard[-self._index_bytes : -4].tobytes(), "<u8") for shard in (old, new))
        parts, end, index = [old[: -self._index_bytes]], len(old) - self._index_bytes, []
        for (was_at, had), (at, size) in zip(
            *(held.reshape(-1, 2).tolist() for held in indexes), strict=True
        ):
            if at == _NO_CHUNK:
                index.append((at, size))
            elif had == size and np.array_equal(old[was_at : was_at + size], new[at : at + size]):
                index.append((was_at, size))
            else:
                parts.append(new[at : at + size])
                index.append((end, size))
                end += size
        table = np.array(index, "<u8").tobytes()
        table += google_crc32c.value(table).to_bytes(4, "little")
        return np.concatenate([*parts, np.frombuffer(table, old.dtype)])
