"""Dates and bands from names."""

from datetime import datetime
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xr_nllrtc._sources.names.filenames import common_folder, date_names, name_bands, no_date_error
from xr_nllrtc._sources.names.pattern import Pattern
from xr_nllrtc._sources.names.sensors import SENTINEL_2, find_layer

DATES = pd.DatetimeIndex(["2019-12-28", "2020-01-01", "2020-02-05", "2020-11-17"])


def read(names, pattern=None):
    paths = [Path("/data") / name for name in names]
    dated = date_names(paths, pattern and Pattern(pattern), common_folder(paths))
    if undated := [name.path for name in dated if name.time is None]:
        raise no_date_error(undated, len(paths))
    return name_bands(dated)


@pytest.mark.parametrize(
    ("name", "time", "band"),
    [
        ("T35TLK_20170830T092029_B8A_20m.jp2", "2017-08-30T09:20:29", "B8A"),
        (
            "S2B_MSIL2A_20170830T092029_N0500_R093_T35TLK_20230915T101112_SCL.tif",
            "2017-08-30T09:20:29",
            "SCL",
        ),
        ("S2A_35TLK_20170830_0_L2A/nir08.tif", "2017-08-30", "nir08"),
        ("tiles/2017/8/30/0/B04.tif", "2017-08-30", "B04"),
        ("LC08_L2SP_196030_20170830_20200903_02_T1_SR_B4.TIF", "2017-08-30", "SR_B4"),
        ("LC08_L2SP_196030_20170830_20200903_02_T1_QA_PIXEL.TIF", "2017-08-30", "QA_PIXEL"),
        ("LC08_20170830_190026_B4.tif", "2017-08-30", "B4"),
        ("LC081960302017083001T1-SC20200101120000/sr_band4.tif", "2017-08-30", "band4"),
        ("LE71960302017242EDC00_B3.TIF", "2017-08-30", "B3"),
        ("HLS.S30.T15SWD.2017242T170849.v2.0.Fmask.tif", "2017-08-30T17:08:49", "Fmask"),
        ("HLSS30.020_B04_doy2017242000000_aid0001.tif", "2017-08-30", "B04"),
        ("MOD09GA.061_sur_refl_b01_1_doy2017242_aid0001.tif", "2017-08-30", "b01"),
        ("MOD13Q1.A2017242.h18v04.061.2021275050522.tif", "2017-08-30", None),
        ("MOD13Q1.A2017242_clipped_20240301.tif", "2017-08-30", None),
        ("A20172422017249.L3m_8D_CHL.tif", "2017-08-30", None),
        ("2017-08-30-00_00_2017-08-30-23_59_Sentinel-2_L2A_B04_(Raw).tiff", "2017-08-30", "B04"),
        ("openEO_2017-08-30Z.tif", "2017-08-30", None),
        ("france_LE07_196030_20170830.tif", "2017-08-30", None),
        ("20170830_092029_12_2212_3B_AnalyticMS_SR.tif", "2017-08-30T09:20:29", None),
        ("2012345_3361214_2017-08-30_0f22_BGRN_SR.tif", "2017-08-30", None),
        ("SENTINEL2A_20170830-092029-123_L2A_T35TLK_C_V2-2_FRE_B4.tif", "2017-08-30T09:20:29", "B4"),
        ("c_gls_NDVI300_201708300000_GLOBE_PROBAV_V1.0.1.tif", "2017-08-30", None),
        ("2016-2021_001-365_HL_TSA_SEN2L_BLU_TSI_20170830.tif", "2017-08-30", None),
        ("S2_2017-08-30T09:20:29.024Z_red_edge_1.tif", "2017-08-30T09:20:29", "red_edge_1"),
        ("forêt 2017_08 ndvi.tif", "2017-08-01", "ndvi"),
    ],
)
def test_providers_names(name, time, band):
    found = read([name, "20200101_B12.tif"])[0]
    assert (found.time, found.band) == (datetime.fromisoformat(time), band)


@pytest.mark.parametrize(
    "spelling",
    [
        "composite_{d:%Y-%m-%d}_{end:%Y-%m-%d}_B04",
        "composite_{d:%Y-%m-%d}-{end:%Y-%m-%d}",
        "{d:%Y_%m_%d}_{end:%Y_%m_%d}",
        "{d:%Y%m%d}_{end:%Y%m%d}",
        "{d:%Y%m%d}{end:%Y%m%d}",
        "{d:%Y%m%d} to {end:%Y%m%d}",
        "{d:%Y%m%d}_{end:%y%m%d}",
        "{d:%Y%m%d}_{end:%m%d}",
        "ndvi_{d:%Y_%m%d}",
        "{d:%Y%j}_{end:%Y%j}",
        "{d:%Y_%j}_{end:%Y_%j}",
        "{d:%Y-%m-%d}_{end:%m-%d}",
        "{d:%d-%m-%Y}_{end:%d-%m-%Y}",
        "ndvi_{d:%d.%m.%Y}",
        "ndvi_{d:%m-%d-%Y}_250",
        "ndvi_{d.month}_{d.day}_{d.year}",
        "ndvi_{d:%d%m%Y}",
        "ndvi_{d:%d%b%Y}",
        "ndvi {d:%B} {d.day}, {d.year}",
        "ndvi_{d:%Y-%b-%d}",
        "ndvi_{d.year}_{d.day_of_year}",
        "ndvi_{d.year}_DOY{d.day_of_year}",
        "ndvi_{d:%Y_%j}_250m",
        "y{d:%Ym%md%d}",
        "X{d:%Y.%m.%d}",
        "{d:%Y%m%d}_1000m",
        "{d:%Y%m%d}_2020_run",
        "{d:%Y/%m/%d}/B04",
        "{d:%Y/%j}",
        "{d:year=%Y/month=%m/day=%d}/image",
        "export_2024-03-01_S2_{d:%Y%m%d}",
        "export_20240301_{d:%Y_%j}",
        "{d:%Y%m%d}/export_2024-03-01",
        "site_2020_2021/{d:%Y%m%d}/mosaic_2020",
    ],
)
def test_spellings_of_a_day(spelling):
    names = [spelling.format(d=date, end=date + pd.Timedelta(days=15)) + ".tif" for date in DATES]
    assert [name.time for name in read(names)] == list(DATES)


@pytest.mark.parametrize(
    ("spelling", "step"),
    [
        ("ndvi_{d:%Y%m}", "MS"),
        ("ndvi_{d:%Y-%m}_250m", "MS"),
        ("ndvi_{d.year}_{d.month}", "MS"),
        ("ndvi_{d:%m_%Y}", "MS"),
        ("{d:%b_%Y}_ndvi", "MS"),
        ("{d:%Y/%B}", "MS"),
        ("lst_{d:%Ym%m}", "MS"),
        ("lst_{d.year}_Q{d.quarter}", "QS"),
        ("lst_{d:%GW%V}", "W-MON"),
        ("median_{d:%Y}_B4", "YS"),
        ("goes_{d:%Y%m%d_%H%M}", "30min"),
        ("goes_{d:%Y%m%d%H}", "h"),
        ("OR_ABI-L2-LSTC-M6_G16_s{d:%Y%j%H%M}171_e{d:%Y%j%H%M}544", "1000h"),
        ("goes_{d:%Y-%m-%d_%H-%M-%S}", "90s"),
        ("goes_{d:%Y-%m-%dT%H%M}", "h"),
    ],
)
def test_spellings_of_other_steps(spelling, step):
    dates = pd.date_range("2010-10-01", periods=6, freq=step)
    names = read([spelling.format(d=date) + ".tif" for date in dates])
    assert [name.time for name in names] == list(dates)
    assert len({name.band for name in names}) == 1


def test_dekads_are_dates_and_not_bands():
    names = read([f"fapar_2020_{month:02}_d{dekad}.tif" for month in (1, 2) for dekad in (1, 2, 3)])
    assert [f"{name.time:%m-%d}" for name in names] == ["01-01", "01-11", "01-21", "02-01", "02-11", "02-21"]


def test_a_folder_of_one_year_keeps_that_year():
    assert [name.time.day for name in read(["2020/01/15/B04.tif", "2020/01/20/B04.tif"])] == [15, 20]


@pytest.mark.parametrize(
    "names",
    [
        ["dem.tif"],
        ["01-02-2024_B04.tif", "03-02-2024_B04.tif"],
        ["01022024.tif"],
        ["2024-13-45.tif"],
        ["2023-02-30.tif"],
        ["s_200115.tif", "s_210216.tif"],
        ["ndvi_2020_23.tif", "ndvi_2020_01.tif"],
        ["ndvi_2020_p01.tif", "ndvi_2020_p02.tif", "ndvi_2021_p01.tif"],
    ],
)
def test_names_with_no_plain_date_are_refused(names):
    with pytest.raises(ValueError, match=f"{names[0]} has no date.*pattern="):
        read(names)


@given(
    st.lists(st.dates(datetime(1985, 1, 1).date(), datetime(2040, 1, 1).date()), min_size=2, unique=True),
    st.sampled_from(["%Y%m%d", "%Y-%m-%d", "%Y%j", "%Y_%j", "%d-%m-%Y", "%m%d%Y", "%d%b%Y", "%y%m%d"]),
    st.sampled_from(["", "T35TLK_", "site 7-", "LC08_196030_"]),
)
def test_a_date_is_read_rightly_or_refused(dates, spelling, prefix):
    names = [f"{prefix}{date:{spelling}}_B04.tif" for date in dates]
    try:
        found = read(names)
    except ValueError:
        assert spelling[:2] != "%Y"
        found = read(names, f"{prefix}{{date:{spelling}}}_{{band}}.tif")
    assert [name.time.date() for name in found] == dates


@pytest.mark.parametrize(
    ("spelling", "kinds", "bands"),
    [
        (
            "S2A_{day}-101500-123_L2A_T33UXP/{kind}",
            "FRE_B4 SRE_B4 MASKS/CLM_R1 MASKS/CLM_R2",
            "FRE_B4 SRE_B4 CLM_R1 CLM_R2",
        ),
        ("LE07_L1TP_008064_{day}_20200903_02_T1_{kind}", "B5 B6_VCID_1 B6_VCID_2", "B5 B6_VCID_1 B6_VCID_2"),
        ("{day}/{kind}", "LE07_B3 LE07_B4 gap_mask/LE07_GM_B4", "B3 B4 gap_mask_GM_B4"),
        ("{day}_{kind}", "toa_band4 sr_band4", "toa_band4 sr_band4"),
        ("{day}_{kind}", "NDVI NDVI_QA", "NDVI NDVI_QA"),
        ("{day}_{kind}", "EVI NDVI_QA", "EVI NDVI_QA"),
        ("{day}_{kind}", "B04 B08 B04_mask", "B04 B08 mask"),
        ("{day}_{kind}", "red red_edge_1 red_edge_2", "red red_edge_1 red_edge_2"),
        ("{kind}_{day}", "raw/B04 smoothed/B04", "raw_B04 smoothed_B04"),
        ("red_river_{day}_{kind}", "B04 CLD", "B04 CLD"),
        ("red_river_{kind}_{day}", "450nm 560nm", "450nm 560nm"),
        (
            "MOD11A2.061_{kind}_doy{day}",
            "LST_Day_1km LST_Night_1km QC_Day",
            "LST_Day_1km LST_Night_1km QC_Day",
        ),
        (
            "MOD13Q1.061__250m_16_days_{kind}_{day}",
            "NDVI VI_Quality pixel_reliability",
            "NDVI VI_Quality pixel_reliability",
        ),
        ("{day}_LEVEL2_SEN2A_{kind}", "BOA QAI", "BOA QAI"),
        ("{day}_{kind}", "T33UXP_B04 T33UWP_B04", "B04 B04"),
        ("{kind}.A{day}.h18v04_ndvi", "MOD13Q1 MYD13Q1", "ndvi ndvi"),
        ("LC08_L2SP_{kind}_{day}_02_T1_SR_B4", "196030 196031", "SR_B4 SR_B4"),
    ],
)
def test_products_are_bands_and_tiles_are_not(spelling, kinds, bands):
    names = [
        spelling.format(day=f"{date:%Y%m%d}", kind=kind) + ".tif" for date in DATES for kind in kinds.split()
    ]
    assert [name.band for name in read(names)] == bands.split() * len(DATES)


def test_one_band_in_several_spellings():
    names = read(["20200101_B04.tif", "20200102_b4.tif", "20200103_Band_4.tif"])
    assert {name.band for name in names} == {"B04"}


@pytest.mark.parametrize(
    ("first", "second", "bands"),
    [
        ("HLS.L30.T15SWD.{}.v2.0.B05", "HLS.S30.T15SWD.{}.v2.0.B05", "B8A B05"),
        ("HLSL30.020_B06_doy{}_aid0001", "HLSS30.020_B11_doy{}_aid0001", "B11 B11"),
        ("{}_L30_B10", "{}_S30_B10", "TIRS1 B10"),
        ("LE07_L2SP_196030_{}_02_T1_SR_B3", "LC08_L2SP_196030_{}_02_T1_SR_B3", "SR_B4 SR_B3"),
        ("LT05_L2SP_196030_{}_02_T1/ST_B6", "LC09_L2SP_196030_{}_02_T1/ST_B10", "ST_B10 ST_B10"),
        ("landsat5/{}_band4", "landsat8/{}_band5", "band5 band5"),
        ("clip_L7_{}_B4", "clip_L8_{}_B4", "B5 B4"),
        ("LC08_{}_SR_B5", "T35TLK_{}T092029_B8A", "B8A B8A"),
        ("MOD09GA_{}_sur_refl_b01", "S2A_{}_B04", "B04 B04"),
        ("LE07_{}_SR_B3", "LT05_{}_SR_B3", "SR_B3 SR_B3"),
    ],
)
def test_sensors_are_matched_by_wavelength(first, second, bands):
    names = read([first.format("2020153") + ".tif", second.format("20200609") + ".tif"])
    assert [name.band for name in names] == bands.split()


@pytest.mark.parametrize(
    ("pattern", "name", "time", "band"),
    [
        ("*_{date:%Y%j}_{band}.tif", "a_b_2020032_red_edge.tif", "2020-02-01", "red_edge"),
        ("*_{band}_{date:%d%m%y}", "my_site_vh_010220.tif", "2020-02-01", "vh"),
        ("*{date:%d-%m-%Y}*", "s_01-02-2020_to_09-02-2020_B04.tif", "2020-02-01", "B04"),
        ("{date:%Y}/{band}_{date:%j}.tif", "2020/lai_32.tif", "2020-02-01", "lai"),
        ("{band}/*{date:%Y_%V}.tif", "lai/w2020_05.tif", "2020-01-27", "lai"),
        ("{date:%d-%m-%Y}_*", "01-02-2020_ndvi.tif", "2020-02-01", "ndvi"),
        ("image{date:%j}.tif", "image7.tif", "2000-01-07", None),
        ("*_{band}.tif", "20200201_x.tif", "2020-02-01", "x"),
        ("*_{date:%Y%m%d}.tif", "20240101_20200201.tif", "2020-02-01", None),
    ],
)
def test_a_pattern_overrules_the_guess(pattern, name, time, band):
    (found,) = read([name], pattern)
    assert (found.time, found.band) == (datetime.fromisoformat(time), band)


@pytest.mark.parametrize("pattern", ["{day}.tif", "{date}.tif", "{date:%Q}.tif", "{band.tif"])
def test_a_wrong_pattern_shows_a_right_one(pattern):
    with pytest.raises(ValueError, match=r"not understood.*\{date:%Y%j\}"):
        Pattern(pattern)


@pytest.mark.parametrize(
    ("asked", "found"),
    [
        ("b4", "B04"),
        ("red", "B04"),
        ("B04_10m", "B04"),
        ("nir", "B08"),
        ("B05", None),
        ("B04_mask", None),
        ("red_edge", None),
    ],
)
def test_a_flag_may_spell_a_band_in_its_own_way(asked, found):
    assert find_layer(asked, ["B04", "B08", "B8A", "SCL"], SENTINEL_2) == found
