"""The pixels of one open raster on a window of the cube's grid. They do not depend on the window."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
import rasterio
from odc.geo.geobox import GeoBox
from odc.geo.overlap import compute_reproject_roi
from odc.geo.roi import roi_is_empty, roi_shape
from odc.geo.types import NormalizedROI
from rasterio.warp import reproject

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._messages import warn
from xr_nllrtc._sources import grids
from xr_nllrtc._sources.offsets import shift_counts

_WARPED_SIDE = 256
_KEPT_LOOKUPS = 256  # 64 MB, which serve a chunk under four overlapping tiles
_LARGEST_LOOKUP = 2048**2  # pixels of the file
_ANY_CRS = "EPSG:3857"  # GDAL resamples only between CRSs, and between equal ones it does not matter which

# Rasterio warps through a dataset in memory, and its own filter of this warning fails under threads.
warnings.filterwarnings("ignore", "Dataset has no geotransform", module="rasterio.warp")


@dataclass(frozen=True, slots=True)
class FileBand:
    """One band of one file."""

    address: str
    name: str  # of the file or its item, as `skip_unreadable` takes it
    index: int  # from 1
    grid: GeoBox
    nodata: float | None = None
    has_mask: bool = False
    shift: int = 0  # what harmonising adds to its counts
    is_from_item: bool = False  # the grid and nodata are a catalogue's, and the file's own come first
    may_use_overviews: bool = False


@dataclass(frozen=True)
class Window:
    """Some rows and columns of a grid."""

    grid: GeoBox
    rows: range
    columns: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def geobox(self) -> GeoBox:
        return self.grid[self.rows.start : self.rows.stop, self.columns.start : self.columns.stop]

    def blank(self, bands: int, encoding: Encoding) -> np.ndarray:
        return np.full((bands, *self.shape), encoding.blank or 0, encoding.dtype)

    def grown(self, margin: int) -> Window:
        return self._clipped(*(range(part.start - margin, part.stop + margin) for part in self._parts))

    def rounded(self, side: int) -> Window:
        """The whole squares of the grid that it touches."""
        return self._clipped(
            *(range(part.start - part.start % side, part.stop + -part.stop % side) for part in self._parts)
        )

    def within(self, outer: Window) -> tuple[slice, ...]:
        return tuple(
            slice(part.start - around.start, part.stop - around.start)
            for part, around in zip(self._parts, outer._parts, strict=True)
        )

    def by_squares(self, side: int, read: Callable[[Window], np.ndarray]) -> np.ndarray:
        """Its (band, y, x) pixels, from a read of each whole square that it touches."""
        whole = self.rounded(side)
        squares = [
            [read(self._clipped(range(y, y + side), range(x, x + side))) for x in whole.columns[::side]]
            for y in whole.rows[::side]
        ]
        return np.block(squares)[:, *self.within(whole)]

    @property
    def _parts(self) -> tuple[range, range]:
        return self.rows, self.columns

    def _clipped(self, rows: range, columns: range) -> Window:
        return Window(
            self.grid,
            range(max(rows.start, 0), min(rows.stop, self.grid.height)),
            range(max(columns.start, 0), min(columns.stop, self.grid.width)),
        )


def read_window(
    file: rasterio.DatasetReader, bands: Sequence[FileBand], window: Window, encoding: Encoding
) -> np.ndarray:
    """Some bands as (band, y, x). One read serves them all, since they may share their compressed blocks."""
    with ExitStack() as stack:
        if bands[0].is_from_item:
            grid = _actual_grid(file, bands[0])
            if (level := _overview(file, bands[0], window.grid)) is not None:
                file = stack.enter_context(rasterio.open(file.name, overview_level=level))
                grid = GeoBox(file.shape, grid.transform @ _zoom(grid, file), grid.crs)
            bands = [replace(band, grid=grid, nodata=_actual_nodata(file, band)) for band in bands]
        source = bands[0].grid
        if source.crs != window.grid.crs:
            # GDAL approximates a change of CRS over whatever it is given, so it always gets the same squares.
            return window.by_squares(_WARPED_SIDE, partial(_warp_square, file, bands, encoding))
        if (factor := grids.coarseness(source, window.grid) or 1) > 1:
            return _repeat(file, bands, window, encoding, factor)
        overlap = compute_reproject_roi(source, window.geobox)
        if not (overlap.paste_ok and overlap.read_shrink == 1 and _same_way_up(source, window.grid)):
            return _warp(file, bands, window, encoding)
        images = window.blank(len(bands), encoding)
        if not roi_is_empty(overlap.roi_dst):
            rows, columns = (slice(part.start, part.stop) for part in overlap.roi_dst)
            images[:, rows, columns] = _read_part(file, bands, overlap.roi_src, encoding)
        return images


def _actual_grid(file: rasterio.DatasetReader, band: FileBand) -> GeoBox:
    """Only the chunks where an item says that it lies ask for its file, so the rest would vanish."""
    if not file.crs:
        return GeoBox(file.shape, band.grid.transform @ _zoom(band.grid, file), band.grid.crs)
    grid = GeoBox(file.shape, file.transform, grids.parse_crs(file.crs.to_wkt()))
    if not grids.lies_in(grid, band.grid):
        if not grids.overlaps(band.grid, grid):
            raise rasterio.errors.RasterioError(f"it has {grids.describe(grid)}, far from its item's grid")
        warn(
            f"The item {band.name} declares {grids.describe(band.grid)}, but its file has "
            f"{grids.describe(grid)}, so a part of it may be missing. Correct the item's proj: fields, or "
            "delete them, so that the file is asked."
        )
    return grid


def _zoom(grid: GeoBox, file: rasterio.DatasetReader) -> rasterio.Affine:
    return rasterio.Affine.scale(grid.width / file.width, grid.height / file.height)


def _actual_nodata(file: rasterio.DatasetReader, band: FileBand) -> float | None:
    stored = file.nodatavals[band.index - 1]
    return band.nodata if stored is None else stored


def _overview(file: rasterio.DatasetReader, band: FileBand, grid: GeoBox) -> int | None:
    """The level of the coarsest overview that is as fine as the grid."""
    shrink = grids.pixel_size(grid) / grids.pixel_size_in(band.grid, grid.crs) * file.width / band.grid.width
    if not band.may_use_overviews or shrink < 1.5:
        return None
    levels = [level for level, factor in enumerate(file.overviews(band.index)) if factor <= shrink * 1.001]
    return max(levels, default=None)


def _repeat(
    file: rasterio.DatasetReader, bands: Sequence[FileBand], window: Window, encoding: Encoding, factor: int
) -> np.ndarray:
    """A 20 m band on a grid of 10 m, and the like. NumPy does it far sooner than GDAL."""
    source, images = bands[0].grid, window.blank(len(bands), encoding)
    left, top = map(round, ~window.grid.transform @ (source.transform.c, source.transform.f))
    covered = Window(
        window.grid,
        range(max(window.rows.start, top), min(window.rows.stop, top + factor * source.height)),
        range(max(window.columns.start, left), min(window.columns.stop, left + factor * source.width)),
    )
    if all(covered.shape):
        rows, columns = (np.array(covered.rows) - top) // factor, (np.array(covered.columns) - left) // factor
        part = slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
        pixels = _read_part(file, bands, part, encoding)
        images[:, *covered.within(window)] = pixels.take(columns - columns[0], 2).take(rows - rows[0], 1)
    return images


def _warp_square(
    file: rasterio.DatasetReader, bands: Sequence[FileBand], encoding: Encoding, square: Window
) -> np.ndarray:
    """One that the grid's edge cuts short is warped whole too, so the edge moves no pixel."""
    rows, columns = (range(part.start, part.start + _WARPED_SIDE) for part in (square.rows, square.columns))
    whole = Window(square.grid, rows, columns)
    return _warp(file, bands, whole, encoding)[:, *square.within(whole)]


def _warp(
    file: rasterio.DatasetReader, bands: Sequence[FileBand], window: Window, encoding: Encoding
) -> np.ndarray:
    source, images = bands[0].grid, window.blank(len(bands), encoding)
    part, nearest = _look_up(source, window)
    if roi_is_empty(part):
        return images
    pixels = _read_part(file, bands, part, encoding)
    if nearest is None:
        _copy_nearest(pixels, source[part], images, window.geobox)
    else:
        np.copyto(images, pixels.reshape(len(bands), -1).take(nearest, axis=1), where=nearest >= 0)
    return images


@lru_cache(maxsize=_KEPT_LOOKUPS)  # every date and band of a tile asks the same, and GDAL is slow to answer
def _look_up(source: GeoBox, window: Window) -> tuple[NormalizedROI, np.ndarray | None]:
    """The part of a grid under a window. For a change of CRS, also each pixel's nearest in it, or -1."""
    part = compute_reproject_roi(source, window.geobox, padding=2).roi_src
    size = math.prod(roi_shape(part))
    if source.crs == window.grid.crs or roi_is_empty(part) or size > _LARGEST_LOOKUP:
        return part, None
    numbers = np.arange(size, dtype="int32").reshape(roi_shape(part))
    nearest = np.full(window.shape, -1, "int32")
    _copy_nearest(numbers, source[part], nearest, window.geobox)
    return part, nearest


def _copy_nearest(pixels: np.ndarray, source: GeoBox, images: np.ndarray, target: GeoBox) -> None:
    old, new = (_ANY_CRS, _ANY_CRS) if source.crs == target.crs else (source.crs, target.crs)
    reproject(
        pixels,
        images,
        src_transform=source.transform,
        src_crs=str(old),
        dst_transform=target.transform,
        dst_crs=str(new),
        init_dest_nodata=False,
    )


def _read_part(
    file: rasterio.DatasetReader, bands: Sequence[FileBand], part: NormalizedROI, encoding: Encoding
) -> np.ndarray:
    """Some of a file's own pixels, with their gaps marked as the cube marks them."""
    window, blank = rasterio.windows.Window.from_slices(*part), encoding.blank
    stored = file.read([band.index for band in bands], window=window)
    hidden = file.read_masks(1, window=window) == 0 if bands[0].has_mask else None
    if stored.dtype.kind == "f" and blank is not None and not np.isnan(blank) and bands[0].is_from_item:
        stored[np.isnan(stored)] = blank
    images = stored.astype(encoding.dtype, copy=False)
    for image, values, band in zip(images, stored, bands, strict=True):
        if blank is not None and band.nodata not in (None, blank):
            image[values == band.nodata] = blank
        if blank is not None and hidden is not None:
            image[hidden] = blank
        if band.shift:
            shift_counts(image, band.shift, blank)
    return images


def _same_way_up(one: GeoBox, other: GeoBox) -> bool:
    relation = ~one.transform @ other.transform
    return relation.a > 0 and relation.e > 0
