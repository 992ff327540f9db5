"""A series of raster files as one array, which reads only the pixels that are asked for."""

from __future__ import annotations

import itertools
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from odc.geo.geobox import GeoBox
from odc.geo.overlap import compute_reproject_roi
from odc.geo.roi import roi_is_empty
from odc.geo.types import NormalizedROI
from rasterio.warp import reproject
from rasterio.windows import Window

from xr_nllrtc._sources.offsets import shift_counts
from xr_nllrtc._sources.rasters.headers import opened

_WARPED_SIDE = 256
_ANY_CRS = "EPSG:3857"  # GDAL resamples only between CRSs, and between equal ones it does not matter which


@dataclass(frozen=True)
class Piece:
    """One band of one file, as part of an image."""

    path: Path
    index: int
    grid: GeoBox
    nodata: float | None = None
    has_mask: bool = False
    shift: int = 0  # what harmonising adds to its counts


@dataclass(frozen=True)
class RasterSeries:
    """Files as a (time, band, y, x) array on one grid. It holds no open file, so workers can share it."""

    pieces: tuple[tuple[tuple[Piece, ...], ...], ...]  # by date and band. Where they overlap, the first wins
    grid: GeoBox
    dtype: np.dtype
    blank: float | None  # None if there are no gaps to mark
    ndim: int = 4

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return len(self.pieces), len(self.pieces[0]), *self.grid.shape.yx

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        picked = [range(length)[part] for part, length in zip(key, self.shape, strict=True)]
        dates, bands, rows, columns = (np.atleast_1d(part) for part in picked)
        if min(map(len, (dates, bands, rows, columns))) == 0:
            block = np.empty((len(dates), len(bands), len(rows), len(columns)), self.dtype)
        else:
            top, left = int(rows.min()), int(columns.min())
            block = self._read(dates, bands, top, int(rows.max()) + 1, left, int(columns.max()) + 1)
            for axis, places in ((2, rows - top), (3, columns - left)):
                if not np.array_equal(places, np.arange(block.shape[axis])):
                    block = block.take(places, axis)
        return block[tuple(slice(None) if isinstance(part, range) else 0 for part in picked)]

    def _read(
        self, dates: np.ndarray, bands: np.ndarray, top: int, bottom: int, left: int, right: int
    ) -> np.ndarray:
        shape = (len(dates), len(bands), bottom - top, right - left)
        block = np.full(shape, self.blank or 0, self.dtype)
        # One read serves all that is wanted of a file, since its bands may share their compressed blocks.
        reads: dict[tuple[int, Path], list[tuple[np.ndarray, Piece]]] = defaultdict(list)
        for (row, date), (column, band) in itertools.product(enumerate(dates), enumerate(bands)):
            for rank, piece in enumerate(self.pieces[date][band]):
                reads[rank, piece.path].append((block[row, column], piece))
        for (rank, _), parts in sorted(reads.items(), key=lambda read: read[0][0]):
            place, images = self._read_file([piece for _, piece in parts], top, bottom, left, right)
            for (target, _), image in zip(parts, images, strict=False):
                target = target[place]
                is_free = (target == (self.blank or 0)) | (target != target) if rank else True
                np.copyto(target, image, where=is_free)
        return block

    def _read_file(
        self, pieces: list[Piece], top: int, bottom: int, left: int, right: int
    ) -> tuple[tuple[slice, ...], np.ndarray | list[np.ndarray]]:
        """Where in a window of the grid a file's bands lie, and their pixels there."""
        source, window = pieces[0].grid, self.grid[top:bottom, left:right]
        overlap = compute_reproject_roi(source, window)
        if overlap.paste_ok and overlap.read_shrink == 1 and _same_way_up(source, window):
            roi_dst = tuple(slice(part.start, part.stop) for part in overlap.roi_dst)
            if roi_is_empty(overlap.roi_dst):
                return (), []
            return roi_dst, self._read_window(pieces, overlap.roi_src)
        if source.crs == window.crs:
            return (), self._warp(pieces, window)
        # GDAL approximates a change of CRS over whatever it is given, so it is always given the same squares.
        side = _WARPED_SIDE
        squares = [
            [
                self._warp(pieces, self.grid[y : y + side, x : x + side])
                for x in range(left - left % side, right, side)
            ]
            for y in range(top - top % side, bottom, side)
        ]
        return (), np.block(squares)[:, top % side :, left % side :][:, : bottom - top, : right - left]

    def _warp(self, pieces: list[Piece], window: GeoBox) -> np.ndarray:
        source = pieces[0].grid
        images = np.full((len(pieces), *window.shape.yx), self.blank or 0, self.dtype)
        part = compute_reproject_roi(source, window, padding=2).roi_src
        if not roi_is_empty(part):
            old, new = (_ANY_CRS, _ANY_CRS) if source.crs == window.crs else (source.crs, window.crs)
            reproject(
                self._read_window(pieces, part),
                images,
                src_transform=source[part].transform,
                src_crs=str(old),
                dst_transform=window.transform,
                dst_crs=str(new),
                init_dest_nodata=False,
            )
        return images

    def _read_window(self, pieces: list[Piece], part: NormalizedROI) -> np.ndarray:
        """Some bands of a file, with their gaps marked as the series marks them."""
        window = Window.from_slices(*part)
        with opened(pieces[0].path) as file:
            stored = file.read([piece.index for piece in pieces], window=window)
            hidden = file.read_masks(1, window=window) == 0 if pieces[0].has_mask else None
        images = stored.astype(self.dtype, copy=False)
        for image, own, piece in zip(images, stored, pieces, strict=True):
            if self.blank is not None and piece.nodata not in (None, self.blank):
                image[own == piece.nodata] = self.blank
            if self.blank is not None and hidden is not None:
                image[hidden] = self.blank
            if piece.shift:
                shift_counts(image, piece.shift, self.blank)
        return images


def _same_way_up(one: GeoBox, other: GeoBox) -> bool:
    relation = ~one.transform @ other.transform
    return relation.a > 0 and relation.e > 0
