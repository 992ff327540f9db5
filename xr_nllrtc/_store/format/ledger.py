"""The group `_nllrtc`: the manifest and the record of finished windows, of a store and of each append."""

from __future__ import annotations

import hashlib
import json
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xr_nllrtc._encoding import Encoding, find_gaps
from xr_nllrtc._messages import option
from xr_nllrtc._store.format.layout import Layout, Place, select
from xr_nllrtc._store.format.manifest import FORMAT_VERSION, Manifest, layout_of
from xr_nllrtc._store.format.skeleton import ARRAY_KEYS, ROOT_KEYS, consolidated_documents, consolidated_key
from xr_nllrtc._store.storage.location import Location

GROUP = "_nllrtc"
APPENDS = f"{GROUP}/appends"
_DAMAGED = "damaged"  # left in a group by a task of an earlier run, whose write may have landed in this one
_MANIFEST_KEYS = {3: "zarr.json", 2: ".zattrs"}
_RECORD_KEY = re.compile(r"/(\d+)/(\d+)/0")
_FEW_WINDOWS = 10_000
_OTHER_ROWS = 8


@dataclass(frozen=True)
class Record:
    """What a finished window was filled from."""

    checksum: int
    observed: int

    @classmethod
    def total(cls, parts: Sequence[Record]) -> Record:
        """Both numbers add up over dates and blocks."""
        return cls(sum(part.checksum for part in parts) % 2**64, sum(part.observed for part in parts))


def checksum(
    values: Any, mask: Any, encodings: Sequence[Encoding], dates: Any, corner: Sequence[int], sparse: bool
) -> Record:
    """Of some `dates` of the block at a `corner` of the store. If `sparse`, empty dates do not count.

    Stores record it, so its definition is part of their format and must never change.
    """
    parts = []
    for index, date in enumerate(dates.tolist()):
        one = slice(index, index + 1)
        gaps = find_gaps(values[one], None if mask is None else mask[one], encodings)
        if (observed := gaps.size - int(np.count_nonzero(gaps))) or not sparse:
            image = values[one].astype(values.dtype.newbyteorder("<"), order="C")
            np.copyto(image, 0, where=gaps)
            digest = hashlib.sha256(struct.pack("<3q", date, *corner))
            digest.update(image.data)
            digest.update(np.packbits(gaps).data)
            parts.append(Record(int.from_bytes(digest.digest()[:8], "little"), observed))
    return Record.total(parts)


@dataclass(frozen=True)
class Append:
    """Where the dates of an append go."""

    store_id: str
    dim: str  # of time
    start: int  # how many dates the store had before
    dates: list[int]  # the positions of the new ones among the dates of the fill's result

    @property
    def stop(self) -> int:
        return self.start + len(self.dates)


@dataclass(frozen=True)
class Ledger:
    """A store that this package began, or an append to one."""

    location: Location
    manifest: Manifest

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.manifest)

    @property
    def zarr_format(self) -> Any:
        return self.manifest["zarr_format"]

    @property
    def id(self) -> str:
        """What tells it from any other store in its place. The first two releases gave none."""
        return self.manifest.get("id", "")

    @cached_property
    def append(self) -> Append | None:
        return Append(**self.manifest["append"]) if "append" in self.manifest else None

    @property
    def store_id(self) -> str:
        return self.append.store_id if self.append else self.id

    @property
    def group(self) -> str:
        return f"{APPENDS}/{self.append.start}" if self.append else GROUP

    @property
    def dates(self) -> list[Any]:
        """The labels of those that its run writes."""
        labels = self._result_dates
        return [labels[position] for position in self.append.dates] if self.append else labels

    @property
    def _result_dates(self) -> list[Any]:
        return self.manifest["options"].get("times") or self.manifest["source"]["dates"]

    def published_dates(self) -> int:
        """How many dates a reader of the store sees now."""
        form, described = self.zarr_format, len(self._result_dates)
        if (root := self.location.get(ROOT_KEYS[form][-1])) is None:
            return described
        arrays, growth = consolidated_documents(json.loads(root), form), []
        # Early manifests do not name the time dim, but nothing else grows.
        for name, variable in self.manifest["source"]["variables"].items():
            shape = arrays.get(consolidated_key(f"{name}/{ARRAY_KEYS[form]}"), variable)["shape"]
            growth.append(sum(shape) - sum(variable["shape"]))
        return described + max(growth, key=abs)

    def describe_append(self) -> str:
        assert self.append
        first, last = (str(self.dates[end]).removesuffix("T00:00:00") for end in (0, -1))
        dates = f"1 date, {first}" if len(self.dates) == 1 else f"{len(self.dates)} dates, {first} to {last}"
        return f"{dates}, after the store's {self.append.start}"

    def unfinished_append(self) -> Ledger | None:
        return read_append(self.location, self.published_dates())

    def is_complete(self) -> bool:
        """Whether a store's first run has ended."""
        is_extended = self.published_dates() > len(self.dates)
        return self.has_skeleton and not self.is_damaged and (is_extended or bool(self.finished().all()))

    def select(self, region: Mapping[Any, slice] | None, part: tuple[int, int] | None) -> np.ndarray:
        return select(self.layout, region, part, in_strips=not self.id)

    @property
    def is_damaged(self) -> bool:
        return self.location.get(f"{self.group}/{_DAMAGED}") is not None

    def check_undamaged(self) -> None:
        if self.is_damaged:
            advice = self.how_to_give_up if self.append else f"start again with {option('overwrite', True)}"
            raise ValueError(
                f"A run that was replaced went on writing to {self.location}, which may now hold its pixels. "
                f"Stop that run, and {advice}."
            )

    @property
    def how_to_give_up(self) -> str:
        return f"give up the append by deleting {self.location / APPENDS}, which leaves the store as it was"

    @property
    def has_skeleton(self) -> bool:
        return self.location.get(ROOT_KEYS[self.zarr_format][-1]) is not None

    def write_skeleton(self, skeleton: dict[str, bytes]) -> None:
        try:
            for key, content in {**self._metadata(), **skeleton}.items():
                self.location.set(key, content)
        except (FileNotFoundError, PermissionError):
            # A job that completes the store meanwhile removes all partial files, and so ours too.
            # Windows refuses to replace a file that another job has open.
            if not self.has_skeleton:
                raise

    def write_metadata(self) -> None:
        """That of an append's own groups. A store's is written with its skeleton."""
        for key, content in self._metadata().items():
            self.location.set(key, content)

    def finished(self, near: np.ndarray | None = None) -> np.ndarray:
        """True for each window that is complete.

        Listing a continent is slow, so a job that writes a small part of one names it as `near`. It then
        learns of the rows of that part and of a few others, or of all if those are complete.
        """
        done = np.zeros(self.layout.grid, bool)
        if self.is_damaged:
            return done
        folders = [""]
        if near is not None and done.size > _FEW_WINDOWS:
            rows = {*np.flatnonzero(near.any(1)).tolist(), *range(0, len(done), -(-len(done) // _OTHER_ROWS))}
            folders = [f"/{row}" for row in rows] if 2 * len(rows) < len(done) else folders
        for folder in folders:
            for key in self.location.keys_under(self._records + folder):
                if match := _RECORD_KEY.fullmatch(f"{folder}/{key}"):
                    done[int(match[1]), int(match[2])] = True
        return self.finished() if folders != [""] and done[sorted(rows)].all() else done

    @property
    def _windows(self) -> str:
        """An append's array has its id in its name, so that the remains of an earlier one never count."""
        return f"{self.group}/windows" + (f"-{self.id}" if self.append else "")

    @property
    def _records(self) -> str:
        return f"{self._windows}/c" if self.zarr_format == 3 else self._windows

    def record_key(self, place: Place) -> str:
        """Each record is one raw chunk of the array `windows`."""
        return f"{self._records}/{place[0]}/{place[1]}/0"

    def read_record(self, place: Place) -> Record | None:
        return self.read_records([place]).get(place)

    def read_records(self, places: Sequence[Place]) -> dict[Place, Record]:
        contents = self.location.get_each(map(self.record_key, places))
        return {
            place: Record(*np.frombuffer(content, "<u8").tolist())
            for place, content in zip(places, contents, strict=True)
            if content and len(content) == 16
        }

    def write_record(self, place: Place, record: Record) -> None:
        self.location.set(
            self.record_key(place), np.array([record.checksum, record.observed], "<u8").tobytes()
        )

    def _metadata(self) -> dict[str, bytes]:
        shape, chunk, dims = [*self.layout.grid, 2], [1, 1, 2], ["window_row", "window_column", "field"]
        common = {"zarr_format": self.zarr_format, "shape": shape, "fill_value": 0}
        documents: dict[str, object]
        if self.zarr_format == 3:
            array = {
                "node_type": "array",
                "data_type": "uint64",
                "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
                "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
                "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
                "dimension_names": dims,
            }
            documents = (
                {f"{APPENDS}/zarr.json": {"zarr_format": 3, "node_type": "group"}} if self.append else {}
            )
            documents[f"{self._windows}/zarr.json"] = common | array
        else:
            raw = {"dtype": "<u8", "chunks": chunk, "compressor": None, "filters": None, "order": "C"}
            documents = {f"{APPENDS}/.zgroup": {"zarr_format": 2}} if self.append else {}
            documents |= {
                f"{self.group}/.zgroup": {"zarr_format": 2},
                f"{self._windows}/.zarray": common | raw | {"dimension_separator": "/"},
                f"{self._windows}/.zattrs": {"_ARRAY_DIMENSIONS": dims},
            }
        return {key: json.dumps(document, indent=1).encode() for key, document in documents.items()}


def read_ledger(location: Location, group: str = GROUP) -> Ledger | None:
    """The ledger of the store at `location`, if this package began one there."""
    if location.folder and not location.folder.exists():  # zarr would make the folder
        return None
    contents = zip(_MANIFEST_KEYS, (location / group).get_each(_MANIFEST_KEYS.values()), strict=True)
    found = {form: content for form, content in contents if content is not None}
    if not found:
        return None
    try:
        ((form, content),) = found.items()  # two, if jobs raced with different formats
        manifest = json.loads(content)["attributes"] if form == 3 else json.loads(content)
        version = int(manifest["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"The record of {location} is damaged, so it cannot be resumed. Start again with "
            f"{option('overwrite', True)}."
        ) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{location} has format version {version}, from xr-nllrtc {manifest.get('written_by')}, and this "
            f"release knows up to {FORMAT_VERSION}. Upgrade xr-nllrtc."
        )
    return Ledger(location, manifest)


def read_append(location: Location, start: int) -> Ledger | None:
    """The ledger of the append that follows a store's first `start` dates."""
    return read_ledger(location, f"{APPENDS}/{start}")


def read_id(location: Location, run: Ledger | None = None, with_successor: bool = True) -> str | None:
    """The id of the store that is there now. If it is that of a `run`, the id of what has that run's place.

    An append that follows a run takes its place too, since the two may share a chunk.
    """
    found = read_ledger(location)
    if run and found and found.id == run.store_id:
        start = run.append.start if run.append else 0
        successor = read_append(location, start + len(run.dates)) if with_successor else None
        found = successor or (read_append(location, start) if run.append else found)
    return None if found is None else found.id


def mark_damaged(location: Location, id: str) -> None:
    """A stray write may have landed in the run with this id. An unfinished append bears that alone."""
    store = read_ledger(location)
    append = store and store.unfinished_append()
    location.set(f"{append.group if append and append.id == id else GROUP}/{_DAMAGED}", b"")


def begin(location: Location, manifest: Manifest) -> Ledger:
    """Claim an empty place. Of jobs that race for it, all get the manifest of the first."""
    form, group = manifest["zarr_format"], Ledger(location, manifest).group
    document = {"zarr_format": 3, "node_type": "group", "attributes": manifest} if form == 3 else manifest
    location.claim(f"{group}/{_MANIFEST_KEYS[form]}", json.dumps(document, indent=1).encode())
    if (ledger := read_ledger(location, group)) is None:
        raise OSError(f"{location} does not keep what is written to it. Choose another store.")
    return ledger


def revoke(location: Location) -> None:
    """Remove a store's manifest, so that no task begins another write to it."""
    for key in _MANIFEST_KEYS.values():
        location.delete(f"{GROUP}/{key}")


def in_erasing_order(location: Location) -> list[str]:
    """What a store holds, in an order that never leaves a window recorded without its data."""
    roots = [*reversed(ROOT_KEYS[2]), *ROOT_KEYS[3]]
    arrays = [name for name in location.children() if name not in (*roots, GROUP)]
    return [f"{GROUP}/windows", APPENDS, *roots, *arrays, GROUP]
