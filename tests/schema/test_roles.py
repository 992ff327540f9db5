"""Measurements are filled. Flags, classes, probabilities and dates pass through."""

import numpy as np
import pytest

from tests.forms import clean, clouds, linear
from xr_nllrtc._cube import read_cube


def is_filled(name, **attrs):
    cube = clean()[:, :1].to_dataset("band")
    cube[name] = cube.B02.copy().assign_attrs(attrs)
    return name in read_cube(cube).band_names


@pytest.mark.parametrize(
    "name",
    [
        "probability",
        "cloud_prob_20m",
        "s2cloudless",
        "cs_cdf",
        "CLP",
        "_250m_16_days_composite_day_of_the_year",
        "DayOfYear",
        "sur_refl_day_of_year",
        "sst_dtime",
        "Day_view_time",
        "Night_view_angl",
        "acquisition_date",
        "NOBS",
        "num_observations_1km",
        "Clear_day_cov",
        "CHL_uncertainty",
        "analysis_error",
        "sses_bias",
        "LaiStdDev_500m",
        "QAI",
        "VZN",
        "HOT",
        "CLM_R1",
        "EDG_R1",
        "SAT_R2",
        "MG2_R1",
        "udm2_confidence",
        "haze_light",
        "SurfReflect_QF3_1",
        "gflags",
        "CMASK",
        "CLEAROB",
        "PROVENANCE",
        "QFLAG",
        "ST_CDIST",
        "ST_ATRAN",
        "cloudprob",
        "cloud_distance",
        "date_acquired",
        "days_since_obs",
        "TIME_GRID",
        "n_valid",
        "scene_id",
        "dnflag",
        "solz",
        "LST_err",
        "True_color",
        "RGB432B",
        "QFLAG2",
        "oa_combined_terrain_shadow",
    ],
)
def test_a_layer_that_describes_the_observation_passes_through(name):
    assert not is_filled(name)


@pytest.mark.parametrize(
    "name",
    [
        "LST_Day_1km",
        "lst_daytime",
        "NDSI_Snow_Cover",
        "Lai_500m",
        "coastal_aerosol",
        "FRE_B4",
        "sur_refl_b01",
        "chlor_a",
        "ndvi_8_day",
        "_250m_16_days_NDVI",
        "time_series",
        "sat_temperature",
        "water_vapour",
        "AOD_055",
        "counts",
        "sst_bias_corrected",
        "ndvi_masked",
        "hot_spot_power",
    ],
)
def test_a_measurement_is_filled(name):
    assert is_filled(name)


@pytest.mark.parametrize(
    "attrs",
    [
        {"flag_values": [1, 2, 3], "flag_meanings": "forest crop town"},
        {"flag_values": [10, 20, 210], "valid_range": [1, 220]},
        {"flag_masks": [1, 2]},
        {"classification:classes": [{"value": 1, "name": "forest"}]},
        {"units": "bit field"},
        {"units": "Julian day of the year"},
        {"units": "days since 1970-01-01"},
        {"standard_name": "sea_surface_temperature standard_error", "units": "K"},
        {"standard_name": "cloud_binary_mask"},
        {"coverage_content_type": "qualityInformation"},
        {"long_name": "Number of observations"},
        {"long_name": "Retrieval quality flag"},
        {"long_name": "Probability of cloud", "units": "%"},
        {"long_name": "time difference from reference time", "units": "second"},
        {"standard_name": "solar_zenith_angle"},
        {"description": "Cloud mask"},
        {"coverage_content_type": "auxiliaryInformation"},
    ],
    ids=str,
)
def test_attrs_show_what_an_unknown_layer_is(attrs):
    assert not is_filled("layer", **attrs)


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("NDVI", {"flag_values": [253, 254, 255], "valid_range": [0, 9000]}),
        ("ice", {"flag_values": [251, 252], "flag_meanings": "pole coast", "units": "%"}),
        ("snow_cover", {"flag_values": [205, 210], "flag_meanings": "cloud water"}),
        ("snow", {"units": "m"}),
        ("sea_state", {"standard_name": "sea_surface_wave_significant_height"}),
        ("sst", {"long_name": "SST after the cloud mask"}),
    ],
)
def test_attrs_show_a_measurement_whatever_its_name_or_codes(name, attrs):
    assert is_filled(name, **attrs)


def test_the_best_kind_of_layer_that_a_cube_has_is_filled():
    cube = clean()[:, :3].assign_coords(band=["VV", "angle", "probability"]).to_dataset("band")
    assert read_cube(cube).band_names == ("VV",)
    assert read_cube(cube[["probability"]]).band_names == ("probability",)


@pytest.mark.parametrize("name", ["state", "cloud_cover", "ndvi_qc", "probability", "doy"])
def test_bands_overrules_a_guess(name):
    cube = clean()[:, :2].assign_coords(band=["red", name]).to_dataset("band")
    assert linear(cube, bands=[name])[name].notnull().all()


def test_declared_classes_are_filled_only_with_a_warning():
    classes = (clouds() + 1.0).where(~clouds()).assign_attrs(flag_values=[1, 2])
    with pytest.warns(UserWarning, match="attrs list classes"):
        filled = linear(classes.to_dataset(name="cover"), bands=["cover"])
    np.testing.assert_array_equal(filled.cover, 1)


def test_ancillary_variables_pass_through_unless_each_lists_the_other():
    cube = clean().to_dataset("band")
    for name, listed in {"B02": "B03 B04", "B03": "B02"}.items():
        cube[name] = cube[name].assign_attrs(ancillary_variables=listed)
    assert read_cube(cube).band_names == ("B02", "B03", "B08")
