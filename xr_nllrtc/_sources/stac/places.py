"""Where each asset lies: from its item's projection fields, or else from its file."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
from odc.geo.geobox import GeoBox

from xr_nllrtc._gdal import UnreadableError
from xr_nllrtc._messages import warn
from xr_nllrtc._sources import grids
from xr_nllrtc._sources.files import FileReader
from xr_nllrtc._sources.options import ReadOptions, listed
from xr_nllrtc._sources.stac.assets import AssetBand
from xr_nllrtc._sources.stac.items import Item, leave_out

_HEADER_THREADS = 8


def grids_of(bands: Sequence[AssetBand], reader: FileReader, options: ReadOptions) -> dict[AssetBand, GeoBox]:
    """Files are opened only for the items that declare no grid, or a wrong one. Skipped ones get none."""

    def read_grid(band: AssetBand) -> GeoBox | None:
        try:
            return band.read_header(reader).grid
        except UnreadableError as error:
            if not reader.skips(band.item.id, error):
                raise
        return None

    declared = {band: grid for band in bands if (grid := band.declared_grid) is not None}
    with ThreadPoolExecutor(_HEADER_THREADS) as pool:
        doubted = _misplaced(declared, reader, options, pool) if options.checks_grids else set()
        unknown = [band for band in bands if band not in declared or band.item in doubted]
        read = dict(zip(unknown, pool.map(read_grid, unknown), strict=True))
    found = {
        band: grid for band, grid in read.items() if grid is not None and (grid.crs or band not in declared)
    }
    if not declared and not found:
        raise OSError(f"No file can be read, such as {bands[0].href.partition('?')[0]}. Check the addresses.")
    if lost := [band.item for band, grid in found.items() if grid.crs is None]:
        raise ValueError(
            f"{listed(item.id for item in lost)}: the images have no CRS. Pass {leave_out(lost)}."
        )
    if wrong := [b for b, grid in found.items() if b in declared and not grids.lies_in(grid, declared[b])]:
        warn(
            f"{listed(band.item.id for band in wrong)}: the files do not lie where the items say. The first "
            f"declares {grids.describe(declared[wrong[0]])}, but has {grids.describe(found[wrong[0]])}. They "
            "are read where their files lie."
        )
    return declared | found


def _misplaced(
    declared: Mapping[AssetBand, GeoBox], reader: FileReader, options: ReadOptions, pool: ThreadPoolExecutor
) -> set[Item]:
    """The items of each doubtful grid whose first file lies elsewhere.

    An item is doubted if its footprint in degrees lies off its grid. One that gives no footprint is doubted
    if its grid could keep it from ever being read: the read itself is checked too.
    """
    firsts: dict[Item, AssetBand] = {}
    for band in declared:
        firsts.setdefault(band.item, band)
    by_grid: dict[GeoBox, list[AssetBand]] = defaultdict(list)
    for band in firsts.values():
        by_grid[declared[band]].append(band)
    could_vanish = len({grid.crs for grid in by_grid}) > 1 or (options.bbox is not None and len(by_grid) > 1)
    doubtful = {}
    for grid, bands in by_grid.items():
        located = [band for band in bands if band.item.centre]
        near = _are_near(grid, np.reshape([band.item.centre or () for band in located], (-1, 2)))
        suspects = [band for band, is_near in zip(located, near, strict=True) if not is_near]
        suspects += [band for band in bands if could_vanish and not band.item.centre]
        if suspects:
            doubtful[grid] = suspects

    def is_wrong(grid: GeoBox) -> bool:
        with suppress(UnreadableError):  # the run will report it
            found = doubtful[grid][0].read_header(reader, is_needed=False).grid
            return found.crs is not None and not grids.lies_in(found, grid)
        return False

    verdicts = zip(doubtful.values(), pool.map(is_wrong, doubtful), strict=True)
    return {band.item for bands, verdict in verdicts if verdict for band in bands}


def _are_near(grid: GeoBox, points: np.ndarray) -> np.ndarray:
    """Whether each longitude and latitude lies on the grid."""
    assert grid.crs is not None
    x, y = grids.parse_crs(4326).transformer_to_crs(grid.crs)(points[:, 0], points[:, 1])
    with np.errstate(invalid="ignore"):
        column, row = ~grid.transform @ (np.asarray(x), np.asarray(y))
    return (column >= 0) & (column <= grid.width) & (row >= 0) & (row <= grid.height)
