"""A user's cube, seen as a (time, band, y, x) stack with gaps."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate
from operator import or_
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from xr_nllrtc._blocks.stack import Array, BandRuns, Hook, Stack
from xr_nllrtc._cube.arrays import (
    RowOrder,
    from_stack_order,
    join_bands,
    runs,
    tile,
    to_dask,
    to_stack_order,
)
from xr_nllrtc._cube.mask.layers import MaskLayer, codes_name, lay_masks
from xr_nllrtc._cube.result.restore import (
    by_variable,
    on_other_dates,
    quality_layers,
    restore,
    without_quality_layers,
)
from xr_nllrtc._cube.result.series import Series, read_series
from xr_nllrtc._encoding import Encoding
from xr_nllrtc._schema.dates import Timeline
from xr_nllrtc._schema.dims import Dims, labels_of
from xr_nllrtc._schema.encodings import value_dtype
from xr_nllrtc._schema.georef import grid_mapping_of, read_crs, read_transform, runs_northward
from xr_nllrtc._schema.infer import Arguments, infer_schema
from xr_nllrtc._schema.layers import Layer
from xr_nllrtc._schema.schema import Schema

if TYPE_CHECKING:
    from affine import Affine
    from rasterio.crs import CRS

_LAYERS_OF_AN_OPENED_FILE = 2


@dataclass(frozen=True, eq=False)
class Cube:
    """A checked scene, or a crop of one."""

    scene: xr.DataArray | xr.Dataset
    schema: Schema
    mask_entries: Sequence[Any]  # of `mask=`
    masks: tuple[MaskLayer, ...]
    rows: slice  # of the scene
    columns: slice
    is_lazy: bool
    mirrored: bool = False  # the stack's rows, which `crop` counts, run against the scene's
    series: Series | None = None  # the result's dates, if they are not the cube's own

    @classmethod
    def of(cls, obj: xr.DataArray | xr.Dataset, schema: Schema, mask_entries: Sequence[Any]) -> Cube:
        """Apply a schema. Nothing is guessed, and no image is computed."""
        masks = lay_masks(mask_entries, obj, schema)
        variables = [band.holder(obj) for band in schema.bands]
        variables += [mask.variable for mask in masks]
        is_lazy = any(variable.chunks is not None for variable in variables)
        rows, columns = (slice(0, obj.sizes[dim]) for dim in (schema.dims.y, schema.dims.x))
        return cls(obj, schema, mask_entries, masks, rows, columns, is_lazy)

    @property
    def dims(self) -> Dims:
        return self.schema.dims

    @property
    def bands(self) -> tuple[Layer, ...]:
        return self.schema.bands

    @property
    def encodings(self) -> tuple[Encoding, ...]:
        return self.schema.encodings

    @property
    def timeline(self) -> Timeline:
        return self.schema.dates

    @cached_property
    def obj(self) -> xr.DataArray | xr.Dataset:
        """The user's object, cut to the crop. If the cube is lazy, so are its images."""
        obj = self.scene
        if self.shape[2:] != (obj.sizes[self.dims.y], obj.sizes[self.dims.x]):
            obj = obj.isel({self.dims.y: self.rows, self.dims.x: self.columns})
        if not self.is_lazy:
            return obj
        obj, plane = obj.copy(deep=False), (self.dims.y, self.dims.x)
        for variable in [obj.variable] if isinstance(obj, xr.DataArray) else obj.variables.values():
            if variable.chunks is None and set(plane) <= set(variable.dims) and variable.dtype != object:
                variable.data = to_dask(variable, plane).data
        return obj

    @cached_property
    def form(self) -> tuple[xr.DataArray | xr.Dataset, tuple[Layer, ...]]:
        """What the result is modelled on, and where the filled bands lie in that."""
        if self.series is None:
            return self.obj, self.bands
        return on_other_dates(self.obj, self.dims, self.bands, self.series)

    @property
    def origin(self) -> tuple[int, int]:
        """Of the stack's first pixel, in the stack of the whole scene."""
        top = self.scene.sizes[self.dims.y] - self.rows.stop if self.mirrored else self.rows.start
        return top, self.columns.start

    @property
    def shape(self) -> tuple[int, int, int, int]:
        rows, columns = (part.stop - part.start for part in (self.rows, self.columns))
        return len(self.timeline.values), len(self.bands), rows, columns

    @property
    def dtype(self) -> np.dtype:
        """The stack's dtype, which holds every band's values."""
        common = np.result_type(*(encoding.dtype for encoding in self.encodings))
        return np.dtype(np.float32) if common == np.float16 else common

    @property
    def band_names(self) -> tuple[Hashable, ...]:
        return self.schema.band_names

    @property
    def date_labels(self) -> np.ndarray:
        """The dates as the user gave them, or their positions."""
        name = self.timeline.coord
        return np.arange(self.shape[0]) if name is None else labels_of(self.scene.coords.variables[name])

    @property
    def crs(self) -> CRS | None:
        return read_crs(self.scene)

    @property
    def transform(self) -> Affine | None:
        """From the crop's column and row to the CRS."""
        whole = read_transform(self.scene, self.dims)
        return whole and whole @ whole.translation(self.columns.start, self.rows.start)

    def in_order(self, names: Sequence[str]) -> Cube:
        """The same cube, with a Dataset's variables stacked in the order of these bands."""
        if (schema := self.schema.in_order(names)) is self.schema:
            return self
        return replace(self, schema=schema, masks=lay_masks(self.mask_entries, self.scene, schema))

    def at(self, times: Any) -> Cube:
        """The same cube, whose result has the dates of `times=`."""
        series = None if times is None else read_series(self.scene, self.dims.time, self.timeline, times)
        return replace(self, series=series)

    def crop(self, rows: slice, columns: slice) -> Cube:
        """A rectangle of this cube, which remembers where it lies in the scene."""
        rows = self.stack_rows(rows)
        down, across = (
            range(whole.start, whole.stop)[part]
            for whole, part in ((self.rows, rows), (self.columns, columns))
        )
        return replace(self, rows=slice(down.start, down.stop), columns=slice(across.start, across.stop))

    def north_up(self) -> Cube:
        """The same cube with a stack that starts in the north, so that the way y runs changes no fill."""
        return replace(self, mirrored=runs_northward(self.scene, self.dims))

    @property
    def row_order(self) -> RowOrder:
        return RowOrder(self.shape[2], self.mirrored)

    def stack_rows(self, rows: slice) -> slice:
        return self.row_order.rows(rows)

    def turn(self, array: Array) -> Array:
        return self.row_order.turn(array)

    def chunk_edges(self) -> list[list[int]] | None:
        """Where the scene's largest chunks meet, if it has any, among the stack's rows and its columns."""
        plane, found = (self.dims.y, self.dims.x), []
        for variable in self.variables:
            if variable.chunks is not None:
                found.append([variable.chunksizes[dim] for dim in plane])
            elif not variable._in_memory:
                stored = tile(dict(variable.sizes), plane, 1, variable.encoding.get("preferred_chunks", {}))
                found.append([normalize_chunks(stored[dim], (variable.sizes[dim],))[0] for dim in plane])
        if not found:
            return None
        rows, columns = min(found, key=lambda chunks: len(chunks[0]) * len(chunks[1]))
        return [
            list(accumulate(sizes, initial=0)) for sizes in (rows[::-1] if self.mirrored else rows, columns)
        ]

    @property
    def is_in_memory(self) -> bool:
        """Whether every image and mask is a NumPy array."""
        held = self.scene.coords.variables if isinstance(self.scene, xr.DataArray) else self.scene.variables
        images = [variable for variable in held.values() if {self.dims.y, self.dims.x} <= set(variable.dims)]
        masks = [mask.variable for mask in self.masks]
        return all(variable._in_memory for variable in (*self.variables, *images, *masks))

    @property
    def is_stored_by_series(self) -> bool:
        """Whether the bands come straight from a local file or store whose chunks hold all dates."""
        return "://" not in str(self.scene.encoding.get("source")) and all(
            variable.encoding.get("preferred_chunks", {}).get(self.dims.time, 0) >= self.shape[0]
            and (variable.chunks is None or len(variable.data.dask.layers) <= _LAYERS_OF_AN_OPENED_FILE)
            for variable in self.variables
        )

    @property
    def variables(self) -> list[xr.Variable]:
        """Those of the scene that hold the bands."""
        return [group[0].holder(self.scene) for _, group in by_variable(self.bands)]

    def chunked(self) -> Cube:
        """The same cube, backed by dask."""
        return self if self.is_lazy else replace(self, is_lazy=True)

    def stack(self, hook: Hook | None = None, alone: bool = False, joined: bool = True) -> Stack:
        """The bands to fill and their mask, as plain arrays. For `alone`, see `mask`.

        Unless they are `joined`, which copies them, the bands are left in their runs.
        """
        parts = [part.astype(self.dtype, copy=False) for part in self.band_runs()]
        values = join_bands(parts) if joined else BandRuns(parts)
        codes = self.codes() if hook or alone else {}
        return Stack(values, self.mask(alone), self.timeline.values, self.encodings, self.origin, codes, hook)

    def band_runs(self) -> list[Array]:
        """The stack's values before they are joined along their bands, which would copy them."""
        parts = []
        for _, group in by_variable(self.bands):
            variable = group[0].holder(self.obj)
            indices = [band.index for band in group if band.index is not None]
            for run in [variable.isel({self.dims.band: run}) for run in runs(indices)] or [variable]:
                data = to_stack_order(run, self.dims).astype(value_dtype(variable), copy=False)
                parts.append(self.turn(data))
        return parts

    def mask(self, alone: bool = False) -> Array | None:
        """True where a value is hidden. It has one band if all are hidden alike.

        With `alone`, a layer that `has_seams` is dilated within the crop, and is not read past its edge.
        More surroundings can only add to a mask, so what it lacks there can be added later.
        """
        hidden = [
            (
                mask.band,
                mask.hide(self._read(replace(mask, rule=None)))
                if alone and mask.has_seams
                else self._read(mask),
            )
            for mask in self.masks
        ]
        count = len(self.bands) if any(mask.band is not None for mask in self.masks) else bool(self.masks)
        by_band = [reduce(or_, (part for at, part in hidden if at in (None, band))) for band in range(count)]
        return join_bands(by_band) if by_band else None

    def codes(self) -> dict[str, Stack]:
        """The masks' own values. Booleans are needed only to keep what they hide from being spared."""
        spares = any(mask.spares_ground for mask in self.masks)
        return {
            codes_name(number): Stack(
                self._read(replace(mask, rule=None)), None, self.timeline.values, (), self.origin
            )
            for number, mask in enumerate(self.masks)
            if mask.rule or spares
        }

    def _read(self, mask: MaskLayer) -> Array:
        return self.turn(mask.read((self.shape[0], *self.shape[2:]), self.rows, self.columns, self.is_lazy))

    def restore(self, *layers: Array) -> Any:
        """The user's object with the stack's values in it. With quality layers, it is a Dataset."""
        (obj, bands), (values, *quality) = self.form, map(self._turn_back, layers)
        restored = restore(obj, self.dims, bands, values)
        if not quality:
            return restored
        if isinstance(restored, xr.DataArray):
            restored = restored.to_dataset(name="filled")
        restored = without_quality_layers(restored)
        taken = {*restored.dims, *restored.variables}
        added = quality_layers(obj, self.dims, bands, quality[0], quality[1], taken)
        return restored.assign_coords(added.coords).assign({name: added.variables[name] for name in added})

    def _turn_back(self, layer: Array) -> Array:
        """Zarr needs the short chunk to come last."""
        if self.mirrored and not isinstance(layer, np.ndarray):
            return self.turn(layer).rechunk({2: layer.chunks[2]}, method="tasks")
        return self.turn(layer)

    def label(self, array: Array) -> xr.DataArray:
        """A (time, y, x) array with the user's dims, order and coords."""
        dims, first = self.dims, self.bands[0].holder(self.obj)
        order = [dim for dim in first.dims if dim in (dims.time, dims.y, dims.x)]
        foreign = [name for name, coord in self.obj.coords.items() if not set(coord.dims) <= set(order)]
        attrs, encoding = grid_mapping_of(first)
        data = from_stack_order(array[:, None], dims, order)
        labelled = xr.DataArray(data, self.obj.drop_vars(foreign).coords, order, attrs=attrs).rename(None)
        mapping = {**attrs, **encoding}.get("grid_mapping")
        if isinstance(self.obj, xr.Dataset) and mapping in self.obj.data_vars:
            labelled = labelled.assign_coords({mapping: self.obj.variables[mapping]})
        labelled.encoding = encoding
        return labelled


def read_cube(obj: xr.DataArray | xr.Dataset, mask: Any = None, **options: Any) -> Cube:
    """Work out a cube's schema and apply it. The `options` are nodata, valid_range, dims and bands."""
    arguments = Arguments.of(obj, mask, **options)
    return Cube.of(obj, infer_schema(obj, arguments), arguments.masks)
