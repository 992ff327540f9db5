"""Opening a raster file, and reading its header."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import rasterio
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning
from rasterio.session import DummySession

from xr_nllrtc._sources.choices import exclusion

ARCHIVES = {".zip": "/vsizip/", ".tar": "/vsitar/", ".tar.gz": "/vsitar/", ".tgz": "/vsitar/"}


@dataclass(frozen=True)
class BandHeader:
    """How one band of a file holds its values."""

    index: int  # from 1, as GDAL counts
    description: str | None
    dtype: str
    nodata: float | None  # None for NaN, which needs no declaring
    scale: float
    offset: float
    tags: Mapping[str, str]
    is_alpha: bool = False


@dataclass(frozen=True)
class Header:
    """All that is read from a file before any of its pixels."""

    grid: GeoBox
    bands: tuple[BandHeader, ...]
    block: tuple[int, int]
    has_mask: bool  # an alpha band or a mask band, in place of a nodata value
    tags: Mapping[str, str]


def gdal_path(path: Path) -> str:
    """GDAL's name for a file, which may lie inside an archive."""
    text = path.as_posix()
    for suffix, prefix in ARCHIVES.items():
        for match in re.finditer(re.escape(suffix) + "(?=/)", text, re.IGNORECASE):
            if Path(text[: match.end()]).is_file():
                return prefix + text
    return str(path)


def read_headers(paths: Sequence[Path]) -> dict[Path, Header]:
    """The files' headers. Those in one CRS share the object, however each of them spells it."""
    known: list[tuple[rasterio.CRS, CRS]] = []

    def shared(crs: rasterio.CRS | None) -> CRS | None:
        if not crs:
            return None
        if not any(crs == seen for seen, _ in known):
            known.append((crs, CRS(crs.to_wkt())))
        return next(own for seen, own in known if crs == seen)

    headers = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        for path in paths:
            with opened(path, f" Fetch it again, or pass {exclusion([path])}.") as file:
                if not file.count:
                    raise OSError(f"{path} holds no image. Pass {exclusion([path])}.")
                headers[path] = describe(file, shared(file.crs))
    return headers


def describe(file: rasterio.DatasetReader, crs: CRS | None) -> Header:
    columns = (file.indexes, file.descriptions, file.dtypes, file.nodatavals, file.scales, file.offsets)
    bands = tuple(
        BandHeader(
            index,
            description,
            dtype,
            None if nodata is None or math.isnan(nodata) else nodata,
            scale,
            offset,
            file.tags(index),
            colour == ColorInterp.alpha,
        )
        for index, description, dtype, nodata, scale, offset, colour in zip(
            *columns, file.colorinterp, strict=True
        )
    )
    has_mask = MaskFlags.per_dataset in file.mask_flag_enums[0]
    return Header(GeoBox(file.shape, file.transform, crs), bands, file.block_shapes[0], has_mask, file.tags())


@contextmanager
def opened(path: Path, cure: str = "") -> Iterator[rasterio.DatasetReader]:
    try:
        # Where AWS keys are set, rasterio would start a boto3 session for each read, which takes 40 ms.
        with rasterio.Env(session=DummySession()), rasterio.open(gdal_path(path)) as file:
            yield file
    except rasterio.RasterioIOError as error:
        raise OSError(f"{path} cannot be read ({error.__cause__ or error}).{cure}") from None
