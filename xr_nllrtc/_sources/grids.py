"""The one grid that a set of images is read on."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from odc.geo import geom
from odc.geo.crs import CRS, CRSError
from odc.geo.geobox import GeoBox

from xr_nllrtc._messages import option, passed
from xr_nllrtc._sources.options import ReadOptions

_TOLERANCE = 0.01  # pixels
_EDGE_POINTS = 64
_METRES_IN_A_DEGREE = 111_320
_LONGEST_SIDE = 2**23


def pixel_size(grid: GeoBox) -> float:
    return math.hypot(grid.transform.a, grid.transform.d)


def pixel_size_in(grid: GeoBox, crs: CRS | None) -> float:
    """In the units of another CRS, roughly if one is in degrees and the other is not."""
    if crs and grid.crs and crs.geographic != grid.crs.geographic:
        return pixel_size(grid) * _METRES_IN_A_DEGREE ** (-1 if crs.geographic else 1)
    return pixel_size(grid)


@lru_cache(maxsize=256)
def parse_crs(text: str | float) -> CRS:
    """One object for a CRS, however it is spelled, since comparing two is slow."""
    crs = CRS(text if isinstance(text, str) and not text.isdecimal() else int(text))
    return _from_code(crs.epsg) if crs.epsg else crs


_from_code = lru_cache(maxsize=None)(CRS)


def coarseness(grid: GeoBox, lattice: GeoBox) -> int | None:
    """How many pixels of `lattice` span one of `grid`, if their edges meet, whatever their extents."""
    if grid.crs != lattice.crs:
        return None
    relation = ~lattice.transform @ grid.transform
    factor = max(round(relation.a), 1)
    corners = np.array([(0, 0), (grid.width, 0), (0, grid.height)])
    expected = corners * factor + np.round([relation.c, relation.f])
    landed = [relation @ tuple(corner) for corner in corners]
    return factor if np.abs(landed - expected).max() <= _TOLERANCE else None


def usual_lattice(grids: Iterable[GeoBox]) -> GeoBox:
    """One of the grids, on the lattice of pixels that most of them share."""
    votes: Counter[GeoBox] = Counter()
    for grid, count in Counter(grids).most_common():
        votes[next((known for known in votes if coarseness(grid, known) == 1), grid)] += count
    return votes.most_common(1)[0][0]


def finest_lattice(layers: Mapping[str, Sequence[GeoBox]]) -> GeoBox:
    """The lattice that most layers lie on, if their pixels are split where they are coarser."""
    lattices = [usual_lattice(grids) for grids in layers.values()]
    return max(lattices, key=lambda fine: sum(bool(coarseness(other, fine)) for other in lattices))


def choose_grid(lattice: GeoBox, grids: Iterable[GeoBox], options: ReadOptions) -> GeoBox:
    """A grid that covers all of `grids`: on `lattice`, unless the options ask for another."""
    distinct = list(dict.fromkeys(grids))
    if lattice.crs is None and (options.crs or options.bbox):
        raise ValueError(
            f"The images have no CRS, so they cannot be placed. Leave out {option('crs')} and "
            f"{option('bbox')}."
        )
    if options.warps:
        lattice = _asked_lattice(lattice, distinct, options)
    if options.bbox:
        grid = _within(lattice, options.bbox, distinct)
    else:
        # A coarser band of the same scene overhangs it by part of a pixel.
        fine = {corner(grid) for grid in distinct if coarseness(grid, lattice) == 1}
        kept = [grid for grid in distinct if coarseness(grid, lattice) == 1 or corner(grid) not in fine]
        grid = _cover(lattice, kept)
    if max(grid.shape.yx) > _LONGEST_SIDE or (options.resolution and max(grid.shape.yx) < 2):
        unit = "degrees" if grid.crs and grid.crs.geographic else "metres"
        raise ValueError(
            f"The grid would have {describe(grid)}. Check {option('resolution')}, which is in the CRS's "
            f"{unit}, and {option('bbox')}."
        )
    return grid


def corner(grid: GeoBox) -> str:
    """Where a grid starts. The bands of a scene agree on it, whatever their resolution."""
    return f"{grid.transform.c:.9g} {grid.transform.f:.9g}"


def crs_name(crs: CRS | None) -> str:
    if crs is None:
        return "no CRS"
    return f"EPSG:{crs.epsg}" if crs.epsg else crs.proj.name


def describe(grid: GeoBox) -> str:
    t = grid.transform
    return f"{grid.width} x {grid.height} px of {t.a:g} from ({t.c:.10g}, {t.f:.10g}) in {crs_name(grid.crs)}"


def warp_option(lattice: GeoBox, others: Iterable[GeoBox]) -> str:
    """The option that brings other grids onto this one."""
    if lattice.crs and lattice.crs.epsg and any(grid.crs != lattice.crs for grid in others):
        return option("crs", f"EPSG:{lattice.crs.epsg}")
    return option("resolution", float(f"{pixel_size(lattice):.10g}"))


def _asked_lattice(usual: GeoBox, grids: list[GeoBox], options: ReadOptions) -> GeoBox:
    """That of an image with this CRS and resolution, whose pixels then stay put; or else a new one."""
    try:
        crs = CRS(int(options.crs) if options.crs.isdecimal() else options.crs) if options.crs else usual.crs
    except (CRSError, ValueError):
        raise ValueError(
            f"{passed('crs', options.crs)} is not a known CRS. Pass a code, such as "
            f"{option('crs', 'EPSG:3035')}."
        ) from None
    size = options.resolution or pixel_size_in(usual, crs)
    alike = [grid for grid in grids if grid.crs == crs and math.isclose(pixel_size(grid), size, rel_tol=1e-8)]
    if alike:
        return usual_lattice(alike)
    return (
        GeoBox.from_bbox((0, 0, size, size), resolution=size, crs=crs)
        if crs
        else usual.zoom_to(resolution=size)
    )


def bounds_in(lattice: GeoBox, grid: GeoBox) -> tuple[int, int, int, int]:
    """A grid's left, top, right and bottom, in whole pixels of a lattice.

    The operators of GeoBox would do, but they allow for too little rounding when pixels are small.
    """
    outline = grid.extent
    if grid.crs != lattice.crs and lattice.crs:
        outline = outline.to_crs(lattice.crs, outline.boundary.length / _EDGE_POINTS)
    pixels = np.array([~lattice.transform @ point for point in outline.exterior.points])
    if not np.isfinite(pixels).all():
        raise ValueError(
            f"An image of {describe(grid)} lies outside {crs_name(lattice.crs)}. Pass another "
            f"{option('crs')}."
        )
    first = np.floor(pixels.min(0) + _TOLERANCE)
    last = np.maximum(np.ceil(pixels.max(0) - _TOLERANCE), first + 1)
    return int(first[0]), int(first[1]), int(last[0]), int(last[1])


def _cover(lattice: GeoBox, grids: Iterable[GeoBox]) -> GeoBox:
    """The part of a lattice that covers some grids."""
    lefts, tops, rights, bottoms = zip(*(bounds_in(lattice, grid) for grid in grids), strict=True)
    left, top = min(lefts), min(tops)
    return lattice.translate_pix(left, top).crop((max(bottoms) - top, max(rights) - left))


def is_in_degrees(bbox: tuple[float, float, float, float]) -> bool:
    """A box is in degrees, as STAC's is, unless its numbers are too large for that."""
    return max(abs(bbox[0]), abs(bbox[2])) <= 360 and max(abs(bbox[1]), abs(bbox[3])) <= 90


def _within(lattice: GeoBox, bbox: tuple[float, float, float, float], grids: list[GeoBox]) -> GeoBox:
    crs = "EPSG:4326" if is_in_degrees(bbox) else lattice.crs
    grid = _cover(lattice, [GeoBox.from_bbox(bbox, crs, shape=(1, 1), tight=True)])
    if not any(overlaps(grid, other) for other in grids):
        bounds = geom.bbox_union(other.geographic_extent.boundingbox for other in grids)
        raise ValueError(
            f"No image lies in {option('bbox')}, which is west, south, east and north in degrees. The images "
            f"lie in {option('bbox', tuple(round(edge, 5) for edge in bounds))}."
        )
    return grid


def overlaps(one: GeoBox, other: GeoBox) -> bool:
    left, top, right, bottom = bounds_in(one, other)
    return left < one.width and top < one.height and min(right, bottom) > 0


def lies_in(grid: GeoBox, other: GeoBox) -> bool:
    """Whether a grid keeps within another's edges, give or take a pixel."""
    if grid == other:
        return True
    try:
        left, top, right, bottom = bounds_in(other, grid)
    except ValueError:  # beyond what the other's CRS can map
        return False
    slack = math.ceil(pixel_size_in(grid, other.crs) / pixel_size(other))
    return min(left, top) >= -slack and right <= other.width + slack and bottom <= other.height + slack


def covers(one: GeoBox, other: GeoBox) -> bool:
    """Whether one grid reaches every pixel of another that it lines up with."""
    if not coarseness(one, other):
        return False
    left, top, right, bottom = bounds_in(other, one)
    return max(left, top) <= 0 and right >= other.width and bottom >= other.height
