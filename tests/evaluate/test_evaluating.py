"""`validate` and `plot`."""

import dask.array as da
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from tests.forms import BANDS, clean, clean_fill, clouds, nothing_computes, truth
from xr_nllrtc._cube import read_cube
from xr_nllrtc._evaluate.view import pick_colours

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def noise(dates=12, deviation=1.0):
    """Independent values, for which the error of interpolation is known."""
    values = np.random.default_rng(0).normal(size=(dates, 2, 64, 64)) * [[[deviation]], [[10 * deviation]]]
    values[3, :, :40, :40] = np.nan
    return xr.DataArray(values, dims=("time", "band", "y", "x"))


def vast(reads, cloud):
    """A lazy scene of 20,480 × 20,480 px that notes each chunk that is read."""

    def read(block_id):
        reads.append(block_id)
        chunk = np.arange(4, dtype="float32")[:, None, None] + np.sin(np.arange(512, dtype="float32") / 9)
        chunk = np.broadcast_to(chunk, (4, 512, 512)).copy()
        chunk[1][cloud] = np.nan
        return chunk

    data = da.map_blocks(read, chunks=((4,), (512,) * 40, (512,) * 40), meta=np.empty((0, 0, 0), "float32"))
    return xr.DataArray(data, dims=("time", "y", "x"))


STRIPES = np.arange(512) % 32 < 3


def test_validate_finds_the_known_error_of_interpolating_noise():
    scores = noise().nllrtc.validate(method="linear").sel(fill_method="linear")
    between_two = scores.rmse.isel(time=slice(5, -1)).mean("time")
    np.testing.assert_allclose(between_two, np.sqrt(1.5) * np.array([1, 10]), rtol=0.05)
    np.testing.assert_allclose(scores.rmse[0], np.sqrt(2) * np.array([1, 10]), rtol=0.08)
    assert 0.9 < scores.coverage_overall < 0.99
    assert scores.rmse_by_decile[-1] > 5 * scores.rmse_by_decile[0]
    pooled = (scores.rmse**2).weighted(scores.hidden).mean()
    assert scores.rmse_overall == pytest.approx(np.sqrt(pooled))


def test_validate_scores_the_default_beside_interpolation(sample):
    cube = sample.isel(time=slice(5, 14))
    scores = cube.nllrtc.validate(mask="SCL")
    assert scores.rmse.dims == ("fill_method", "time", "band")
    assert (list(scores.fill_method.values), list(scores.band.values)) == (["fast", "linear"], BANDS)
    np.testing.assert_array_equal(scores.time, cube.time)
    assert (scores.hidden > 0).all()
    assert 0 < scores.rmse_overall.sel(fill_method="fast") < scores.rmse_overall.sel(fill_method="linear")
    np.testing.assert_allclose(scores.share_by_source.sum("source"), 1)


def test_validate_reports_what_replace_would_fill(sample):
    cube = sample.isel(time=slice(14))
    scores = cube.nllrtc.validate(mask="SCL")
    kept, replaced = (
        cube.nllrtc.fill_with_quality("SCL", missed_clouds=choice).fill_source == 0
        for choice in ("keep", "replace")
    )
    doubted, image = kept & ~replaced, ("band", "y", "x")
    np.testing.assert_allclose(scores.doubted, doubted.sum(image) / kept.sum(image), atol=1e-6)
    assert scores.doubted_overall == pytest.approx(doubted.sum() / kept.sum())
    assert scores.doubted.sel(time="2017-06-21") > 0.02
    assert cube.nllrtc.validate(mask="SCL", missed_clouds="trust").doubted_overall == 0


@pytest.mark.parametrize("call", ["validate", "plot"])
def test_other_dates_are_refused(call):
    with pytest.raises(ValueError, match="leave out times="):
        getattr(clean().nllrtc, call)(times="10D")


@pytest.mark.parametrize("seconds", [0, 14, 1200])
def test_validate_hides_the_copies_of_a_scene_together(sample, seconds):
    cube = sample[["B08", "SCL"]]
    twin = cube.assign_coords(time=cube.time + np.timedelta64(seconds, "s"))
    alone, doubled = (
        scenes.nllrtc.validate("SCL", method="linear").rmse_by_band.mean()
        for scenes in (cube, xr.concat([cube, twin], "time"))
    )
    assert 0.7 < doubled / alone < 1.4


def test_validate_never_scores_a_masked_value():
    cloudy = truth().where(~clouds(), 60000)
    masked = cloudy.nllrtc.validate(clouds(), method="linear")
    xr.testing.assert_allclose(masked, clean().nllrtc.validate(method="linear"), atol=0.5)


def test_validate_depends_on_the_seed_and_not_on_the_form():
    scores = clean().nllrtc.validate(method="linear")
    other = clean().to_dataset("band").transpose("x", "time", "y").chunk(x=20)
    xr.testing.assert_identical(other.nllrtc.validate(method="linear"), scores)
    assert not clean().nllrtc.validate(method="linear", seed=1).hidden.equals(scores.hidden)


def test_validate_takes_two_dates_and_a_band_that_is_never_seen():
    cube = clean()[1:3].where(clean().band != "B02")
    hidden = cube.nllrtc.validate(method="linear").hidden.sum("time")
    assert (hidden > 0).values.tolist() == [False, True, True, True]


def test_validate_says_when_there_is_no_shape_to_borrow():
    with pytest.raises(ValueError, match=r"nothing to score.*mask="):
        truth().astype(float).nllrtc.validate()


def test_validate_samples_windows_of_a_large_cube():
    reads = []
    scores = vast(reads, STRIPES).nllrtc.validate(windows=2)
    assert scores.windows == 2
    assert scores.hidden.sum() > 10_000
    assert len(reads) <= 2 * 4


def test_validate_reaches_the_coarse_level_under_deep_cloud():
    reads = []
    scores = vast(reads, np.arange(512) < 448).nllrtc.validate(windows=1)
    assert scores.share_by_source.sel(fill_method="fast", source="coarse_level") > 0
    assert len(set(reads)) <= 25


def images(figure):
    return {
        panel.get_title(): np.asarray(panel.images[0].get_array()) for panel in figure.axes if panel.images
    }


def test_plot_shows_the_date_nearest_to_half_filled():
    figure = clean().nllrtc.plot(method="linear")
    shown = images(figure)
    assert "2017-07-06  (B04, B03, B02)" in figure.get_suptitle()
    cloud = clouds().values[2]
    np.testing.assert_array_equal((shown["before"] != shown["after"]).any(-1), cloud)
    np.testing.assert_array_equal(shown["source"], cloud * 3)
    np.testing.assert_array_equal(shown["uncertainty"] > 0, cloud)


def test_plot_of_a_part_shows_what_a_fill_of_the_whole_gives(sample):
    cube = sample.isel(time=slice(10, 14))
    part = {"time": "2017-08-29", "x": slice(*cube.x.values[[70, 90]]), "y": slice(*cube.y.values[[80, 30]])}
    finished = cube.nllrtc.fill_with_quality("SCL")
    expected, shown = images(finished.nllrtc.plot(**part)), images(cube.nllrtc.plot("SCL", **part))
    np.testing.assert_array_equal(shown["source"], finished.fill_source[2, :, 30:81, 70:91].max("band"))
    for name in ("after", "source", "uncertainty"):
        np.testing.assert_allclose(shown[name], expected[name], rtol=1e-5)


def test_plot_marks_a_cloud_that_the_mask_missed(sample):
    cube, options = sample.isel(time=slice(14)), {"mask": "SCL", "time": "2017-06-21"}
    source = cube.nllrtc.plot(**options).axes[2]
    marks = ~np.ma.getmaskarray(source.images[1].get_array())
    assert marks[50:60, 50:56].all()
    assert marks.mean() < 0.5
    assert len(cube.nllrtc.plot(**options, missed_clouds="trust").axes[2].images) == 1

    series = cube.nllrtc.plot("SCL", y=cube.y[55].item(), x=cube.x[53].item())
    assert any("suspect" in text.get_text() for text in series.legends[0].texts)


def test_plot_draws_one_pixels_series():
    shuffled = clean()[[4, 0, 3, 5, 2, 1]]
    figure = shuffled.nllrtc.plot(method="linear", y=clean().y[22].item() + 3, x=clean().x[32])
    assert [panel.get_ylabel() for panel in figure.axes] == BANDS
    np.testing.assert_array_equal(figure.axes[3].lines[0].get_ydata(), clean_fill()[:, 3, 22, 32])


@pytest.mark.parametrize(
    "form",
    [
        lambda: clean().convert_calendar("noleap"),
        lambda: xr.DataArray(clean().values[:, 0], dims=("time", "y", "x")),
        lambda: clean().sortby("y").transpose().nllrtc.fill_with_quality(method="linear"),
    ],
)
def test_plot_takes_other_forms(form):
    cube = form()
    assert images(cube.nllrtc.plot(time=2))["source"].astype(bool).sum() == clouds()[2].sum()
    assert cube.nllrtc.plot(y=cube.y[5], x=cube.x[5]).axes[0].lines[0].get_ydata().size == 6


def test_plot_puts_north_up():
    for cube in (clean(), clean().sortby("y")):
        bottom, top = cube.nllrtc.plot(method="linear").axes[0].get_ylim()
        assert bottom < top


def test_plot_of_a_lazy_cube_reads_only_around_what_it_shows():
    reads = []
    vast(reads, STRIPES).nllrtc.plot(method="linear", y=700, x=700)
    assert reads == [(0, 1, 1)]
    vast(reads, STRIPES).nllrtc.plot(time=1, y=slice(9000, 9050), x=slice(9000, 9050))
    assert len(set(reads)) <= 26


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("nir Blue Red Green", [2, 3, 1]),
        ("S2-L2A-B04 S2-L2A-B03 S2-L2A-B02", [0, 1, 2]),
        ("SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B7", [2, 1, 0]),
        ("SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B6 SR_B7", [3, 2, 1]),
        ("ndvi evi", [0]),
    ],
)
def test_true_colour_is_found_from_the_bands_names(names, expected):
    cube = clean()[:, [0] * len(names.split())].assign_coords(band=names.split())
    assert pick_colours(read_cube(cube), None) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "2001-01-01"}, "not in the cube"),
        ({"time": 6}, "6 dates"),
        ({"x": 3, "y": 3}, "outside the cube"),
        ({"x": 5272500}, "both x= and y="),
        ({"rgb": ["B04", "B03", "B99"]}, "Choose from"),
    ],
)
def test_plot_refuses_what_it_cannot_show_before_filling(options, message):
    with nothing_computes(), pytest.raises(ValueError, match=message):
        clean().chunk().nllrtc.plot(**options)
