"""Everything in a store but its images' chunks: the metadata, the coordinates and the small variables."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import dask.array as da
import numcodecs
import numpy as np
import xarray as xr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._kernels.interface import Source
from xr_nllrtc._store.format.georef import CONVENTIONS, GDAL_CRS, georeference
from xr_nllrtc._store.format.layout import Layout
from xr_nllrtc._store.format.plain import plain_attrs, plain_name, plain_variable
from xr_nllrtc._store.storage.location import Location

if TYPE_CHECKING:
    from xr_nllrtc._job import Job

# Written last, so that a store opens only once it is all there.
ROOT_KEYS = {2: (".zattrs", ".zgroup", ".zmetadata"), 3: ("zarr.json",)}
ARRAY_KEYS = {2: ".zarray", 3: "zarr.json"}
_NODATA_ATTRS = ("_FillValue", "nodata", "missing_value")


def as_dataset(filled: xr.DataArray | xr.Dataset) -> xr.Dataset:
    return filled.to_dataset(name="filled") if isinstance(filled, xr.DataArray) else filled


def images_of(dataset: xr.Dataset, plane: tuple[Hashable, Hashable]) -> dict[str, xr.Variable]:
    """The variables that are written a window at a time, by their names in the store, with y and x last."""
    return {
        plain_name(name): variable.transpose(..., *plane)
        for name, variable in dataset.variables.items()
        if set(plane) <= set(variable.dims)
    }


def outline(job: Job) -> xr.Dataset:
    """The result's names, dims, attrs and coords. Its images are placeholders of one chunk."""
    cube, plane = job.cube, (job.cube.dims.y, job.cube.dims.x)
    corner = as_dataset(job.preview())
    scene = cube.scene
    whole = scene.coords.variables if isinstance(scene, xr.DataArray) else scene.variables
    sizes = {**corner.sizes, **dict(zip(plane, cube.shape[2:], strict=True))}
    variables = {}
    for name, variable in corner.variables.items():
        if set(plane) <= set(variable.dims):
            dims = variable.transpose(..., *plane).dims
            nothing = da.empty([sizes[dim] for dim in dims], dtype=variable.dtype, chunks=-1)
            variables[name] = xr.Variable(dims, nothing, variable.attrs, variable.encoding)
        elif not (name in corner.xindexes and corner.xindexes.is_multi(name) and name in corner.dims):
            cut = not set(plane).isdisjoint(variable.dims)
            variables[name] = (whole[name] if cut else variable).to_base_variable()
    coords = {name: variables.pop(name) for name in corner.coords if name in variables}
    return xr.Dataset(variables, coords, corner.attrs)


def build_skeleton(job: Job, dataset: xr.Dataset, layout: Layout, zarr_format: int) -> dict[str, bytes]:
    """The store's objects, in the order to write them. Any job of one run builds the same bytes."""
    variables = {}
    for name, variable in dataset.variables.items():
        if set(layout.plane) <= set(map(str, variable.dims)):
            variable = _image(name, variable, _blank(job, name, variable, zarr_format), layout, zarr_format)
        else:
            variable = plain_variable(variable, zarr_format)
        variable.dims = tuple(map(str, variable.dims))
        variables[plain_name(name)] = variable
    coords = {name: variables.pop(name) for name in map(plain_name, dataset.coords)}
    template = xr.Dataset(variables, coords, plain_attrs(dataset.attrs))
    template = georeference(template, layout.plane, job.cube.crs, job.cube.transform, zarr_format)
    for variable in template.variables.values():
        if variable.chunks is None and zarr_format == 2:
            variable.encoding["compressors"] = numcodecs.Zlib()

    held: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        options: dict[str, Any] = {"compute": False, "consolidated": True, "safe_chunks": False}
        template.to_zarr(MemoryStore(held), zarr_format=zarr_format, write_empty_chunks=True, **options)
    order = [*sorted(set(held) - set(ROOT_KEYS[zarr_format])), *ROOT_KEYS[zarr_format]]
    return {key: held[key].to_bytes() for key in order}


def consolidated_documents(root: dict[str, Any], zarr_format: int) -> dict[str, Any]:
    """The part of the root's last object that repeats each array's metadata. Empty if there is none."""
    return (root.get("consolidated_metadata") or {} if zarr_format == 3 else root).get("metadata", {})


def consolidated_key(key: str) -> str:
    """The name that an object of metadata has there."""
    return key.removesuffix("/zarr.json")


def open_store(location: Location, zarr_format: int, undecoded: set[str]) -> xr.Dataset:
    """Open a store lazily, with the `undecoded` variables in the dtype and units that they came in."""
    dataset = xr.open_zarr(
        location.zarr_store,
        consolidated=True,
        zarr_format=zarr_format,
        mask_and_scale=dict.fromkeys(undecoded, False),
    )
    for held in (dataset, *dataset.variables.values()):  # NetCDF has no nested attributes
        held.attrs = {key: value for key, value in held.attrs.items() if key not in (CONVENTIONS, GDAL_CRS)}
    for variable in dataset.variables.values():
        if "grid_mapping" in variable.attrs:
            variable.encoding["grid_mapping"] = variable.attrs.pop("grid_mapping")
    return dataset


def undecoded_names(job: Job, dataset: xr.Dataset) -> set[str]:
    """The variables that xarray's masking and scaling would change from what the user gave."""
    return {
        plain_name(name)
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "iu"
        or {*_NODATA_ATTRS, "scale_factor", "add_offset"} & set(variable.attrs)
        or any(form.nodata for form in _formats_of(job, name))
    }


def _formats_of(job: Job, name: Hashable) -> list[Encoding]:
    """The encodings of the filled bands that a variable holds."""
    cube = job.cube
    return [
        form
        for band, form in zip(cube.bands, cube.encodings, strict=True)
        if name == ("filled" if isinstance(cube.scene, xr.DataArray) else band.variable)
    ]


def _blank(job: Job, name: Hashable, variable: xr.Variable, zarr_format: int) -> float | None:
    """What an image reads as where nothing is written, or None if it has no value to spare."""
    if job.plan.quality and name == "fill_source":
        return Source.UNFILLED if zarr_format == 3 else 255  # v2 readers mask the fill value
    blanks = [form.blank for form in _formats_of(job, name)]
    if variable.dtype.kind == "f":
        declared = variable.attrs.get("_FillValue")
        return declared if declared is not None else blanks[0] if len(set(blanks)) == 1 else np.nan
    if len(set(blanks)) > 1:  # one band's nodata may be another's data
        return None
    declared = [variable.attrs.get(key) for key in _NODATA_ATTRS]
    numbers = (value for value in (*blanks, *declared) if isinstance(value, int | float | np.number))
    return next((int(value) for value in numbers if float(value).is_integer()), None)


def _image(
    name: Hashable, variable: xr.Variable, blank: float | None, layout: Layout, zarr_format: int
) -> xr.Variable:
    attrs, dtype = plain_attrs(variable.attrs), variable.dtype.newbyteorder("=")
    if "grid_mapping" in variable.encoding:
        attrs["grid_mapping"] = variable.encoding["grid_mapping"]
    encoding: dict[str, Any] = {"chunks": tuple(layout.chunks[str(dim)] for dim in variable.dims)}
    if layout.shards:
        encoding["shards"] = tuple(layout.shards[str(dim)] for dim in variable.dims)
    if zarr_format == 3:
        encoding["compressors"] = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
    else:
        encoding["compressors"] = numcodecs.Zstd(level=1)  # not every GDAL has Blosc

    if dtype.kind in "mM":  # as the write tasks encode them
        attrs["units"] = "nanoseconds" + " since 1970-01-01" * (dtype.kind == "M")
        attrs |= {"dtype": "timedelta64[ns]"} if dtype.kind == "m" else {}
        dtype, blank = np.dtype(np.int64), np.iinfo(np.int64).min
    elif dtype.kind not in "biuf":
        raise TypeError(f"Cannot write {name!r}, an image of {dtype}. Drop it, or make it numeric.")
    if dtype.kind in "iu" and blank is not None:
        blank = _as_held(int(blank), dtype, attrs)
    if dtype.kind != "b":
        _declare(blank, dtype, attrs, encoding, zarr_format)
    return xr.Variable(variable.dims, da.empty(variable.shape, dtype=dtype, chunks=-1), attrs, encoding)


def _as_held(blank: int, dtype: np.dtype, attrs: dict[str, Any]) -> int | None:
    """NetCDF 3 keeps unsigned values in signed types."""
    limits = np.iinfo(dtype)
    if blank > limits.max and "_Unsigned" in attrs:
        blank -= 2**limits.bits
    return blank if limits.min <= blank <= limits.max else None


def _declare(
    blank: Any, dtype: np.dtype, attrs: dict[str, Any], encoding: dict[str, Any], zarr_format: int
) -> None:
    """Make `blank` the array's fill value, and tell readers that it is nodata."""
    if blank is None:
        attrs.pop("_FillValue", None)
        if zarr_format == 3:  # an unlikely value, and not declared: every value here is valid
            encoding["fill_value"] = np.iinfo(dtype).max if dtype.kind == "u" else np.iinfo(dtype).min
        return
    blank = dtype.type(blank).item()
    if zarr_format == 3:
        encoding["fill_value"] = blank
    if zarr_format == 2 or "_FillValue" in attrs or (dtype.kind == "f" and np.isnan(blank)):
        attrs["_FillValue"] = blank
    elif "flag_values" not in attrs:
        attrs["nodata"] = blank
        encoding["_FillValue"] = None
