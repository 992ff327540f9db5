"""One raster file's header, and a series of such files as one lazy array."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import MaskFlags
from rasterio.windows import Window


@dataclass(frozen=True)
class Grid:
    """Where a file's pixels lie."""

    crs: CRS | None
    transform: Affine
    shape: tuple[int, int]

    def coarseness(self, fine: Grid) -> int | None:
        """How many of `fine`'s pixels span one of these, if both cover the same ground."""
        factor = max(round(fine.shape[0] / self.shape[0]), 1)
        covers = self.shape == tuple(-(-length // factor) for length in fine.shape)
        corners = [(0, 0), (self.shape[1], 0), (0, self.shape[0])]
        landed = [~fine.transform * (self.transform * corner) for corner in corners]
        aligned = np.allclose(landed, np.multiply(corners, factor), rtol=0, atol=0.01)
        return factor if covers and aligned and self.crs == fine.crs else None

    def __str__(self) -> str:
        t = self.transform
        return f"{self.shape[1]} × {self.shape[0]} px of {t.a:g} from ({t.c:.10g}, {t.f:.10g}) in {self.crs}"


@dataclass(frozen=True)
class Layout:
    """How a file holds its values. The files of one band must agree on all of it."""

    dtype: str
    nodata: float | None  # None for NaN, which needs no declaring
    descriptions: tuple[str | None, ...]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]


@dataclass(frozen=True)
class Header:
    """All that is read from a file before any of its pixels."""

    grid: Grid
    layout: Layout
    block: tuple[int, int]
    has_mask: bool  # an alpha band or a mask band, in place of a nodata value


def read_header(path: Path) -> Header:
    try:
        with rasterio.open(path) as file:
            nodata = None if file.nodata is None or math.isnan(file.nodata) else file.nodata
            # A single band's description often holds its date, so it cannot be compared.
            descriptions = file.descriptions if file.count > 1 else (None,)
            return Header(
                Grid(file.crs, file.transform, file.shape),
                Layout(file.dtypes[0], nodata, descriptions, file.scales, file.offsets),
                file.block_shapes[0],
                MaskFlags.per_dataset in file.mask_flag_enums[0],
            )
    except rasterio.RasterioIOError as error:
        raise OSError(
            f"{path} cannot be read ({error}). Fetch it again, or leave it out with a glob."
        ) from None


@dataclass(frozen=True)
class RasterSeries:
    """Files of one layout as a (time, band, y, x) array. It holds no open file, so workers can share it."""

    paths: tuple[Path | None, ...]  # None where a date has no file
    shape: tuple[int, int, int, int]
    dtype: np.dtype
    blank: float | None
    coarseness: int = 1
    ndim: int = 4

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        picked = [range(length)[part] for part, length in zip(key, self.shape, strict=True)]
        dates, bands, rows, columns = (np.atleast_1d(part) for part in picked)
        block = np.empty((len(dates), len(bands), len(rows), len(columns)), self.dtype)
        for image, date in zip(block, dates if block.size else (), strict=False):
            path = self.paths[date]
            image[...] = self.blank if path is None else self._read(path, bands, rows, columns)
        return block[tuple(slice(None) if isinstance(part, range) else 0 for part in picked)]

    def _read(self, path: Path, bands: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rows, columns = rows // self.coarseness, columns // self.coarseness
        window = Window.from_slices((rows.min(), rows.max() + 1), (columns.min(), columns.max() + 1))
        try:
            with rasterio.open(path) as file:
                image = file.read((bands + 1).tolist(), window=window)
                if self.blank is not None and MaskFlags.per_dataset in file.mask_flag_enums[0]:
                    image[:, file.read_masks(1, window=window) == 0] = self.blank
        except rasterio.RasterioIOError as error:
            raise OSError(f"{path} cannot be read: {error.__cause__ or error}") from None
        return image.take(rows - rows.min(), axis=1).take(columns - columns.min(), axis=2)
