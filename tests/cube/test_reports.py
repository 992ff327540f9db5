"""Cubes rebuilt from public accounts of filling gaps. A test's docstring gives its source."""

import numpy as np
import pytest
import xarray as xr

from tests.forms import (
    BANDS,
    clean,
    clean_fill,
    clouds,
    complaint,
    cures,
    hidden_by,
    linear,
    truth,
    with_layer,
)
from xr_nllrtc._cube import read_cube


def test_bare_modis_arrays_with_their_pixel_reliability():
    """gis.stackexchange.com/questions/183868: NumPy arrays, with 3 under cloud."""
    ndvi = xr.DataArray(truth().values[:, 3].astype("int16"))
    reliability = np.where(clouds(), 3, 1)
    dims = cures(complaint(ndvi, reliability))[0]
    assert "layer.isin" in complaint(ndvi, reliability, **dims)
    filled = linear(ndvi, np.isin(reliability, [3]), **dims)
    np.testing.assert_allclose(filled, linear(clean().drop_vars("time"))[:, 3], atol=0.51)


def test_presence_and_absence_with_nan_under_cloud():
    """A classification of 0 and 1, in float32."""
    present = (truth()[:, 3] > truth()[:, 3].median()).astype("float32").where(~clouds())
    cure = cures(complaint(present))[0]
    assert set(np.unique(linear(present, **cure).round())) == {0, 1}


def test_brazil_data_cube():
    """github.com/e-sensing/sits/issues/378: CMASK is 127 where clear."""
    cube = with_layer("CMASK", 127, 255, "uint8")
    np.testing.assert_allclose(linear(cube, "CMASK").B04, clean_fill()[:, 2], atol=0.51)
    np.testing.assert_array_equal(hidden_by(with_layer("cmask", 0, 1), "cmask"), clouds())


def test_indices_on_elapsed_days():
    """github.com/tglauch/pyVPRM/pull/45: EVI and LSWI, with time in days since the first image."""
    days = (truth().time - truth().time[0]).dt.days.values.astype(float)
    cube = clean()[:, :2].assign_coords(band=["evi", "lswi"], time=days).to_dataset("band")
    np.testing.assert_allclose(linear(cube, max_gap=720).lswi, clean_fill()[:, 1])


def test_scenes_of_xlandsat():
    """github.com/compgeolab/xlandsat/pull/36: scenes on northing and easting, joined with no dates."""
    cube = clean().drop_vars(["time", "spatial_ref"]).rename(y="northing", x="easting").to_dataset("band")
    joined = xr.concat([cube.isel(time=date) for date in range(6)], "scene")
    filled = linear(joined, **cures(complaint(joined))[0])
    assert filled[BANDS].to_dataarray().notnull().all()


@pytest.mark.parametrize("decode", [False, True])
def test_sea_temperature_of_slstr(decode):
    """github.com/pytroll/satpy/issues/1159: (time, nj, ni), with packed probabilities and times."""
    dims, counts = ("time", "nj", "ni"), np.where(clouds(), -32768, truth()[:, 0].astype("int16"))
    packed = {"_FillValue": np.int16(-32768), "valid_min": np.int16(-200), "valid_max": np.int16(5000)}
    layers = {
        "sea_surface_temperature": (dims, counts, {**packed, "scale_factor": 0.01, "add_offset": 273.15}),
        "probability_cloud_single_in": (dims, counts // 100, {"scale_factor": 0.005, "add_offset": 0.5}),
        "sst_dtime": (dims, counts, packed),
    }
    cube = xr.Dataset(layers, {"time": truth().time.values})
    read = read_cube(xr.decode_cf(cube) if decode else cube)
    assert read.band_names == ("sea_surface_temperature",)
    assert (read.encodings[0].low, read.encodings[0].high) == pytest.approx(
        (271.15, 323.15) if decode else (-200, 5000)
    )


def test_chlorophyll_of_the_indian_ocean():
    """github.com/ocean-satellite-tools/mind-the-chl-gap-2024, book/notebooks/IO_Zarr.md: many variables."""
    chlorophyll = clean()[:, 0].drop_vars("band")
    layers = {
        "CHL_cmes-level3": chlorophyll,
        "CHL_cmes_flags-level3": 1 + chlorophyll.isnull(),
        "CHL_cmes_uncertainty-level3": chlorophyll / 10,
        "sst": chlorophyll.fillna(290),
        "topo": chlorophyll[1].drop_vars("time"),
    }
    cube = xr.Dataset(layers).rename(y="lat", x="lon").chunk(time=2)
    assert read_cube(cube).band_names == ("CHL_cmes-level3", "sst")
    filled = linear(cube, "CHL_cmes_flags-level3:good=1", bands="CHL_cmes-level3")
    np.testing.assert_allclose(filled["CHL_cmes-level3"], clean_fill()[:, 0])


def test_sea_temperature_with_ice():
    """github.com/essbee404/baltic-sst-gapfill, src/data.py: a level dim, and NaN for no ice."""
    layers = {"sst": truth()[:, 0].drop_vars("band") / 100, "ice": clouds().where(clouds()) * 0.9}
    cube = xr.Dataset(layers).rename(y="latitude", x="longitude").expand_dims(zlev=[0.0], axis=1)
    with pytest.warns(UserWarning, match="no values"), pytest.warns(UserWarning, match="with fillna"):
        linear(cube, "ice:above=0.15")
    filled = linear(cube.assign(ice=cube.ice.fillna(0)), "ice:above=0.15")
    np.testing.assert_allclose(filled.sst[:, 0], clean_fill()[:, 0] / 100, rtol=1e-5)


def test_minicubes_of_earthnet():
    """github.com/vitusbenson/greenearthnet, model_pixelwise/climatology.py: daily steps, mostly NaN.

    The legend is of the form that github.com/earthnet2021/earthnet-minicuber writes.
    """
    legend = "\n 0 - free sky\n 1 - cloud\n 2 - cloud shadows\n 3 - snow\n 4 - masked other reasons\n"
    cube = with_layer("dlmask", 0, 2, classes=legend).astype("float32").isel(time=[2, 3, 4])
    cube = cube.rename({name: f"s2_{name}" for name in cube}).resample(time="5D").first()
    assert read_cube(cube).band_names == tuple(f"s2_{band}" for band in BANDS)
    filled = linear(cube, "s2_dlmask").s2_B04
    xr.testing.assert_equal(filled, linear(cube.s2_B04.where(cube.s2_dlmask < 1)))


@pytest.mark.parametrize("chunks", [None, {"time": 1, "x": 30}])
def test_lake_temperature_with_the_mask_of_dincae(chunks):
    """github.com/surftemp/lake_cci_gapfilling, src/dincae_arm/dincae_adapter_in.py: 1 is the lake."""
    lake = xr.DataArray(np.broadcast_to(np.arange(48) > 9, (40, 48)).astype("int8"), dims=("y", "x"))
    cube = clean()[:, 0].where(lake).to_dataset(name="lake_surface_water_temperature")
    cube = cube.assign(mask=lake.assign_attrs(long_name="mask (sea=1, land=0)")).chunk(chunks or {})
    cube = cube if chunks else cube.compute()
    filled = linear(cube, **cures(complaint(cube, "mask"))[0]).lake_surface_water_temperature
    np.testing.assert_allclose(filled, clean_fill()[:, 0].where(lake))


def test_two_landsat_scenes_of_collection_1():
    """github.com/earthlab/earthlab.github.io, "How to Replace Raster Cell Values": every band is number 1."""
    scenes = truth()[1:3].assign_coords(band=[1] * 4).drop_vars("time").astype("float32")
    cube = scenes.assign_coords(pixel_qa=(clouds().dims, np.where(clouds()[1:3], 480, 322)))
    filled = linear(cube, "pixel_qa")
    np.testing.assert_array_equal(filled[1], np.where(clouds()[2], scenes[0], scenes[1]))
