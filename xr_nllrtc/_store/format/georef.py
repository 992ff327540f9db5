"""Georeferencing that CF readers, GeoZarr readers and GDAL all find, and all agree on."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

_TOLERANCE = 0.01  # pixels
_GDAL_TOLERANCE = 1e-5  # it takes the transform from the coords, and only from evenly spaced ones
_CONVENTIONS = {
    "spatial": ("689b58e2-cf7b-45e0-9fff-9cfc0883d6b4", "Spatial coordinate information"),
    "proj": (
        "f17cb550-5864-4468-aeb7-f3180cfb622f",
        "Coordinate reference system information for geospatial data",
    ),
}
GDAL_CRS = "_CRS"
CONVENTIONS = "zarr_conventions"


def georeference(
    dataset: xr.Dataset, plane: tuple[str, str], crs: Any, transform: Any, zarr_format: int
) -> xr.Dataset:
    """The dataset with a CF grid mapping, coordinates at pixel centres, and the GeoZarr attributes."""
    dataset = dataset.copy()
    # These describe the store that the cube came from, which may have been cut or warped since.
    stale = (CONVENTIONS, GDAL_CRS, "multiscales", "spatial:", *(["proj:"] if crs else []))
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        for key in [key for key in attrs if str(key).startswith(stale)]:
            del attrs[key]
    if transform is not None and transform.b == transform.d == 0:
        axes = ((transform.f, transform.e), (transform.c, transform.a))
        slack = _TOLERANCE if zarr_format == 3 else _GDAL_TOLERANCE
        dataset = dataset.assign_coords(
            {dim: _centres(dataset, dim, *axis, slack) for dim, axis in zip(plane, axes, strict=True)}
        )
    if crs is None:
        return dataset

    images = [
        variable for variable in dataset.data_vars.variables.values() if set(plane) <= set(variable.dims)
    ]
    name = _mapping_name(dataset, images)
    old = dataset.variables[name].attrs if name in dataset.variables else {}
    dataset = dataset.drop_vars([name], errors="ignore")
    dataset = dataset.assign_coords({name: ((), np.int32(0), {**old, **_cf_attrs(crs, transform)})})
    for variable in dataset.data_vars.variables.values():
        if set(plane) <= set(variable.dims):
            variable.attrs["grid_mapping"] = name
            if zarr_format == 2:
                variable.attrs[GDAL_CRS] = {"wkt": crs.to_wkt()}
    for dim, axis in zip(plane, "YX", strict=True):
        if dim in dataset.coords:
            dataset.variables[dim].attrs.setdefault("axis", axis)
    dataset.attrs |= _geozarr_attrs(plane, [dataset.sizes[dim] for dim in plane], crs, transform)
    return dataset


def _centres(dataset: xr.Dataset, dim: str, edge: float, step: float, slack: float) -> xr.Variable:
    """Readers take coordinates for centres, whatever the transform says, and stackstac's are corners."""
    centres = edge + step * (np.arange(dataset.sizes[dim]) + 0.5)
    coord = dataset.variables.get(dim)
    if coord is not None and (
        coord.dtype.kind not in "iuf" or np.abs(coord.values - centres).max() <= slack * abs(step)
    ):
        return coord
    return xr.Variable(dim, centres, None if coord is None else coord.attrs)


def _mapping_name(dataset: xr.Dataset, images: list[xr.Variable]) -> Hashable:
    """The source's own grid mapping, if it has one."""
    named = (str(image.attrs.get("grid_mapping")) for image in images)
    return next(
        (name for name in named if name in dataset.variables and not dataset[name].dims), "spatial_ref"
    )


def _cf_attrs(crs: Any, transform: Any) -> dict[str, Any]:
    import pyproj

    wkt = crs.to_wkt()
    attrs = {**pyproj.CRS.from_wkt(wkt).to_cf(), "crs_wkt": wkt, "spatial_ref": wkt}
    if transform is not None:
        attrs["GeoTransform"] = " ".join(str(float(term)) for term in transform.to_gdal())
    return attrs


def _geozarr_attrs(plane: tuple[str, str], shape: list[int], crs: Any, transform: Any) -> dict[str, Any]:
    authority = crs.to_authority(confidence_threshold=100)
    attrs: dict[str, Any] = {
        CONVENTIONS: [_convention(name) for name in _CONVENTIONS],
        **(
            {"proj:code": ":".join(authority)}
            if authority
            else {"proj:wkt2": crs.to_wkt(version="WKT2_2019")}
        ),
        "spatial:dimensions": list(plane),
        "spatial:shape": shape,
    }
    if transform is not None:
        attrs["spatial:transform"] = [float(term) for term in tuple(transform)[:6]]
        attrs["spatial:registration"] = "pixel"
    return attrs


def _convention(name: str) -> dict[str, str]:
    uuid, description = _CONVENTIONS[name]
    return {
        "name": name,
        "uuid": uuid,
        "description": description,
        "schema_url": f"https://raw.githubusercontent.com/zarr-conventions/{name}/refs/tags/v0.1/schema.json",
        "spec_url": f"https://github.com/zarr-conventions/{name}/blob/v0.1/README.md",
    }
