"""A cube's CRS and transform, as its loader meant them."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_nllrtc._messages import warn
from xr_nllrtc._schema.attrs import numbers_in
from xr_nllrtc._schema.dims import Dims

if TYPE_CHECKING:
    from affine import Affine
    from rasterio.crs import CRS

_TOLERANCE = 0.01  # pixels
_CRS_KEYS = ("crs", "proj:code", "proj:wkt2")
_RARER_CRS_KEYS = ("proj:epsg", "proj:projjson", "epsg", "epsg_code", "proj4", "proj4_string", "_CRS")
_TRANSFORM_KEYS = ("spatial:transform", "proj:transform", "crs_transform")


def read_crs(obj: xr.DataArray | xr.Dataset) -> CRS | None:
    """The CRS from a CF grid mapping, from attrs, or from stackstac's `epsg` coordinate."""
    for candidate in _crs_candidates(obj):
        from rasterio.crs import CRS

        try:
            return CRS.from_user_input(candidate)
        except (TypeError, ValueError):
            continue
    return None


def read_transform(obj: xr.DataArray | xr.Dataset, dims: Dims) -> Affine | None:
    """The declared transform, moved to where the coords show that the cube was cut; or else the coords'."""
    from affine import Affine

    x, y = (_positions(obj, dim) for dim in (dims.x, dims.y))
    declared = _declared_transform(obj, dims, has_coords=x is not None and y is not None)
    if x is None or y is None or (declared is not None and not declared.is_rectilinear):
        return declared
    from_stackstac = "spec" in obj.attrs or ("epsg" in obj.coords and not any(_grid_mappings(obj)))
    across = _axis(x, declared and (declared.c, declared.a), from_stackstac)
    down = _axis(y, declared and (declared.f, declared.e), from_stackstac)
    if across is None or down is None:
        return None
    return Affine(across[1], 0, across[0], 0, down[1], down[0])


def runs_northward(obj: xr.DataArray | xr.Dataset, dims: Dims) -> bool:
    """Whether y ascends on the ground. Steps of 1 are taken for row numbers, which count from the top."""
    y = _positions(obj, dims.y)
    return y is not None and len(y) > 1 and bool(y[0] < y[-1]) and float(y[1] - y[0]) != 1


def grid_mapping_of(variable: xr.Variable) -> tuple[dict[str, Any], dict[str, Any]]:
    """The attrs and the encoding that tie a new variable to the same CRS as this one."""
    attrs, encoding = (
        {"grid_mapping": held["grid_mapping"]} if "grid_mapping" in held else {}
        for held in (variable.attrs, variable.encoding)
    )
    return attrs, encoding


def _arrays(obj: xr.DataArray | xr.Dataset) -> list[xr.Variable]:
    return [obj.variable] if isinstance(obj, xr.DataArray) else [obj.variables[name] for name in obj]


def _grid_mappings(obj: xr.DataArray | xr.Dataset) -> Iterator[dict[Hashable, Any]]:
    """The attrs of the grid mappings, whether they are coords or data variables; named ones first."""
    variables = obj.coords.variables if isinstance(obj, xr.DataArray) else obj.variables
    named = [held.get("grid_mapping") for array in _arrays(obj) for held in (array.encoding, array.attrs)]
    for name in dict.fromkeys([*map(str, named), *variables]):
        if name in variables and {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(variables[name].attrs):
            yield variables[name].attrs


def _crs_candidates(obj: xr.DataArray | xr.Dataset) -> Iterator[Any]:
    for attrs in _grid_mappings(obj):
        if wkt := attrs.get("crs_wkt") or attrs.get("spatial_ref"):
            yield wkt
        else:
            import pyproj

            try:
                yield pyproj.CRS.from_cf(attrs).to_wkt()
            except (pyproj.exceptions.CRSError, KeyError):
                continue
    for attrs in _own_attrs(obj):
        yield from (attrs[key] for key in _CRS_KEYS if attrs.get(key) is not None)
    epsg = obj.coords.variables.get("epsg")
    if epsg is not None and not epsg.dims and epsg.dtype.kind in "iu":
        yield int(epsg.values)
    variables = obj.coords.variables if isinstance(obj, xr.DataArray) else obj.variables
    for attrs in (
        *_own_attrs(obj),
        *(variable.attrs for variable in variables.values() if not variable.dims),
    ):
        for value in (attrs[key] for key in _RARER_CRS_KEYS if attrs.get(key) is not None):
            if isinstance(value, Mapping):  # PROJJSON, or GDAL's wrapping of it or of WKT
                value = value.get("wkt") or json.dumps(value.get("projjson", value))
            yield f"EPSG:{value}" if str(value).isdecimal() else value


def _own_attrs(obj: xr.DataArray | xr.Dataset) -> list[dict[Any, Any]]:
    return [obj.attrs, *(array.attrs for array in _arrays(obj))]


def _declared_transform(obj: xr.DataArray | xr.Dataset, dims: Dims, has_coords: bool) -> Affine | None:
    from affine import Affine

    try:
        for attrs in _grid_mappings(obj):
            if (terms := attrs.get("GeoTransform")) is not None:
                return Affine.from_gdal(*map(float, terms.split() if isinstance(terms, str) else terms))
        for attrs in _own_attrs(obj):
            if (terms := attrs.get("transform")) is not None:
                return Affine(*map(float, tuple(terms)[:6]))
        # Coords outrank these, which a reprojection or a selection leaves as they were.
        for attrs in [] if has_coords else reversed(_own_attrs(obj)):
            if transform := _conventional_transform({**obj.attrs, **attrs}, obj, dims):
                return transform
    except (TypeError, ValueError, ZeroDivisionError):
        pass  # not a transform after all, which leaves the coords
    return None


def _conventional_transform(
    attrs: dict[Any, Any], obj: xr.DataArray | xr.Dataset, dims: Dims
) -> Affine | None:
    """The transform as GeoZarr, STAC or Earth Engine declares it, if the cube still has its shape."""
    from affine import Affine

    terms = next((numbers_in(attrs[key])[:6] for key in _TRANSFORM_KEYS if key in attrs), [])
    box = numbers_in(attrs.get("spatial:bbox"))
    if (len(terms) != 6 and len(box) != 4) or attrs.get("spatial:transform_type", "affine") != "affine":
        return None
    rows, columns = shape = obj.sizes[dims.y], obj.sizes[dims.x]
    declared = tuple(numbers_in(attrs.get("spatial:shape", attrs.get("proj:shape")))[-2:])
    if declared and declared != shape:
        warn(
            f"The cube has {shape} pixels and no y or x coords, but its transform is for {declared}. "
            "Its place on the ground is unknown. Give it coords before you select a part of it."
        )
        return None
    on_nodes = attrs.get("spatial:registration") == "node"
    if len(terms) != 6:
        width, height = (box[2] - box[0]) / (columns - on_nodes), (box[3] - box[1]) / (rows - on_nodes)
        terms = [width, 0, box[0], 0, -height, box[3]]
    return Affine(*terms) @ Affine.translation(-on_nodes / 2, -on_nodes / 2)


def _positions(obj: xr.DataArray | xr.Dataset, dim: Hashable) -> np.ndarray | None:
    coord = obj.coords.variables.get(dim)
    return coord.values if coord is not None and coord.dtype.kind in "iuf" else None


def _axis(coords: np.ndarray, declared: Any, from_stackstac: bool) -> tuple[float, float] | None:
    """The first edge and the step along one axis, or None if the coords are not evenly spaced."""
    if len(coords) < 2 and not declared:
        return None
    first, last = float(coords[0]), float(coords[-1])
    step = (last - first) / (len(coords) - 1) if len(coords) > 1 else declared[1]
    rounding = float(np.spacing(np.abs(coords).max())) if coords.dtype.kind == "f" else 0.0
    slack = _TOLERANCE * abs(step) + rounding
    if not step or not np.abs(coords - np.linspace(first, last, len(coords))).max() <= slack:
        return None
    edge, size = declared or (0.0, step)
    offset = (first - edge) / size
    same_size = abs(abs(step) - abs(size)) * max(len(coords) - 1, 1) <= slack

    def is_whole(pixels: float) -> bool:
        return abs(pixels - round(pixels)) * abs(size) <= slack

    # Stackstac's coords are top-left corners, unless it was asked for centres.
    if from_stackstac and (is_whole(offset) or not same_size):
        first, offset = first + size / 2, offset + 0.5
    if declared and same_size and is_whole(offset - 0.5):
        pixel = round(offset - 0.5)
        return (edge + pixel * size, size) if step * size > 0 else (edge + (pixel + 1) * size, -size)
    return first - step / 2, step
