"""The one grid that a set of images is read on."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from odc.geo import geom
from odc.geo.crs import CRS, CRSError
from odc.geo.geobox import GeoBox

from xr_nllrtc._sources.choices import Choices

_TOLERANCE = 0.01  # pixels
_EDGE_POINTS = 64
_METRES_IN_A_DEGREE = 111_320
_LONGEST_SIDE = 2**23


def pixel_size(grid: GeoBox) -> float:
    return math.hypot(grid.transform.a, grid.transform.d)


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


def choose_grid(lattice: GeoBox, grids: Iterable[GeoBox], choices: Choices) -> GeoBox:
    """A grid that covers all of `grids`: on `lattice`, unless the flags ask for another."""
    distinct = list(dict.fromkeys(grids))
    if lattice.crs is None and (choices.crs or choices.bbox):
        raise ValueError("The images have no CRS, so they cannot be placed. Leave out --crs and --bbox.")
    if choices.warps:
        lattice = _asked_lattice(lattice, distinct, choices)
    if choices.bbox:
        grid = _within(lattice, choices.bbox, distinct)
    else:
        # A coarser band of the same scene overhangs it by part of a pixel.
        fine = {corner(grid) for grid in distinct if coarseness(grid, lattice) == 1}
        kept = [grid for grid in distinct if coarseness(grid, lattice) == 1 or corner(grid) not in fine]
        grid = _cover(lattice, kept)
    if max(grid.shape.yx) > _LONGEST_SIDE or (choices.resolution and max(grid.shape.yx) < 2):
        unit = "degrees" if grid.crs and grid.crs.geographic else "metres"
        raise ValueError(
            f"The grid would have {describe(grid)}. Check --resolution, which is in the CRS's {unit}, "
            "and --bbox."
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


def warp_flags(lattice: GeoBox, others: Iterable[GeoBox]) -> str:
    """The flag that brings other grids onto this one."""
    if lattice.crs and lattice.crs.epsg and any(grid.crs != lattice.crs for grid in others):
        return f"--crs EPSG:{lattice.crs.epsg}"
    return f"--resolution {pixel_size(lattice):.10g}"


def _asked_lattice(usual: GeoBox, grids: list[GeoBox], choices: Choices) -> GeoBox:
    """That of an image with this CRS and resolution, whose pixels then stay put; or else a new one."""
    try:
        crs = CRS(int(choices.crs) if choices.crs.isdecimal() else choices.crs) if choices.crs else usual.crs
    except (CRSError, ValueError):
        raise ValueError(
            f"--crs {choices.crs} is not a known CRS. Pass a code, such as --crs EPSG:3035."
        ) from None
    size = choices.resolution or pixel_size(usual)
    if not choices.resolution and crs and usual.crs and crs.geographic != usual.crs.geographic:
        size *= _METRES_IN_A_DEGREE ** (-1 if crs.geographic else 1)
    alike = [grid for grid in grids if grid.crs == crs and math.isclose(pixel_size(grid), size, rel_tol=1e-8)]
    if alike:
        return usual_lattice(alike)
    return (
        GeoBox.from_bbox((0, 0, size, size), resolution=size, crs=crs)
        if crs
        else usual.zoom_to(resolution=size)
    )


def _bounds(lattice: GeoBox, grid: GeoBox) -> tuple[int, int, int, int]:
    """A grid's left, top, right and bottom, in whole pixels of a lattice.

    The operators of GeoBox would do, but they allow for too little rounding when pixels are small.
    """
    outline = grid.extent
    if grid.crs != lattice.crs and lattice.crs:
        outline = outline.to_crs(lattice.crs, outline.boundary.length / _EDGE_POINTS)
    pixels = np.array([~lattice.transform @ point for point in outline.exterior.points])
    if not np.isfinite(pixels).all():
        raise ValueError(
            f"An image of {describe(grid)} lies outside {crs_name(lattice.crs)}. Pass another --crs."
        )
    first = np.floor(pixels.min(0) + _TOLERANCE)
    last = np.maximum(np.ceil(pixels.max(0) - _TOLERANCE), first + 1)
    return int(first[0]), int(first[1]), int(last[0]), int(last[1])


def _cover(lattice: GeoBox, grids: Iterable[GeoBox]) -> GeoBox:
    """The part of a lattice that covers some grids."""
    lefts, tops, rights, bottoms = zip(*(_bounds(lattice, grid) for grid in grids), strict=True)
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
            "No image lies in --bbox, which is WEST,SOUTH,EAST,NORTH in degrees. The images lie in "
            f"--bbox {','.join(f'{edge:.5f}' for edge in bounds)}."
        )
    return grid


def overlaps(one: GeoBox, other: GeoBox) -> bool:
    left, top, right, bottom = _bounds(one, other)
    return left < one.width and top < one.height and min(right, bottom) > 0


def covers(one: GeoBox, other: GeoBox) -> bool:
    """Whether one grid reaches every pixel of another that it lines up with."""
    if not coarseness(one, other):
        return False
    left, top, right, bottom = _bounds(other, one)
    return max(left, top) <= 0 and right >= other.width and bottom >= other.height
