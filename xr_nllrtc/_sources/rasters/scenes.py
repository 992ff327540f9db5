"""Choosing the layers and the grid, and sorting the files into the cube's dates."""

from __future__ import annotations

import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from odc.geo.geobox import GeoBox

from xr_nllrtc._cube.names import is_ancillary, is_quality
from xr_nllrtc._sources import grids
from xr_nllrtc._sources.choices import Choices, exclusion, listed
from xr_nllrtc._sources.names.pattern import EXAMPLE
from xr_nllrtc._sources.rasters.planes import Plane

_ONE_PASS = timedelta(minutes=10)  # neighbouring orbits are 100 minutes apart


@dataclass
class Scene:
    """The files of one date of the cube. A layer has several if they are tiles of one pass."""

    time: datetime
    layers: dict[str, list[Plane]]

    @property
    def planes(self) -> list[Plane]:
        return [plane for planes in self.layers.values() for plane in planes]


def by_layer(planes: Iterable[Plane]) -> dict[str, list[Plane]]:
    layers = defaultdict(list)
    for plane in planes:
        layers[plane.layer].append(plane)
    return dict(layers)


def at_best_resolution(planes: Sequence[Plane], size: float | None) -> list[Plane]:
    """Of a band that comes at several resolutions, the finest; or the coarsest that is as fine as `size`."""

    def rank(plane: Plane) -> tuple[bool, float]:
        own = grids.pixel_size(plane.header.grid)
        return (False, -own) if size and own <= size * (1 + 1e-6) else (True, own)

    best: dict[Hashable, tuple[bool, float]] = {}
    for plane in planes:
        key = (plane.time, plane.scene, plane.layer)
        best[key] = min(best.get(key, rank(plane)), rank(plane))
    return [plane for plane in planes if rank(plane) == best[plane.time, plane.scene, plane.layer]]


def place(
    planes: list[Plane], bands: Collection[str], masks: Collection[str], choices: Choices
) -> tuple[GeoBox, list[Plane]]:
    """The grid, which the bands to fill decide, and the planes that can be read on it."""
    layers = {name: [plane.header.grid for plane in own] for name, own in by_layer(planes).items()}
    measured = [name for name in layers if not is_quality(name) and name not in masks]
    deciding = (
        list(bands) or [name for name in measured if not is_ancillary(name)] or measured or list(layers)
    )
    lattice = grids.finest_lattice({name: layers[name] for name in deciding})
    if choices.like is not None:
        return _beside(choices.like, planes), planes

    if not choices.warps:
        factors = {
            name: {grids.coarseness(grid, lattice) for grid in set(own)} for name, own in layers.items()
        }
        unasked = [name for name in layers if name not in bands and name not in masks]
        misfits = [name for name in unasked if factors[name] == {None} and len(factors) > 1]
        if misfits and not bands:
            warnings.warn(
                f"{listed(misfits)}: left out, since the pixels do not line up with the other bands'. To "
                f"resample them, pass {grids.warp_flags(lattice, layers[misfits[0]])}.",
                stacklevel=1,
            )
        # Passing a coarser band through would multiply its size for nothing.
        misfits += [name for name in unasked if bands and name in measured and 1 not in factors[name]]
        planes = [plane for plane in planes if plane.layer not in misfits]
        deciding = [name for name in deciding if name not in misfits]
        _check_lattice(planes, lattice, masks)
    grid = grids.choose_grid(lattice, (grid for name in deciding for grid in layers[name]), choices)
    if choices.bbox:
        inside = {own: grids.overlaps(grid, own) for own in {plane.header.grid for plane in planes}}
        planes = [plane for plane in planes if inside[plane.header.grid]]
    return grid, planes


def _beside(cube: GeoBox, planes: list[Plane]) -> GeoBox:
    """The grid for a mask's files: the cube's, if they can be placed on it."""
    own = planes[0].header.grid
    if own.crs is None and own.transform.is_identity:
        return own
    grid = cube if cube.crs and own.crs else GeoBox(cube.shape, cube.transform, own.crs)
    if odd := [plane for plane in planes if not grids.coarseness(plane.header.grid, grid)]:
        warnings.warn(
            f"The mask {odd[0].path.name} has {grids.describe(odd[0].header.grid)}, and the images have "
            f"{grids.describe(grid)}. Each pixel takes the mask's nearest value.",
            stacklevel=1,
        )
    return grid


def _check_lattice(planes: list[Plane], lattice: GeoBox, masks: Collection[str]) -> None:
    """Refuse files that could only be read by moving their pixels, or whose resolution changes with time."""
    odd = []
    factor_of = {grid: grids.coarseness(grid, lattice) for grid in {plane.header.grid for plane in planes}}
    for name, own in by_layer(planes).items():
        factors = [factor_of[plane.header.grid] for plane in own]
        usual = Counter(filter(None, factors)).most_common(1)
        for plane, factor in zip(own, factors, strict=True):
            grid = plane.header.grid
            is_finer_mask = name in masks and grids.coarseness(lattice, grid)
            is_unplaced = grid.crs is None and grid.transform.is_identity and grid.shape != lattice.shape
            if is_unplaced or not (is_finer_mask or (factor and (factor == usual[0][0] or is_quality(name)))):
                odd.append(plane)
    if not odd:
        return
    paths, others = [plane.path for plane in odd], [plane.header.grid for plane in odd]
    can_warp = not others[0].transform.is_identity and all(
        (grid.crs is None) == (lattice.crs is None) for grid in others
    )
    cure = f"To resample all to one grid, pass {grids.warp_flags(lattice, others)}. " if can_warp else ""
    raise ValueError(
        f"{listed(paths)}: on a different grid from the other files. {paths[0].name} has "
        f"{grids.describe(others[0])}, but most have {grids.describe(lattice)}. {cure}To leave these out, "
        f"pass {exclusion(paths)}."
    )


def group_into_scenes(planes: Sequence[Plane]) -> list[Scene]:
    """The scenes in order of time. Those of one moment stay apart."""
    moments = defaultdict(list)
    for plane in _with_their_clocks(planes):
        moments[plane.time].append(plane)
    scenes = []
    for time, own in sorted(moments.items()):
        # The least that tells apart every layer's files: a mask's name may say less than its bands' do.
        for key in (lambda _: (), _corner, _sensor, lambda plane: plane.scene):
            if len({(plane.layer, key(plane)) for plane in own}) == len(own):
                break
        groups: dict[tuple[str, ...], dict[str, list[Plane]]] = defaultdict(dict)
        for plane in own:
            if twins := groups[key(plane)].get(plane.layer):
                raise _twins_error(twins[0], plane)
            groups[key(plane)][plane.layer] = [plane]
        found = [Scene(time, layers) for layers in groups.values()]
        scenes += sorted(found, key=lambda scene: scene.planes[0].scene)
    return scenes


def _corner(plane: Plane) -> tuple[str, ...]:
    return (grids.corner(plane.header.grid),)


def _sensor(plane: Plane) -> tuple[str, ...]:
    return (plane.sensor.name if plane.sensor else "",)


def _with_their_clocks(planes: Sequence[Plane]) -> list[Plane]:
    """Give a file that names only its day the time of that day's other layers."""
    clocks, clocked = defaultdict(set), set()
    for plane in planes:
        if plane.time != (day := datetime.combine(plane.time, datetime.min.time())):
            clocks[day].add(plane.time)
            clocked.add((day, plane.layer))
    return [
        replace(plane, time=min(clocks[plane.time]))
        if len(clocks[plane.time]) == 1 and (plane.time, plane.layer) not in clocked
        else plane
        for plane in planes
    ]


def _twins_error(one: Plane, other: Plane) -> ValueError:
    if one.path == other.path:
        return ValueError(
            f"Bands {one.band.index} and {other.band.index} of {one.path.name} both seem to be {one.layer} "
            f"on {one.time:%Y-%m-%d}. Give each band its own date and time with --band-dates."
        )
    depth = next(
        n for n in range(1, len(other.path.parts) + 1) if one.path.parts[-n:] != other.path.parts[-n:]
    )
    first, second = ("/".join(plane.path.parts[-depth:]) for plane in (one, other))
    return ValueError(
        f"{first} and {second} seem to be the same band of the same scene. If they are, pass "
        f"{exclusion([second])}. If not, say where the names hold their date and band, as in {EXAMPLE}."
    )


def join_tiles(scenes: list[Scene], may_overlap: bool) -> list[Scene]:
    """Make one date of the tiles that a sensor imaged in one pass."""
    joined: list[Scene] = []
    for scene in scenes:
        recent: list[Scene] = []
        for other in reversed(joined):
            if scene.time - other.time > _ONE_PASS:
                break
            recent.insert(0, other)
        if whole := next((other for other in recent if _are_tiles(other, scene, may_overlap)), None):
            for name, planes in scene.layers.items():
                whole.layers[name] += planes
        else:
            joined.append(scene)
    return joined


def _are_tiles(whole: Scene, tile: Scene, may_overlap: bool) -> bool:
    if whole.layers.keys() != tile.layers.keys() or whole.planes[0].sensor != tile.planes[0].sensor:
        return False
    name, (plane,) = next(iter(tile.layers.items()))
    grid = plane.header.grid
    return all(
        not grids.overlaps(grid, other.header.grid) or (may_overlap and _corner(other) != _corner(plane))
        for other in whole.layers[name]
    )
