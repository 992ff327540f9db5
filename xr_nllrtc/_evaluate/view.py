"""What a plot shows: which pixels, date and bands, and their values before and after filling."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xr_nllrtc._blocks.areas import grown, inside, overlap
from xr_nllrtc._blocks.mapping import fill_lazily
from xr_nllrtc._cube import Cube
from xr_nllrtc._cube.arrays import to_stack_order
from xr_nllrtc._encoding import find_gaps
from xr_nllrtc._evaluate.suspects import lazy_gaps, unbelieved
from xr_nllrtc._job import Job
from xr_nllrtc._kernels.interface import Area, Source
from xr_nllrtc._schema.dates import time_coord
from xr_nllrtc._schema.dims import labels_of
from xr_nllrtc._schema.layers import look_up

_DEFAULT_SIDE = 512
_LARGEST_SIDE = 4096
_TRUE_COLOURS = [
    ("red", "green", "blue"),
    ("r", "g", "b"),
    ("b04", "b03", "b02"),
    ("b4", "b3", "b2"),
]


@dataclass(frozen=True)
class Preview:
    """A window's layers, each (time, band, y, x) and lazy until `load`."""

    before: Any  # float, with NaN where there is no value; masked values are as they were measured
    after: Any
    source: Any
    uncertainty: Any
    suspect: Any  # observed, but taken for missed cloud or shadow

    def load(self, dates: Sequence[int] | slice, bands: Sequence[int]) -> Preview:
        layers = (self.before, self.after, self.source, self.uncertainty, self.suspect)
        before, after, source, *rest = dask.compute(*(layer[dates][:, bands] for layer in layers))
        return Preview(before, np.where(source == Source.UNFILLED, np.nan, after), source, *rest)


def has_quality(obj: xr.DataArray | xr.Dataset) -> bool:
    """Whether this is a finished fill: what `fill_with_quality` returned, or a store with its layers."""
    return isinstance(obj, xr.Dataset) and {"fill_source", "fill_uncertainty"} <= set(obj.data_vars)


def view_new_fill(job: Job, window: Area) -> Preview:
    """Fill the cells that a window touches, exactly as a fill of the whole cube would."""
    cube, plan, hook = job.cube.north_up(), job.plan, replace(job.hook, checks=False)
    window = cube.stack_rows(window[0]), window[1]
    scene, cell = (slice(0, cube.shape[2]), slice(0, cube.shape[3])), plan.kernel.cell
    rows, columns = (slice(part.start // cell * cell, -(-part.stop // cell) * cell) for part in window)
    cells = overlap((rows, columns), scene)
    area = grown(cells, job.margin, scene)
    stack = cube.crop(*area).chunked().stack(hook)
    filled = fill_lazily(stack, plan, inside(cells, area))
    gaps = lazy_gaps(stack)[..., *inside(cells, area)]
    doubted = unbelieved(stack, plan, inside(cells, area))
    suspect = np.zeros_like(gaps) if doubted is None else doubted & ~gaps
    layers: list[Any] = [filled.values, filled.source, filled.uncertainty, suspect]
    before = stack.values[..., *inside(window, area)].rechunk({1: -1})
    before = before.map_blocks(_with_nan, cube.encodings, meta=np.empty((0, 0, 0, 0)))
    return Preview(cube.turn(before), *(cube.turn(layer[..., *inside(window, cells)]) for layer in layers))


def view_finished_fill(cube: Cube, window: Area) -> Preview:
    part = cube.crop(*window).chunked()
    after = part.stack().values
    layers = []
    for name in ("fill_source", "fill_uncertainty"):
        variable = part.obj[name].variable
        others = [dim for dim in variable.dims if dim not in (cube.dims.time, cube.dims.y, cube.dims.x)]
        band = cube.dims.band if cube.dims.band in others else next(iter(others), None)
        if band is not None and band == cube.dims.band:
            variable = variable.isel({band: [held.index for held in cube.bands]})
        elif band is not None:
            variable = part.obj[name].sel({band: [str(label) for label in cube.band_names]}).variable
        layers.append(to_stack_order(variable, replace(cube.dims, band=band)))
    source, uncertainty = layers
    before = np.where(source == Source.OBSERVED, after, np.nan)
    return Preview(before, after, source, uncertainty, np.zeros_like(after, bool))


def _with_nan(values: np.ndarray, encodings: Any) -> np.ndarray:
    return np.where(find_gaps(values, None, encodings), np.nan, values.astype(np.float64))


def positions(cube: Cube, dim: Hashable) -> np.ndarray:
    """The coordinate of y or x, or the pixels' numbers if it has none."""
    coord = cube.scene.coords.variables.get(dim)
    return (
        coord.values if coord is not None and coord.dtype.kind in "iuf" else np.arange(cube.scene.sizes[dim])
    )


def pick_pixels(cube: Cube, dim: Hashable, wanted: float | slice | None) -> slice:
    """The pixels at a coordinate or between two; by default those in the middle."""
    coords = positions(cube, dim).astype(np.float64)
    if wanted is None:
        start = max(len(coords) - _DEFAULT_SIDE, 0) // 2
        return slice(start, min(start + _DEFAULT_SIDE, len(coords)))
    if isinstance(wanted, slice):
        ends = [
            edge if end is None else end
            for end, edge in ((wanted.start, coords[0]), (wanted.stop, coords[-1]))
        ]
        found = np.flatnonzero((coords >= min(ends)) & (coords <= max(ends)))
    else:
        distance = np.abs(coords - float(wanted))
        step = np.abs(np.diff(coords)).max() if len(coords) > 1 else np.inf
        found = np.array([distance.argmin()] if distance.min() <= step else [], int)
    if not len(found):
        raise ValueError(
            f"{wanted!r} lies outside the cube, whose {dim!r} runs from {coords[0]:.10g} to "
            f"{coords[-1]:.10g}. Pass coordinates in that range."
        )
    if len(found) > _LARGEST_SIDE:
        raise ValueError(
            f"{wanted!r} spans {len(found)} pixels of {dim!r}, and a plot fills all that it shows. "
            f"Pass a slice of at most {_LARGEST_SIDE}."
        )
    return slice(int(found[0]), int(found[-1]) + 1)


def time_labels(cube: Cube) -> np.ndarray:
    name = time_coord(cube.scene, cube.dims.time)
    return np.arange(cube.shape[0]) if name is None else labels_of(cube.scene.coords.variables[name])


def pick_date(cube: Cube, wanted: Any) -> int:
    """The image at a position, or the one nearest to a date."""
    labels, dates = time_labels(cube), cube.shape[0]
    wanted = wanted.values[()] if isinstance(wanted, xr.DataArray) else wanted
    if isinstance(wanted, Integral) and not isinstance(wanted, np.timedelta64):
        if -dates <= int(wanted) < dates:
            return int(wanted) % dates
    elif labels.dtype.kind in "iuf" and isinstance(wanted, Real):
        return int(np.abs(labels - float(wanted)).argmin())
    elif labels.dtype.kind == "M" and not pd.isna(date := pd.to_datetime(wanted, errors="coerce", utc=True)):
        if (
            labels.min() - np.timedelta64(1, "D")
            < (day := date.to_datetime64())
            < labels.max() + np.timedelta64(1, "D")
        ):
            return int(np.abs(labels - day).argmin())
    elif matches := [i for i, label in enumerate(labels) if str(label).startswith(str(wanted))]:
        return matches[0]
    raise ValueError(
        f"time={wanted!r} is not in the cube, whose {dates} dates run from {labels.min()} to {labels.max()}. "
        "Pass a date in that range, or a position."
    )


def most_telling_date(source: np.ndarray) -> int:
    """The date, of a (time, y, x) source layer, that is nearest to half filled."""
    filled = ((source != Source.OBSERVED) & (source != Source.UNFILLED)).mean((1, 2))
    return int(np.where(filled > 0, np.abs(filled - 0.499), 1).argmin())


def pick_colours(cube: Cube, rgb: Sequence[Hashable] | None) -> list[int]:
    """The bands to show: the user's; red, green and blue if their names tell; or else the first."""
    if rgb is not None:
        found = [look_up(cube.bands, name) for name in ([rgb] if isinstance(rgb, str) else rgb)]
        if len(found) not in (1, 3) or None in found:
            raise ValueError(
                f"rgb={rgb!r} must name three bands, or one. Choose from {list(cube.band_names)}."
            )
        return [cube.bands.index(band) for band in found]
    places = {
        str(name).lower().replace("-", "_").rpartition("_")[2]: place
        for place, band in enumerate(cube.bands)
        for name in band.names
    }
    # Landsat 4 to 7 have no reflective band 6, and number their colours one lower than Landsat 8.
    is_thematic_mapper = {"b1", "b5", "b7"} <= places.keys() and places.keys().isdisjoint({"b6", "b8"})
    for names in [("b3", "b2", "b1")] * is_thematic_mapper + _TRUE_COLOURS:
        if all(name in places for name in names):
            return [places[name] for name in names]
    return [2, 1, 0] if len(cube.bands) >= 3 else [0]
