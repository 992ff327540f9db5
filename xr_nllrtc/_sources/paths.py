"""From what the user typed to the files that it means, and their reader."""

from __future__ import annotations

import glob
import os
import tarfile
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import xarray as xr
from fsspec.core import strip_protocol

from xr_nllrtc._sources.choices import Choices, Input, exclusion, listed
from xr_nllrtc._sources.datasets.joining import join_datasets
from xr_nllrtc._sources.datasets.opening import open_dataset
from xr_nllrtc._sources.names.pattern import Pattern
from xr_nllrtc._sources.rasters.headers import ARCHIVES
from xr_nllrtc._sources.rasters.opening import open_rasters
from xr_nllrtc._sources.text import looks_like_json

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
_FLAGS_OF = {
    RASTER: ("pattern", "exclude", "band_dates", "crs", "resolution", "bbox", "harmonise"),
    STAC: ("exclude", "crs", "resolution", "bbox", "harmonise"),
    **dict.fromkeys((NETCDF, ZARR), ("pattern", "exclude", "group")),
}


def open_input(path_or_glob: str | os.PathLike[str]) -> xr.Dataset:
    """Open a store, a file, a folder or a glob, as the command line does without flags. Reads no image."""
    return read_input(os.fspath(path_or_glob), Choices()).cube


def read_input(text: str, choices: Choices) -> Input:
    """Open the input as the flags say."""
    kind, paths = find_files(text, choices)
    if not choices.is_mask:
        _check_flags(kind, choices)
    if kind == RASTER:
        return open_rasters(paths, choices)
    if kind == STAC:
        try:
            from xr_nllrtc._sources.stac.loading import open_stac
        except ImportError as error:
            raise ImportError(
                f'Reading STAC items needs odc-stac ({error}): pip install "xr-nllrtc[stac]".'
            ) from None
        return open_stac(paths, choices)
    if len(paths) > 1:
        return Input(join_datasets(paths, kind == ZARR, choices))
    return Input(open_dataset(str(paths[0]) if paths else text, kind == ZARR, choices))


def _check_flags(kind: str, choices: Choices) -> None:
    every = dict.fromkeys(flag for flags in _FLAGS_OF.values() for flag in flags)
    if idle := [flag for flag in every if getattr(choices, flag) and flag not in _FLAGS_OF[kind]]:
        flags = " and ".join(f"--{flag.replace('_', '-')}" for flag in idle)
        cure = f"Leave {'them' if idle[1:] else 'it'} out."
        cure += " To fill only some pixels, pass --region y=0:1024,x=0:1024." * ("bbox" in idle)
        raise ValueError(f"{flags} cannot be applied to a {kind} input. {cure}")


def find_files(text: str, choices: Choices) -> tuple[str, list[Path]]:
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
        paths = [path for path in paths if not any(map(path.is_relative_to, choices.outputs))]
    base = Path(os.path.commonpath([root.parent if glob.has_magic(text) else root for root in roots]))
    return _choose(text, paths, base, choices)


def _glob(text: str) -> list[str]:
    """Brackets may be a glob's, or else part of a folder's name."""
    return sorted(glob.glob(text, recursive=True) or glob.glob(text.replace("[", "[[]"), recursive=True))


def _choose(text: str, paths: list[Path], base: Path, choices: Choices) -> tuple[str, list[Path]]:
    excluded = {path for path in paths if choices.excludes_name(path.relative_to(base).as_posix())}
    for rank in _RANKS:
        found: dict[str, list[Path]] = defaultdict(list)
        for path in paths:
            if path not in excluded and (kind := _kind(path.name + "/" * path.is_dir(), rank)):
                found[kind].append(path)
        if _ARCHIVE in found:
            members = [member for path in found.pop(_ARCHIVE) for member in _members(path)]
            if any(_kind(member.name, _RANKS[0]) == RASTER for member in members):
                return _choose(
                    text, [path for path in members if _kind(path.name, _RANKS[0]) == RASTER], base, choices
                )
        if _HDF4 in found:
            raise ValueError(
                f"{listed(found[_HDF4])}: HDF4 files cannot be read here. Convert them to GeoTIFFs, such as "
                "with gdal_translate -sds, and keep the date in the names."
            )
        if found := _matching(found, choices):
            if len(found) > 1:
                examples = [own[0] for own in found.values()]
                cures = " or ".join(exclusion([f"*{path.suffix}"]) for path in examples)
                raise ValueError(f"{text} holds several inputs, such as {listed(examples)}. Pass {cures}.")
            return next(iter(found.items()))
    raise ValueError(
        f"{text} holds no Zarr store, NetCDF file, GeoTIFF or STAC "
        f"search{' after --exclude' if excluded else ''}. Pass one of those, or a folder or glob of them."
    )


def _matching(found: dict[str, list[Path]], choices: Choices) -> dict[str, list[Path]]:
    """Only the files that `--pattern` describes."""
    if not (found and choices.pattern) or STAC in found:
        return found
    pattern, paths = Pattern(choices.pattern), [path for own in found.values() for path in own]
    others = {path for path in paths if not pattern.match(path)}
    if len(others) == len(paths):
        raise ValueError(
            f'--pattern "{pattern.text}" fits none of the files, such as {listed(paths[:2])}. It must '
            "describe the whole name, with * for any part that does not matter."
        )
    if others:
        warnings.warn(f"{listed(sorted(others))}: left out, since --pattern does not fit.", stacklevel=1)
    kept = {kind: [path for path in own if path not in others] for kind, own in found.items()}
    return {kind: own for kind, own in kept.items() if own}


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
    return next(by_content, None) or next(by_name, None) or (STAC if looks_like_json(start) else None)
