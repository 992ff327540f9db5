"""Folders of GeoTIFFs and other rasters."""

import pickle
import shutil
import tarfile

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from tests.files import (
    CLEAR,
    CLOUDS,
    CLOUDY,
    COUNTS,
    DATES,
    DAYS,
    GRID,
    SCL,
    assert_is_the_cube,
    fill,
    grid,
    read,
    write,
    write_bands,
    write_safe,
)
from tests.forms import BANDS, nothing_computes
from xr_nllrtc import open_cube
from xr_nllrtc._cube import read_cube
from xr_nllrtc._sources.opening import open_source
from xr_nllrtc._sources.options import ReadOptions

equal = np.testing.assert_array_equal


def doubled(images):
    return images.repeat(2, -1).repeat(2, -2)


@pytest.mark.parametrize(
    "pattern", ["{day}_{band}.tif", "S2A_{day}/{band}.TIFF", "{band}/site [1] {day}.tif"]
)
def test_one_file_for_each_date_and_band(tmp_path, pattern):
    write_bands(tmp_path, pattern)
    for litter in ("._20170606_B02.tif", "20170606_B02.tif.aux.xml", "notes.txt", "meta.json", "all.zip"):
        (tmp_path / litter).write_text("not an image")
    with nothing_computes():
        cube = pickle.loads(pickle.dumps(open_cube(str(tmp_path))))
    assert_is_the_cube(cube)
    assert (cube.rio.crs.to_epsg(), cube.rio.transform(), cube.x[0]) == (32635, GRID, 600005)


@pytest.mark.parametrize("descriptions", [BANDS, None])
def test_one_file_for_each_date_through_a_relative_glob(tmp_path, monkeypatch, descriptions):
    for day, image in zip(DAYS, COUNTS, strict=True):
        write(tmp_path / f"s2_{day}.tif", image, descriptions)
    write(tmp_path / "dem.tif", COUNTS[0, 0])
    monkeypatch.chdir(tmp_path)
    cube = open_cube("s2_*.tif")
    monkeypatch.chdir(tmp_path.parent)
    assert_is_the_cube(cube, descriptions or [f"band_{number}" for number in (1, 2, 3, 4)])


def test_described_bands_are_matched_by_name_and_wavelength(tmp_path):
    for day, image in zip(DAYS[:3], COUNTS, strict=False):
        write(tmp_path / f"LC08_{day}.tif", image, ["SR_B2", "SR_B3", "SR_B4", "SR_B5"])
    for day, image in zip(DAYS[3:], COUNTS[3:], strict=True):
        write(tmp_path / f"LE07_{day}.tif", image[::-1], ["SR_B4", "SR_B3", "SR_B2", "SR_B1"])
    assert_is_the_cube(read(tmp_path), ["SR_B2", "SR_B3", "SR_B4", "SR_B5"])


@pytest.mark.parametrize(
    ("names", "image", "warning"),
    [
        (("LE07_{}.tif", "LC08_{}.tif"), COUNTS[0], "matched by position"),
        (("LC08_{}_SR_B4.tif", "S2A_{}_B04.tif"), COUNTS[0, 0], "same units"),
    ],
)
def test_sensors_that_cannot_be_told_to_match_are_reported(tmp_path, names, image, warning):
    for name, day in zip(names, DAYS, strict=False):
        write(tmp_path / name.format(day), image)
    with pytest.warns(UserWarning, match=warning):
        read(tmp_path)


def test_files_with_another_scale_are_refused_even_when_harmonising(tmp_path):
    for day, scale in zip(DAYS, (1e-4, 2.75e-5), strict=False):
        write(tmp_path / f"{day}.tif", COUNTS[0, 0], scaling=(scale, 0))
    with pytest.raises(ValueError, match=f"2.75e-05.*{DAYS[1]}.tif.*cannot be mixed"):
        read(tmp_path, harmonise=True)


@pytest.mark.parametrize(("suffix", "driver"), [(".img", "HFA"), (".bsq", "ENVI")])
def test_other_formats(tmp_path, suffix, driver):
    write_bands(tmp_path, "{day}_{band}" + suffix, driver=driver)
    assert_is_the_cube(read(tmp_path))


@pytest.mark.parametrize("stray", ["dem.tif", f"{DAYS[0]}_B02 (1).tif", f"{DAYS[0]}_B02 - Copy.tif"])
def test_a_stray_file_is_left_out_by_name(tmp_path, stray):
    write_bands(tmp_path)
    write(tmp_path / stray, COUNTS[1, 1])
    with pytest.warns(UserWarning, match=r"\.tif: left out"):
        assert_is_the_cube(read(tmp_path))


def test_a_quality_file_with_an_unusual_name_passes_through(tmp_path):
    write_bands(tmp_path, "site_{day}_{band}.tif", ["B02", "B03", "CLD"])
    cube = read(tmp_path)
    assert (list(cube), read_cube(cube).band_names) == (["B02", "B03", "CLD"], ("B02", "B03"))


@pytest.mark.parametrize("site", ["plot7", "red_river"])
def test_bands_with_unusual_names_are_not_taken_for_more_dates(tmp_path, site):
    bands = ["450nm", "560nm", "650nm", "840nm"]
    write_bands(tmp_path / "[2017]", site + "_{band}_{day}.tif", bands)
    assert_is_the_cube(read(tmp_path / "[2017]" / "*.tif"), bands)


def test_earth_engines_names_mean_sentinel_2(tmp_path):
    for day, image in zip(DAYS, COUNTS, strict=True):
        write(tmp_path / f"{day}T092029_{day}T092511_T35TLK.tif", image, ["B2", "B3", "B4", "B8"])
    assert open_source(str(tmp_path), ReadOptions(bands=("red", "nir"))).aliases == {"red": "B4", "nir": "B8"}


def test_a_band_that_few_dates_have_is_no_extra_date(tmp_path):
    write_bands(tmp_path, bands=["450nm", "560nm"])
    write(tmp_path / f"{DAYS[1]}_thermal.tif", COUNTS[1, 3])
    with pytest.warns(UserWarning, match="no thermal file"):
        cube = read(tmp_path)
    equal(cube.time, DATES)


def test_scenes_of_one_day_with_their_own_ids_are_not_taken_for_bands(tmp_path):
    for number, (day, image) in enumerate(zip(DAYS[:3] * 2, COUNTS, strict=True)):
        write(tmp_path / f"{day}_strip{number}.tif", image, BANDS)
    equal(read(tmp_path).B03, COUNTS[[0, 3, 1, 4, 2, 5], 1])


def test_two_scenes_of_one_day_stay_apart(tmp_path):
    write_bands(tmp_path, "{day}_S30_{band}.tif", BANDS[:2])
    for band, image in zip(BANDS[:2], COUNTS[5], strict=False):
        write(tmp_path / f"{DAYS[0]}_L30_{band}.tif", image)
    equal(read(tmp_path).B03, COUNTS[[5, 0, 1, 2, 3, 4, 5], 1])


def test_a_mask_that_names_only_its_day_joins_the_scene(tmp_path):
    write_bands(tmp_path, "S2A_{day}T092029_{band}.tif", BANDS[:1])
    write_bands(tmp_path, "{date:%Y-%m-%d}_{band}.tif", ["SCL"], SCL[:, None])
    equal(read(tmp_path).SCL, SCL)


@given(
    st.lists(st.tuples(*[st.integers(0, 12)] * 4), min_size=2, max_size=4),
    st.integers(1, 3),
    st.integers(-3, 3).filter(bool),
)
def test_scenes_on_one_lattice_are_joined_whatever_their_extents(tmp_path_factory, margins, start, step):
    folder, expected = tmp_path_factory.mktemp("extents"), np.zeros_like(CLEAR[: len(margins), 0])
    for index, (top, bottom, left, right) in enumerate(margins):
        window = np.s_[index, top : 40 - bottom, left : 48 - right]
        expected[window] = CLEAR[:, 0][window]
        write(folder / f"{DAYS[index]}_B02.tif", expected[window], transform=grid(10, left, top))
    top, bottom, left, right = np.min(margins, axis=0)
    cube, expected = read(folder), expected[:, top : 40 - bottom, left : 48 - right]
    assert cube.rio.transform() == grid(10, left, top)
    equal(cube.B02, expected)
    equal(cube.B02[1, start::step, start:], expected[1, start::step, start:])


def test_a_drones_small_pixels_in_degrees_are_joined(tmp_path):
    for index in range(6):
        place = Affine(2.7e-7, 0, 172.123456, 0, -2.7e-7, -43.654321) @ Affine.translation(3 * index, index)
        write(
            tmp_path / f"{DAYS[index]}.tif", CLEAR[index, 0, index:, 3 * index :], crs=4326, transform=place
        )
    equal(read(tmp_path).band_1[:, 5:, 15:], CLEAR[:, 0, 5:, 15:])


def test_landsat_scenes_are_padded_with_their_own_fill(tmp_path):
    for index, day in enumerate(DAYS[:2]):
        scene, place = (
            f"LC08_L1TP_190026_{day}_20200904_02_T1",
            {"transform": grid(30, 6 * index), "nodata": None},
        )
        write(tmp_path / f"{scene}_B4.TIF", CLEAR[index, 2], **place)
        write(tmp_path / f"{scene}_QA_PIXEL.TIF", np.full((40, 48), 21824, "uint16"), **place)
        write(
            tmp_path / f"{scene}_B8.TIF",
            doubled(CLEAR[index, 2])[1:, 1:],
            transform=grid(15, 6 * index + 0.75, 0.75),
        )
    with pytest.warns(UserWarning, match="B8: left out.*--resolution 30"):
        cube = read(tmp_path)
    assert (cube.B4.shape, cube.B4.nodata, cube.B4[0, 0, -1], cube.QA_PIXEL[0, 0, -1]) == (
        (2, 40, 50),
        0,
        0,
        1,
    )


@pytest.mark.parametrize(
    "tiles", [("T35TLK", "T35TMK"), ("west", "east"), ("-0000000000-0000000000", "-0000000000-0000000020")]
)
def test_tiles_of_one_pass_make_one_date(tmp_path, tiles):
    for tile, columns in zip(tiles, (slice(0, 30), slice(20, 48)), strict=True):
        place = grid(10, columns.start)
        write_bands(tmp_path, "{day}_{band}_" + tile + ".tif", counts=COUNTS[..., columns], transform=place)
    assert_is_the_cube(read(tmp_path))


def test_overlapping_tiles_stay_apart_if_their_mask_cannot_be_merged(tmp_path):
    for tile, left in (("T35TLK", 0), ("T35TMK", 20)):
        place = {"transform": grid(10, left)}
        write_bands(tmp_path, "{day}_{band}_" + tile + ".tif", BANDS[:1], **place)
        write_bands(
            tmp_path,
            "{day}_{band}_" + tile + ".tif",
            ["ok"],
            CLOUDS[:, None].view("u1"),
            nodata=None,
            **place,
        )
    assert read(tmp_path, masks=("ok",)).sizes["time"] == 12


def test_integers_without_nodata_get_a_value_for_the_padding(tmp_path):
    write_bands(tmp_path, bands=BANDS[:1], counts=CLEAR, nodata=None)
    write(tmp_path / f"{DAYS[0]}_B02.tif", CLEAR[0, 0, :30], nodata=None)
    with pytest.warns(UserWarning, match="65535 marks.*--nodata 0"):
        cube = read(tmp_path)
    assert (cube.B02.nodata, cube.B02[0, -1, 0], read(tmp_path, nodata=0).B02[0, -1, 0]) == (65535, 65535, 0)


def test_padding_is_a_gap_when_the_declared_nodata_is_overruled(tmp_path):
    write_bands(tmp_path / "in", bands=BANDS[:1], counts=COUNTS)
    write(tmp_path / "in" / f"{DAYS[0]}_B02.tif", CLEAR[0, 0, :30])
    store = fill(tmp_path / "in", tmp_path / "out", "--nodata=65535", "--quality").store
    assert (store.fill_source[0, :, 30:] == 3).all()
    equal(store.B02[1:], COUNTS[1:, 0])


def test_an_alpha_band_marks_gaps_in_bytes(tmp_path):
    rgb = np.minimum(CLEAR[:, :3] // 2, 255).astype("uint8")
    for day, image, cloud in zip(DAYS, rgb, CLOUDS, strict=True):
        layers = np.concatenate([image, ~cloud[None] * np.uint8(255)])
        write(tmp_path / f"{day}.tif", layers, nodata=None, photometric="RGB", alpha="YES")
    with pytest.warns(UserWarning, match="declare no nodata"):
        cube = read(tmp_path)
    equal(cube.band_2, np.where(CLOUDS, cube.band_2.nodata, rgb[:, 1].astype("int16")))
    assert read_cube(cube).band_names == ("band_1", "band_2", "band_3")


def test_a_mask_band_marks_gaps(tmp_path):
    for day, image, cloud in zip(DAYS, CLEAR.astype("float32"), CLOUDS, strict=True):
        with rasterio.open(write(tmp_path / f"{day}.tif", image, BANDS, nodata=None), "r+") as file:
            file.write_mask(~cloud)
    assert_is_the_cube(read(tmp_path))


def test_files_may_differ_in_nodata_and_integer_type(tmp_path):
    write_bands(tmp_path)
    signed = np.where(CLOUDS[2], -9999, CLEAR[2, 0].astype("int16"))
    write(tmp_path / f"{DAYS[2]}_B02.tif", signed, nodata=-9999)
    assert_is_the_cube(read(tmp_path))


def test_a_missing_file_is_a_gap_and_is_reported(tmp_path):
    write_bands(tmp_path)
    (tmp_path / f"{DAYS[1]}_B03.tif").unlink()
    with pytest.warns(UserWarning, match="no B03 file for 2017-07-01"):
        assert (read(tmp_path).B03[1] == 0).all()


def test_tags_that_explain_the_values_are_kept(tmp_path):
    write_bands(tmp_path, bands=["Lai"], tags={"valid_range": "0, 100", "PRODUCTIONDATETIME": "2024"})
    assert read(tmp_path).band_1.attrs == {"valid_range": "0, 100", "nodata": 0}


@pytest.fixture(scope="module")
def products(tmp_path_factory):
    folder = tmp_path_factory.mktemp("safe")
    for index in range(3):
        write_safe(folder, index)
    return folder


def test_safe_folders_give_each_band_at_its_finest(products):
    cube = read(products)
    assert (list(cube), cube.B04.nodata, cube.rio.transform()) == (["B04", "B08", "B11", "SCL"], 0, GRID)
    equal(cube.B04, CLOUDY[:3, 2])
    equal(cube.B11, doubled(CLOUDY[:3, 3, ::2, ::2] // 2))
    equal(cube.SCL[:, 3::5, 7:], SCL[:3, 3::5, 7:])


def test_a_products_picture_is_kept_once_and_a_band_of_its_masks_can_be_named(tmp_path):
    for index in range(2):
        (granule,) = write_safe(tmp_path, index, pictures=True).glob("GRANULE/*")
        write(granule / "QI_DATA/MSK_CLASSI_B00.tif", np.stack([CLOUDS[index]] * 3).view("u1"), nodata=None)
    cube = read(tmp_path, masks=("MSK_CLASSI_B00_1",))
    assert [name for name in cube if "TCI" in name] == ["TCI_1", "TCI_2", "TCI_3"]
    equal(cube.MSK_CLASSI_B00_1, CLOUDS[:2])


def test_the_bands_asked_for_choose_the_grid(products):
    assert list(read(products, bands=("red", "nir"))) == ["B04", "B08", "SCL"]
    coarse = read(products, bands=("B11",), masks=("CLDPRB",))
    assert (list(coarse), coarse.rio.transform()) == (["B04", "B11", "SCL", "MSK_CLDPRB"], grid(20))
    equal(read(products, resolution=20).B04, CLOUDY[:3, 2, ::2, ::2])


@pytest.mark.parametrize("kind", ["zip", "tar"])
def test_products_are_read_inside_their_archives(products, tmp_path, kind):
    for product in products.iterdir():
        if kind == "zip":
            shutil.make_archive(tmp_path / product.name, "zip", products, product.name)
        else:
            with tarfile.open(tmp_path / f"{product.stem}.tar", "w") as archive:
                archive.add(product, ".")
    xr.testing.assert_identical(read(tmp_path), read(products))


def test_the_step_between_baselines_is_reported_or_taken_off(tmp_path):
    write_safe(tmp_path, 0)
    product = write_safe(tmp_path, 1, "N0509", step=1000).rename(tmp_path / "renamed")
    (product / "MTD_MSIL2A.xml").write_text("<a><PROCESSING_BASELINE>05.09</PROCESSING_BASELINE></a>")
    with pytest.warns(UserWarning, match="baseline 04.00.*--harmonise"):
        equal(read(tmp_path).B04[1], CLOUDY[1, 2] + 1000)
    with pytest.raises(ValueError, match="--harmonise"):
        read(tmp_path, interpolates=True)
    cube = read(tmp_path, harmonise=True)
    equal(cube.B04, CLOUDY[:2, 2])
    equal(cube.SCL, SCL[:2])


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("MOD13Q1.A{d:%Y%j}.250m_16_days_NDVI", "NDVI"),
        ("X{d:%Y.%m.%d}", "band_1"),
        ("{d:%d/%m/%Y}", "band_1"),
        ("{d:%Y%m%d}_SEN2A", "band_1"),
    ],
)
def test_dates_in_band_descriptions(tmp_path, spelling, name):
    path = write(
        tmp_path / "2017-2018_stack.tif", COUNTS[::-1, 3], [spelling.format(d=d) for d in DATES[::-1]]
    )
    cube = read(path)
    equal(cube.time, DATES)
    equal(cube[name], COUNTS[:, 3])


def test_a_stack_of_dates_and_bands_in_tiles_as_earth_engine_exports_it(tmp_path):
    names = [f"{day}T000000_{day}T093000_T35TLK_{band}" for day in DAYS for band in BANDS]
    for left in (0, 24):
        write(
            tmp_path / f"s2-0000000000-{left:010}.tif",
            COUNTS[..., left : left + 24],
            names,
            transform=grid(10, left),
        )
    assert_is_the_cube(read(tmp_path))


def test_one_stack_for_each_band_and_season(tmp_path):
    for band, name in enumerate(BANDS):
        for season, part in enumerate((slice(3), slice(3, 6))):
            write(tmp_path / f"season{season}_{name}.tif", COUNTS[part, band], DAYS[part])
    assert_is_the_cube(read(tmp_path))


def test_dates_in_tags(tmp_path):
    for number, (date, image) in enumerate(zip(DATES, COUNTS, strict=True)):
        write(tmp_path / f"scene{9 - number}.tif", image, BANDS, {"DATE_ACQUIRED": f"{date:%Y-%m-%d}"})
    assert_is_the_cube(read(tmp_path))


def test_a_stack_that_gdal_made_from_netcdf(tmp_path):
    path = write(tmp_path / "stack.tif", COUNTS[:, 0], tags={"time#units": "days since 2017-01-01"})
    with rasterio.open(path, "r+") as file:
        for index, date in enumerate(DATES, 1):
            file.update_tags(index, NETCDF_DIM_time=date.day_of_year - 1)
    equal(read(path).time, DATES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_dates_of_a_stack_from_a_text_file(tmp_path, encoding):
    path = write(tmp_path / "stack.tif", COUNTS)
    lines = [
        "Année;n°",
        *(f"{date:%Y-%m-%d};{number}" for number, date in enumerate(DATES)),
        "# 2024-01-01",
        "",
    ]
    lines[1] = f"#N/A;{lines[1]}"
    (tmp_path / "dates.csv").write_bytes("\r\n".join(lines).encode(encoding))
    assert_is_the_cube(
        read(path, band_dates=str(tmp_path / "dates.csv")), [f"band_{n}" for n in (1, 2, 3, 4)]
    )


def test_another_grid_on_request(tmp_path):
    write_bands(tmp_path, bands=BANDS[:1])
    whole = read(tmp_path).B02
    equal(read(tmp_path, bbox=(600100, 4999700, 600300, 4999950)).B02, whole[:, 5:30, 10:30])
    equal(read(tmp_path, resolution=5).B02, doubled(whole.values))
    moved = read(tmp_path, crs="3035").B02
    assert (moved.rio.crs.to_epsg(), moved.rio.resolution()) == (3035, (10, -10))
    assert (moved == whole.rio.reproject_match(moved)).mean() > 0.99
    equal(moved[:, 7:20, 9:30], moved.values[:, 7:20, 9:30])


def test_paths_that_hold_no_cube_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="No file matches"):
        read(tmp_path / "*.tif")
    with pytest.raises(ValueError, match="holds no Zarr store"):
        read(tmp_path)
    (tmp_path / "MOD13Q1.A2020001.hdf").touch()
    with pytest.raises(ValueError, match=r"HDF4.*gdal_translate"):
        read(tmp_path)
    write(tmp_path / "20200101.tif", COUNTS[0], BANDS)
    with pytest.raises(ValueError, match="two dates or more"):
        read(tmp_path)
    for name in ("20200102.tif", "broken.nc"):
        (tmp_path / name).write_text("<html>403</html>")
        with pytest.raises(OSError, match=f"{name} cannot be read"):
            read(tmp_path / f"*{name[-3:]}")
    with pytest.raises(ValueError, match="several inputs"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("folder", "bands", "passed"),
    [
        ("hls_missouri", 4, None),
        ("l7_provence", 6, "SR_CLOUD_QA"),
        ("s2_belgium", 9, "slope"),
        ("s2_romania", 4, "SCL"),
    ],
)
def test_real_folders_run_from_the_command_line(real_data, tmp_path, folder, bands, passed):
    source, out = real_data / "raw" / folder, tmp_path / "out.zarr"
    assert fill(source, out).status == 0
    given, store = open_cube(source), xr.open_zarr(out, decode_coords="all")
    cube = read_cube(given)
    assert len(cube.band_names) == bands
    assert (store.rio.crs, store.rio.transform()) == (cube.crs, cube.transform)
    for name in cube.band_names:
        seen = store[name].notnull() & (store[name] != 65535)
        assert seen.all(cube.dims.time).mean() > 0.98
    if passed:
        equal(store[passed], given[passed])
