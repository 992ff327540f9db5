import dask
import numpy as np
import pytest
import xarray as xr

from xr_nllrtc._clouds import mapping
from xr_nllrtc._clouds.mapping import keep_clouds
from xr_nllrtc._clouds.threshold import BRIGHT, CLEAR, NO_DATA


@pytest.fixture
def ground(clear_dates):
    return clear_dates.isel(time=slice(6)).astype("f4")


@pytest.fixture
def disc():
    y, x = np.ogrid[:100, :100]
    return np.hypot(y - 40, x - 55) < 20


@pytest.fixture
def cloudy(ground, disc):
    cube = ground.copy()
    cube.values[2][:, disc] = np.random.default_rng(0).uniform(3000, 6000, disc.sum())
    return cube


def test_finds_a_cloud_but_not_a_white_roof(cloudy, disc):
    cloudy[:, :, 80:82, 10:12] = 5000
    mask = cloudy.nllrtc.detect_clouds(dilation=0)
    assert (mask.dims, mask.dtype) == (("time", "y", "x"), bool)
    assert (mask[2].values != disc).sum() < 0.03 * disc.sum()
    assert not mask.drop_isel(time=2).any()
    assert not mask[2, 80:82, 10:12].any()
    assert cloudy.nllrtc.detect_clouds(radius=0, dilation=0)[2, 80:82, 10:12].all()
    assert cloudy.nllrtc.detect_clouds()[2].values[disc].all()


def test_an_overcast_date_is_all_cloud_and_an_offset_is_none(ground):
    ground[1] = np.random.default_rng(0).uniform(5000, 7000, (100, 100))
    assert ground.nllrtc.detect_clouds()[1].all()
    steady = ground.copy(data=np.repeat(ground.values[:1], 6, axis=0))
    steady[4:] += 1000
    assert not steady.nllrtc.detect_clouds().any()


def test_gaps_are_not_cloud(cloudy, disc):
    cloudy[0] = cloudy[2, :, :10] = 65535
    mask = cloudy.astype("u2").nllrtc.detect_clouds(nodata=65535)
    assert not mask[0].any()
    assert not mask[2, :10].any()
    assert mask[2].values[disc].all()
    assert not xr.full_like(cloudy, np.nan).nllrtc.detect_clouds().any()


def test_neighbours_vote_as_in_algorithm_4():
    classes = np.random.default_rng(0).choice([NO_DATA, CLEAR, BRIGHT], (2, 9, 11)).astype("u1")
    kept = keep_clouds(classes, 2)
    for date, y, x in np.ndindex(classes.shape):
        patch = classes[date, max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3]
        share = np.mean(patch[patch != NO_DATA] == BRIGHT)
        assert kept[date, y, x] == (classes[date, y, x] == BRIGHT and share >= 0.5)


@pytest.mark.parametrize("side", [512, 40])
def test_is_lazy_and_ignores_chunks_order_and_units(cloudy, monkeypatch, side):
    monkeypatch.setattr(mapping, "SECTOR", side)
    expected = cloudy.nllrtc.detect_clouds()
    assert expected.chunks is None
    assert expected.any()
    other = (cloudy / 8192).isel(time=[3, 0, 5, 2, 1, 4]).transpose("x", "band", "time", "y")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
        lazy = other.chunk(time=2, band=3, y=99, x=37).nllrtc.detect_clouds()
    assert lazy.dims == ("x", "time", "y")
    xr.testing.assert_equal(lazy.sortby("time").transpose(*expected.dims), expected)


def test_a_tiny_image_works(cloudy):
    assert cloudy.isel(y=slice(39, 41), x=slice(53, 58)).nllrtc.detect_clouds(radius=9)[2].all()


def test_fill_takes_the_mask_of_a_dataset(cloudy, ground):
    cube = cloudy.to_dataset("band")
    filled = cube.nllrtc.fill(cube.nllrtc.detect_clouds(), method="linear")
    assert abs(filled.B02 - ground.sel(band="B02")).max() < 1000


def test_agrees_with_the_scene_classification(sample):
    mask = sample.nllrtc.detect_clouds()
    assert mask.where(sample.SCL == 9).mean() > 0.85
    assert mask.where(sample.SCL == 4).mean() < 0.1


@pytest.mark.parametrize("option", [{"radius": -1}, {"dilation": 1.5}])
def test_a_bad_distance_is_refused(cloudy, option):
    with pytest.raises(ValueError, match="is not a distance"):
        cloudy.nllrtc.detect_clouds(**option)
