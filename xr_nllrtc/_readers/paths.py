"""From what the user typed to the files that it means, and their reader."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from xr_nllrtc._readers.datasets import open_netcdfs, open_zarr
from xr_nllrtc._readers.geotiffs import open_geotiffs

_KINDS = {
    **dict.fromkeys((".tif", ".tiff", ".gtiff", ".jp2"), "GeoTIFF"),
    **dict.fromkeys((".nc", ".nc4", ".netcdf", ".cdf"), "NetCDF"),
}
_SIGNATURES = {
    b"CDF": "NetCDF",
    b"\x89HDF": "NetCDF",
    b"II*": "GeoTIFF",
    b"II+": "GeoTIFF",
    b"MM\0": "GeoTIFF",
}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zmetadata", ".zarray")


def open_input(path_or_glob: str | os.PathLike[str]) -> xr.Dataset:
    """Open a Zarr store or URL, a NetCDF file, or a folder or glob of GeoTIFFs or NetCDFs. Reads no image."""
    text = os.fspath(path_or_glob)
    if "://" in text:
        if Path(text.partition("?")[0]).suffix.lower() in _KINDS:
            raise ValueError(f"{text} is a remote file, and only Zarr is read from a URL. Download it first.")
        return open_zarr(text)
    text = os.path.expanduser(text)
    matches = [text] if os.path.exists(text) else sorted(glob.glob(text, recursive=True))
    if not matches:
        raise FileNotFoundError(f"No file matches {text}. Check the path; put a glob in quotes.")

    found: dict[str, list[Path]] = {}
    # Absolute, since a cluster's workers run in other folders.
    for path in dict.fromkeys(path for match in matches for path in _walk(Path(os.path.abspath(match)))):
        if kind := _kind(path, by_content=matches == [text] and os.path.isfile(text)):
            found.setdefault(kind, []).append(path)
    if not found:
        raise ValueError(
            f"{text} holds no Zarr store, NetCDF file or GeoTIFF. Pass one of those, or a folder or glob of "
            "NetCDF files or GeoTIFFs."
        )
    if len(found) > 1:
        found.pop("Zarr", None)  # such as an earlier output, written beside the images
    if len(found) > 1 or len(found.get("Zarr", ())) > 1:
        examples = " and ".join([path.name for paths in found.values() for path in paths[: 3 - len(found)]])
        raise ValueError(
            f"{text} holds several inputs, such as {examples}. Name one, or pass a narrower glob."
        )
    ((kind, paths),) = found.items()
    if kind == "Zarr":
        return open_zarr(str(paths[0]))
    return open_geotiffs(paths) if kind == "GeoTIFF" else open_netcdfs(paths)


def _walk(path: Path) -> Iterator[Path]:
    """The files and stores at or under a path, less hidden ones such as macOS's "._" twins."""
    if not path.is_dir() or _is_zarr(path):
        yield path
        return
    for child in sorted(path.iterdir()):
        if not child.name.startswith((".", "__MACOSX")):
            yield from _walk(child)


def _is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in _ZARR_MARKERS)


def _kind(path: Path, by_content: bool) -> str | None:
    if path.is_dir():
        return "Zarr"
    kind = _KINDS.get(path.suffix.lower())
    if kind is None and by_content:
        with path.open("rb") as file:
            start = file.read(4)
        return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)
    return kind
