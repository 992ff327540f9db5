"""The result's images as plain arrays, so that a task can put them together without xarray."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xr_nllrtc._blocks.stack import Stack
from xr_nllrtc._cube.arrays import from_stack_order, join_bands, runs, to_stack_order
from xr_nllrtc._cube.cube import Cube
from xr_nllrtc._cube.result.restore import by_variable
from xr_nllrtc._schema.dims import Dims
from xr_nllrtc._schema.encodings import value_dtype

_QUALITY_LAYERS = {"fill_source": 1, "fill_uncertainty": 2}


@dataclass(frozen=True)
class Image:
    """One variable of the result that has y and x. They come last."""

    name: Hashable
    sizes: dict[Hashable, int]  # of its dims
    dtype: np.dtype
    roles: Dims
    layer: int | None = None  # of a filled stack; None if all of it passes through
    bands: slice | None = None  # of that layer
    indices: tuple[int, ...] = ()  # where those lie along its band dim, if it has other bands too
    meant: np.dtype | None = None  # the dtype of what its values mean

    @property
    def passes(self) -> bool:
        """Whether any of it is copied from the source."""
        return self.layer is None or (self.layer == 0 and bool(self.indices))

    @property
    def source_length(self) -> int:
        """Of the first axis of its `source`."""
        if self.layer is not None:
            return self.sizes[self.roles.time]
        return next(iter(self.sizes.values())) if len(self.sizes) > 2 else 1

    def source(self, cube: Cube) -> Stack:
        """The part of it that passes through, in an area of the cube, with its rows in the stack's order."""
        obj = cube.obj
        if self.layer is None:
            variables = obj.coords.variables if isinstance(obj, xr.DataArray) else obj.variables
            data = variables[self.name].transpose(*self.sizes).data
            data = data[None, None] if data.ndim == 2 else data[:, None] if data.ndim == 3 else data
            data = data.reshape(data.shape[0], math.prod(data.shape[1:-2]), *data.shape[-2:])
        else:
            variable = obj.variable if isinstance(obj, xr.DataArray) else obj.variables[self.name]
            parts = (variable.isel({self.roles.band: run}) for run in runs(self._others))
            data = join_bands([to_stack_order(part, self.roles) for part in parts])
        return Stack(cube.turn(data), None, np.arange(len(data), dtype=float), (), cube.origin)

    def assemble(self, layers: Sequence[np.ndarray], passed: np.ndarray | None) -> np.ndarray:
        """Its values in one area, from the filled layers and from its `source` there."""
        if self.layer is None:
            assert passed is not None
            return passed.reshape(*list(self.sizes.values())[:-2], *passed.shape[-2:])
        data = layers[self.layer][:, self.bands].astype(self.meant, copy=False).astype(self.dtype, copy=False)
        if self.indices:
            whole = np.zeros((len(data), self.sizes[self.roles.band], *data.shape[2:]), self.dtype)
            whole[:, self.indices] = data
            whole[:, self._others] = 0 if passed is None else passed
            data = whole
        return from_stack_order(data, self.roles, list(self.sizes))

    @property
    def _others(self) -> list[int]:
        return [index for index in range(self.sizes[self.roles.band]) if index not in self.indices]


def describe_images(cube: Cube, variables: Mapping[Hashable, xr.Variable], quality: bool) -> list[Image]:
    """The images among the `variables` of a cube's result, in which a DataArray is called "filled"."""
    dims, (_, bands) = cube.dims, cube.form
    filled = {
        "filled" if group[0].variable is None else group[0].variable: (at, group)
        for at, group in by_variable(bands)
    }
    images = []
    for name, variable in variables.items():
        if not {dims.y, dims.x} <= set(variable.dims):
            continue
        sizes = dict(variable.transpose(..., dims.y, dims.x).sizes)
        image = Image(name, sizes, variable.dtype.newbyteorder("="), dims, meant=value_dtype(variable))
        if quality and name in _QUALITY_LAYERS:
            extra = [dim for dim in sizes if dim not in (dims.time, dims.y, dims.x)]
            band = dims.band if dims.band in extra else next(iter(extra), None)
            image = replace(image, roles=replace(dims, band=band), layer=_QUALITY_LAYERS[str(name)])
            place, group = slice(None), list(bands)
        elif name in filled:
            image, (place, group) = replace(image, layer=0), filled[name]
        if image.layer is not None:
            partly = len(group) < sizes.get(image.roles.band, 1)
            image = replace(
                image, bands=place, indices=tuple(layer.index or 0 for layer in group) if partly else ()
            )
        images.append(image)
    return images
