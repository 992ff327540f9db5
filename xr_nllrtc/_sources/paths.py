"""From what the user typed to the files that it means, and their kind."""

from __future__ import annotations

import glob
import os
import tarfile
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath

from fsspec.core import strip_protocol

from xr_nllrtc._messages import option, warn
from xr_nllrtc._sources.files import ARCHIVES
from xr_nllrtc._sources.names.pattern import Pattern
from xr_nllrtc._sources.options import ReadOptions, exclusion, listed

RASTER, NETCDF, ZARR, STAC, _ARCHIVE, _HDF4 = "raster", "NetCDF", "Zarr", "STAC", "archive", "HDF4"

# The first of these that a folder holds is its input. The others are what comes with the images.
_RANKS = (
    {
        **dict.fromkeys((".tif", ".tiff", ".gtiff", ".jp2"), RASTER),
        **dict.fromkeys((".nc", ".nc4", ".netcdf", ".cdf"), NETCDF),
    },
    {"/": ZARR},
    dict.fromkeys((".img", ".bsq", ".bil", ".bip", ".dat", ".envi", ".asc", ".rst"), RASTER),
    {".vrt": RASTER},
    dict.fromkeys((".h5", ".he5", ".hdf5"), NETCDF),
    dict.fromkeys(ARCHIVES, _ARCHIVE),
    {".hdf": _HDF4},
    dict.fromkeys((".json", ".geojson", ".ndjson", ".jsonl", ".geojsonl"), STAC),
)
_SIGNATURES = {b"CDF": NETCDF, b"\x89HDF": NETCDF, b"II*": RASTER, b"II+": RASTER, b"MM\0": RASTER}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zmetadata", ".zarray")


def find_files(text: str, options: ReadOptions) -> tuple[str, list[Path]]:
    """The kind of input, and its files. A store at a URL has none."""
    if text.startswith("file://"):
        text = strip_protocol(text)
    elif "://" in text:
        if {_kind(text.partition("?")[0], rank) for rank in _RANKS} - {None, ZARR, _ARCHIVE}:
            raise ValueError(f"{text} is a remote file, and only Zarr is read from a URL. Download it first.")
        return ZARR, []
    text = os.path.expanduser(text)
    if not os.path.exists(text) and text[:1] == text[-1:] == "'":  # cmd.exe passes these quotes on
        text = text[1:-1]
    matches = [text] if os.path.exists(text) else _glob(text)
    if not matches:
        raise FileNotFoundError(f"No file matches {text}. Check the path; put a glob in quotes.")
    # Absolute, since a cluster's workers run in other folders.
    roots = [Path(os.path.abspath(match)) for match in matches]
    paths = list(dict.fromkeys(path for root in roots for path in _walk(root)))
    if paths == roots[:1] and matches == [text]:
        if (kind := _kind_of_one(paths[0])) not in (None, _ARCHIVE, _HDF4):
            return str(kind), paths
    else:
        paths = [path for path in paths if not any(map(path.is_relative_to, options.outputs))]
    base = Path(os.path.commonpath([root.parent if glob.has_magic(text) else root for root in roots]))
    return _choose(text, paths, base, options)


def find_listed_files(texts: list[str], options: ReadOptions) -> tuple[str, list[Path]]:
    """As `find_files`, for a list of files, folders or globs."""
    if len(texts) == 1:
        return find_files(texts[0], options)
    if urls := [text for text in texts if "://" in text.removeprefix("file://")]:
        raise ValueError(f"{urls[0].partition('?')[0]} is remote, and a list may hold only local files.")
    found = [find_files(text, replace(options, exclude=(), pattern=None)) for text in texts]
    paths = list(dict.fromkeys(path for _, held in found for path in held))
    return _choose("The list", paths, Path(os.path.commonpath([path.parent for path in paths])), options)


def _glob(text: str) -> list[str]:
    """Brackets may be a glob's, or else part of a folder's name."""
    return sorted(glob.glob(text, recursive=True) or glob.glob(text.replace("[", "[[]"), recursive=True))


def _choose(text: str, paths: list[Path], base: Path, options: ReadOptions) -> tuple[str, list[Path]]:
    excluded = {path for path in paths if options.excludes_name(path.relative_to(base).as_posix())}
    for rank in _RANKS:
        found: dict[str, list[Path]] = defaultdict(list)
        for path in paths:
            if path not in excluded and (kind := _kind(path.name + "/" * path.is_dir(), rank)):
                found[kind].append(path)
        if _ARCHIVE in found:
            members = [member for path in found.pop(_ARCHIVE) for member in _members(path)]
            if any(_kind(member.name, _RANKS[0]) == RASTER for member in members):
                return _choose(
                    text, [path for path in members if _kind(path.name, _RANKS[0]) == RASTER], base, options
                )
        if _HDF4 in found:
            raise ValueError(
                f"{listed(found[_HDF4])}: HDF4 files cannot be read here. Convert them to GeoTIFFs, such as "
                "with gdal_translate -sds, and keep the date in the names."
            )
        if found := _matching(found, options):
            if len(found) > 1:
                examples = [of_kind[0] for of_kind in found.values()]
                advice = " or ".join(exclusion([f"*{path.suffix}"]) for path in examples)
                raise ValueError(f"{text} holds several inputs, such as {listed(examples)}. Pass {advice}.")
            return next(iter(found.items()))
    raise ValueError(
        f"{text} holds no Zarr store, NetCDF file, GeoTIFF or STAC "
        f"search{' after ' + option('exclude') if excluded else ''}. Pass one of those, or a folder or glob "
        "of them."
    )


def _matching(found: dict[str, list[Path]], options: ReadOptions) -> dict[str, list[Path]]:
    """Only the files that the pattern describes."""
    if not (found and options.pattern) or STAC in found:
        return found
    pattern, paths = Pattern(options.pattern), [path for of_kind in found.values() for path in of_kind]
    others = {path for path in paths if not pattern.match(path)}
    if len(others) == len(paths):
        raise ValueError(
            f"{option('pattern', pattern.text)} fits none of the files, such as {listed(paths[:2])}. It must "
            "describe the whole name, with * for any part that does not matter."
        )
    if others:
        warn(f"{listed(sorted(others))}: left out, since {option('pattern')} does not fit.")
    kept = {kind: [path for path in of_kind if path not in others] for kind, of_kind in found.items()}
    return {kind: of_kind for kind, of_kind in kept.items() if of_kind}


def _walk(path: Path) -> Iterator[Path]:
    """The files and stores at or under a path, less hidden ones such as macOS's "._" twins."""
    if not path.is_dir() or any((path / marker).exists() for marker in _ZARR_MARKERS):
        yield path
        return
    for child in sorted(path.iterdir(), key=Path.as_posix):
        if not _is_hidden(child.name):
            yield from _walk(child)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX"))


def _members(archive: Path) -> list[Path]:
    try:
        if archive.suffix.lower() == ".zip":
            with zipfile.ZipFile(archive) as zipped:
                names = zipped.namelist()
        else:
            with tarfile.open(archive) as tarred:
                names = tarred.getnames()
    except (zipfile.BadZipFile, tarfile.TarError, EOFError) as error:
        raise OSError(
            f"{archive} cannot be read ({str(error).splitlines()[0]}). Fetch it again, or pass "
            f"{exclusion([archive])}."
        ) from None
    inside = [PurePosixPath(name.lstrip("/")) for name in sorted(names)]
    return [archive / name for name in inside if not any(map(_is_hidden, name.parts))]


def _kind(name: str, rank: dict[str, str]) -> str | None:
    return next((kind for suffix, kind in rank.items() if name.lower().endswith(suffix)), None)


def _kind_of_one(path: Path) -> str | None:
    """A file that is named on its own need not have the usual suffix."""
    if path.is_dir():
        return ZARR
    if kind := _kind(path.name, _RANKS[0]):
        return kind
    with path.open("rb") as file:
        start = file.read(64)
    by_content = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    by_name = (kind for rank in _RANKS if (kind := _kind(path.name, rank)))
    is_json = start.translate(None, b"\0\xef\xbb\xbf\xff\xfe\x1e").lstrip()[:1] in (b"{", b"[")
    return next(by_content, None) or next(by_name, None) or (STAC if is_json else None)
