"""NetCDF files and Zarr stores."""

import numpy as np
import pytest
import xarray as xr

from tests.files import COUNTS, DATES, DAYS, assert_is_the_cube, read
from tests.forms import BANDS, clean, truth
from xr_nllrtc import open_cube


def counts():
    cube = truth().copy(data=COUNTS).to_dataset("band")
    return cube.assign({band: cube[band].assign_attrs(nodata=0) for band in BANDS})


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["cube.nc", "cube", "v2.zarr", "v3"])
def test_netcdf_and_zarr_keep_their_integers(tmp_path, name):
    cube = (clean() / 1e4).to_dataset("band")
    encoding = dict.fromkeys(BANDS, {"dtype": "uint16", "_FillValue": 0, "scale_factor": 1e-4})  # noqa: RUF024
    if name.startswith("cube"):
        cube.to_netcdf(tmp_path / name, encoding=encoding)
    else:
        cube.to_zarr(tmp_path / name, encoding=encoding, zarr_format=int(name[1]))
    opened = open_cube(str(tmp_path / name))
    assert (opened.B02.dtype, opened.B02.scale_factor, bool(opened.chunks)) == (np.uint16, 1e-4, True)
    assert_is_the_cube(opened)


def test_an_unconsolidated_store_opens_in_one_order(tmp_path):
    names = ["red", "B12", "nir", "blue", "B11", "green", "swir", "coastal"]
    cube = xr.Dataset(dict.fromkeys(names, clean().isel(band=0, drop=True)), attrs={"title": "kept"})
    cube.to_zarr(tmp_path / "cube.zarr", consolidated=False)
    opened = open_cube(str(tmp_path / "cube.zarr"))
    assert list(opened) == sorted(names, key=str.casefold)
    assert (set(opened.coords), opened.attrs) == (set(cube.coords), cube.attrs)


@pytest.mark.parametrize(
    "split",
    ["by dates", "by variable", "scalar time", "time in the name", "time in attrs", "band in the name"],
)
def test_a_folder_of_netcdfs(tmp_path, split):
    cube = clean().to_dataset("band")
    parts = {
        "by dates": {"a": cube.isel(time=slice(2, None)), "b": cube.isel(time=slice(2))},
        "by variable": {band: cube[[band]] for band in BANDS},
        "scalar time": {str(9 - i): cube.isel(time=i) for i in range(6)},
        "time in the name": {day: cube.isel(time=i, drop=True) for i, day in enumerate(DAYS)},
        "time in attrs": {
            "abcdef"[i]: cube.isel(time=i, drop=True).assign_attrs(
                time_coverage_start=f"{date:%Y-%m-%dT%H:%M:%S}Z"
            )
            for i, date in enumerate(DATES)
        },
        "band in the name": {
            f"{day}_{band}": cube[band].isel(time=i, drop=True).rename("Band1")
            for i, day in enumerate(DAYS)
            for band in BANDS
        },
    }
    for name, part in parts[split].items():
        part.to_netcdf(tmp_path / f"{name}.nc")
    assert_is_the_cube(open_cube(str(tmp_path)))


def test_a_stray_file_and_a_layer_that_few_files_have_are_left_out(tmp_path):
    for index, day in enumerate(DAYS):
        part = counts().isel(time=index, drop=True)
        (part if index else part.assign(qc=part.B02 * 0)).to_netcdf(tmp_path / f"{day}.nc")
    part.to_netcdf(tmp_path / "dem.nc")
    with pytest.warns(UserWarning, match="left out") as heard:
        assert_is_the_cube(read(tmp_path))
    assert [str(warning.message).split(":")[0] for warning in heard] == ["dem.nc", "qc"]


def test_a_folder_of_stores(tmp_path):
    for name, part in {"a": slice(2, None), "b": slice(2)}.items():
        counts().isel(time=part).to_zarr(tmp_path / f"{name}.zarr", consolidated=False)
    assert_is_the_cube(read(tmp_path))


def test_files_on_one_lattice_are_joined_whatever_their_extents(tmp_path):
    counts().isel(time=[0, 1, 2], y=slice(5, None), x=slice(40)).to_netcdf(tmp_path / "a.nc")
    later = counts().isel(time=[3, 4, 5], y=slice(30, None, -1), x=slice(3, None))
    later.assign_coords(x=later.x + 1e-4).to_netcdf(tmp_path / "b.nc")
    expected = COUNTS[:, 0].copy()
    expected[:3, :5] = expected[:3, :, 40:] = expected[3:, 31:] = expected[3:, :, :3] = 0
    cube = read(tmp_path)
    np.testing.assert_array_equal(cube.B02, expected)
    assert cube.rio.transform(recalc=True).almost_equals(counts().rio.transform(recalc=True))
    assert read(tmp_path, nodata=65535).B02[0, 0, 0] == 65535
    assert read(tmp_path, nodata={0, 65535}).B02[0, 0, 0] == 0


def test_files_that_are_packed_differently_give_physical_values(tmp_path):
    cube = clean().to_dataset("band")
    for name, part, scale, offset in (("a", slice(3), 0.5, 0), ("b", slice(3, None), 1, -1000)):
        packing = {"dtype": "uint16", "_FillValue": 65535, "scale_factor": scale, "add_offset": offset}
        cube.isel(time=part).to_netcdf(tmp_path / f"{name}.nc", encoding=dict.fromkeys(BANDS, packing))
    assert_is_the_cube(read(tmp_path))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda cube: cube.assign_coords(x=cube.x + 5), "b.nc is on a different grid.*'x'.*--exclude"),
        (lambda cube: cube.drop_vars("B03"), "same variables.*B03.*--exclude 2017"),
        (lambda cube: cube.assign(B03=cube.B03 / 1e4), "b.nc stores 'B03' as float.*--exclude"),
    ],
)
def test_netcdfs_that_disagree_are_refused_by_name(tmp_path, spoil, message):
    counts().isel(time=slice(3)).to_netcdf(tmp_path / "a.nc")
    spoil(counts().isel(time=slice(3, None))).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ValueError, match=message):
        read(tmp_path)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("layout", ["one group", "coords above", "a group for each band"])
def test_a_cube_in_groups(tmp_path, suffix, layout):
    cube = counts()
    groups = {
        "one group": {"data/measurements": cube},
        "coords above": {"/": cube.drop_vars(BANDS), "bands": cube.drop_vars(cube.coords)},
        "a group for each band": {band: cube[[band]] for band in BANDS},
    }
    tree, path = xr.DataTree.from_dict(groups[layout]), tmp_path / f"cube{suffix}"
    tree.to_netcdf(path) if suffix == ".nc" else tree.to_zarr(path, consolidated=False)
    found = read(path)
    assert_is_the_cube(found)
    assert found.rio.crs == cube.rio.crs


def test_times_that_xarray_cannot_decode_stay_numbers(tmp_path):
    counts().assign_coords(time=("time", range(6), {"units": "months since 2000-01-01"})).to_netcdf(
        tmp_path / "a.nc"
    )
    assert read(tmp_path / "a.nc").time.values.tolist() == list(range(6))
