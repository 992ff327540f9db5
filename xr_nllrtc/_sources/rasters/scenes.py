"""Choosing the layers and the grid, and sorting the files into the cube's dates."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from odc.geo.geobox import GeoBox

from xr_nllrtc._messages import option, warn
from xr_nllrtc._schema.providers import is_ancillary, is_quality
from xr_nllrtc._sources import grids
from xr_nllrtc._sources.names.pattern import EXAMPLE
from xr_nllrtc._sources.options import ReadOptions, exclusion, listed
from xr_nllrtc._sources.rasters.bands import RasterBand

_ONE_PASS = timedelta(minutes=10)  # neighbouring orbits are 100 minutes apart


@dataclass
class Scene:
    """The files of one date of the cube. A layer has several if they are tiles of one pass."""

    time: datetime
    layers: dict[str, list[RasterBand]]

    @property
    def rasters(self) -> list[RasterBand]:
        return [raster for rasters in self.layers.values() for raster in rasters]


def by_layer(rasters: Iterable[RasterBand]) -> dict[str, list[RasterBand]]:
    layers = defaultdict(list)
    for raster in rasters:
        layers[raster.layer].append(raster)
    return dict(layers)


def at_best_resolution(rasters: Sequence[RasterBand], size: float | None) -> list[RasterBand]:
    """Of a band that comes at several resolutions, the finest; or the coarsest that is as fine as `size`."""

    def rank(raster: RasterBand) -> tuple[bool, float]:
        pixel = grids.pixel_size(raster.header.grid)
        return (False, -pixel) if size and pixel <= size * (1 + 1e-6) else (True, pixel)

    best: dict[Hashable, tuple[bool, float]] = {}
    for raster in rasters:
        key = (raster.time, raster.scene, raster.layer)
        best[key] = min(best.get(key, rank(raster)), rank(raster))
    return [raster for raster in rasters if rank(raster) == best[raster.time, raster.scene, raster.layer]]


def place(
    rasters: list[RasterBand], bands: Collection[str], masks: Collection[str], options: ReadOptions
) -> tuple[GeoBox, list[RasterBand]]:
    """The grid, which the bands to fill decide, and the rasters that can be read on it."""
    layers = {name: [raster.header.grid for raster in held] for name, held in by_layer(rasters).items()}
    measured = [name for name in layers if not is_quality(name) and name not in masks]
    deciding = (
        list(bands) or [name for name in measured if not is_ancillary(name)] or measured or list(layers)
    )
    lattice = grids.finest_lattice({name: layers[name] for name in deciding})
    if options.like is not None:
        return _beside(options.like, rasters), rasters

    if not options.warps:
        factors = {
            name: {grids.coarseness(grid, lattice) for grid in set(held)} for name, held in layers.items()
        }
        unasked = [name for name in layers if name not in bands and name not in masks]
        misfits = [name for name in unasked if factors[name] == {None} and len(factors) > 1]
        if misfits and not bands:
            warn(
                f"{listed(misfits)}: left out, since the pixels do not line up with the other bands'. To "
                f"resample them, pass {grids.warp_option(lattice, layers[misfits[0]])}."
            )
        # Passing a coarser band through would multiply its size for nothing.
        misfits += [name for name in unasked if bands and name in measured and 1 not in factors[name]]
        rasters = [raster for raster in rasters if raster.layer not in misfits]
        deciding = [name for name in deciding if name not in misfits]
        _check_lattice(rasters, lattice, masks)
    grid = grids.choose_grid(lattice, (grid for name in deciding for grid in layers[name]), options)
    if options.bbox:
        inside = {
            extent: grids.overlaps(grid, extent) for extent in {raster.header.grid for raster in rasters}
        }
        rasters = [raster for raster in rasters if inside[raster.header.grid]]
    return grid, rasters


def _beside(cube: GeoBox, rasters: list[RasterBand]) -> GeoBox:
    """The grid for a mask's files: the cube's, if they can be placed on it."""
    mask_grid = rasters[0].header.grid
    if mask_grid.crs is None and mask_grid.transform.is_identity:
        return mask_grid
    grid = cube if cube.crs and mask_grid.crs else GeoBox(cube.shape, cube.transform, mask_grid.crs)
    if odd := [raster for raster in rasters if not grids.coarseness(raster.header.grid, grid)]:
        warn(
            f"The mask {odd[0].path.name} has {grids.describe(odd[0].header.grid)}, and the images have "
            f"{grids.describe(grid)}. Each pixel takes the mask's nearest value."
        )
    return grid


def _check_lattice(rasters: list[RasterBand], lattice: GeoBox, masks: Collection[str]) -> None:
    """Refuse files that could only be read by moving their pixels, or whose resolution changes with time."""
    odd = []
    factor_of = {grid: grids.coarseness(grid, lattice) for grid in {raster.header.grid for raster in rasters}}
    for name, held in by_layer(rasters).items():
        factors = [factor_of[raster.header.grid] for raster in held]
        usual = Counter(filter(None, factors)).most_common(1)
        for raster, factor in zip(held, factors, strict=True):
            grid = raster.header.grid
            is_finer_mask = name in masks and grids.coarseness(lattice, grid)
            is_unplaced = grid.crs is None and grid.transform.is_identity and grid.shape != lattice.shape
            if is_unplaced or not (is_finer_mask or (factor and (factor == usual[0][0] or is_quality(name)))):
                odd.append(raster)
    if not odd:
        return
    paths, others = [raster.path for raster in odd], [raster.header.grid for raster in odd]
    can_warp = not others[0].transform.is_identity and all(
        (grid.crs is None) == (lattice.crs is None) for grid in others
    )
    advice = f"To resample all to one grid, pass {grids.warp_option(lattice, others)}. " if can_warp else ""
    raise ValueError(
        f"{listed(paths)}: on a different grid from the other files. {paths[0].name} has "
        f"{grids.describe(others[0])}, but most have {grids.describe(lattice)}. {advice}To leave these out, "
        f"pass {exclusion(paths)}."
    )


def group_into_scenes(rasters: Sequence[RasterBand]) -> list[Scene]:
    """The scenes in order of time. Those of one moment stay apart."""
    moments = defaultdict(list)
    for raster in _with_their_clocks(rasters):
        moments[raster.time].append(raster)
    scenes = []
    for time, together in sorted(moments.items()):
        # The least that tells apart every layer's files: a mask's name may say less than its bands' do.
        for key in (lambda _: (), _corner, _sensor, lambda raster: raster.scene):
            if len({(raster.layer, key(raster)) for raster in together}) == len(together):
                break
        groups: dict[tuple[str, ...], dict[str, list[RasterBand]]] = defaultdict(dict)
        for raster in together:
            if twins := groups[key(raster)].get(raster.layer):
                raise _twins_error(twins[0], raster)
            groups[key(raster)][raster.layer] = [raster]
        found = [Scene(time, layers) for layers in groups.values()]
        scenes += sorted(found, key=lambda scene: scene.rasters[0].scene)
    return scenes


def _corner(raster: RasterBand) -> tuple[str, ...]:
    return (grids.corner(raster.header.grid),)


def _sensor(raster: RasterBand) -> tuple[str, ...]:
    return (raster.sensor.name if raster.sensor else "",)


def _with_their_clocks(rasters: Sequence[RasterBand]) -> list[RasterBand]:
    """Give a file that names only its day the time of that day's other layers."""
    clocks, clocked = defaultdict(set), set()
    for raster in rasters:
        if raster.time != (day := datetime.combine(raster.time, datetime.min.time())):
            clocks[day].add(raster.time)
            clocked.add((day, raster.layer))
    return [
        replace(raster, time=min(clocks[raster.time]))
        if len(clocks[raster.time]) == 1 and (raster.time, raster.layer) not in clocked
        else raster
        for raster in rasters
    ]


def _twins_error(one: RasterBand, other: RasterBand) -> ValueError:
    if one.path == other.path:
        return ValueError(
            f"Bands {one.band.index} and {other.band.index} of {one.path.name} both seem to be {one.layer} "
            f"on {one.time:%Y-%m-%d}. Give each band its own date and time with {option('band_dates')}."
        )
    depth = next(
        n for n in range(1, len(other.path.parts) + 1) if one.path.parts[-n:] != other.path.parts[-n:]
    )
    first, second = ("/".join(raster.path.parts[-depth:]) for raster in (one, other))
    return ValueError(
        f"{first} and {second} seem to be the same band of the same scene. If they are, pass "
        f"{exclusion([second])}. If not, say where the names hold their date and band, as in "
        f"{option('pattern', EXAMPLE)}."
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
            for name, rasters in scene.layers.items():
                whole.layers[name] += rasters
        else:
            joined.append(scene)
    return joined


def _are_tiles(whole: Scene, tile: Scene, may_overlap: bool) -> bool:
    if whole.layers.keys() != tile.layers.keys() or whole.rasters[0].sensor != tile.rasters[0].sensor:
        return False
    name, (raster,) = next(iter(tile.layers.items()))
    grid = raster.header.grid
    return all(
        not grids.overlaps(grid, other.header.grid) or (may_overlap and _corner(other) != _corner(raster))
        for other in whole.layers[name]
    )
