"""The header of a raster file."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import rasterio
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning

from xr_nllrtc._gdal import UnreadableError
from xr_nllrtc._messages import warn
from xr_nllrtc._sources.files import FileReader
from xr_nllrtc._sources.options import exclusion, listed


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


def read_headers(paths: Sequence[Path], reader: FileReader) -> dict[Path, Header]:
    """The files' headers. Those in one CRS share the object, however each of them spells it."""
    known: list[tuple[rasterio.CRS, CRS]] = []

    def shared(crs: rasterio.CRS | None) -> CRS | None:
        if not crs:
            return None
        if not any(crs == seen for seen, _ in known):
            known.append((crs, CRS(crs.to_wkt())))
        return next(parsed for seen, parsed in known if crs == seen)

    def read(file: rasterio.DatasetReader) -> Header:
        if not file.count:
            raise OSError(f"{file.name} holds no image. Pass {exclusion([Path(file.name)])}.")
        return describe(file, shared(file.crs))

    headers = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        for path in paths:
            try:
                headers[path] = reader.use(str(path), read, f"Fetch it again, or pass {exclusion([path])}.")
            except UnreadableError as error:
                if not reader.skips(path.as_posix(), error) or (path == paths[-1] and not headers):
                    raise
    if skipped := [path for path in paths if path not in headers]:
        warn(f"{listed(skipped)}: left out, as unreadable.")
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
