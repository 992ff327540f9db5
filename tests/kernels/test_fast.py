import numpy as np
import pytest
from scipy import ndimage

from tests.scenes import clouds, fields, hide, rmse

OBSERVED, NLLRTC, COARSE_LEVEL, INTERPOLATED, UNFILLED = range(5)
SQUARE = {"y": slice(20, 44), "x": slice(20, 44)}


def errors(damaged, truth, **options):
    """The RMSE of "fast", and that of "linear"."""
    fills = damaged.nllrtc.fill(**options), damaged.nllrtc.fill(method="linear")
    return [rmse(filled, truth, damaged) for filled in fills]


@pytest.mark.parametrize(("bands", "dates"), [(1, 4), (3, 2), (4, 4), (13, 3), (40, 3), (2, 300)])
def test_any_number_of_bands_and_dates_beats_interpolation(bands, dates):
    truth = fields(bands=bands, dates=dates)
    fast, linear = errors(hide(truth, time=1, **SQUARE), truth)
    assert fast < linear / 5


def test_a_series_with_cloud_on_every_date():
    truth = fields(96, 96, dates=10)
    fast, linear = errors(truth.where(~clouds(truth, 0.4)), truth)
    assert fast < linear / 5


@pytest.mark.parametrize("radius", [4, 12, 30, 48, 200])
def test_other_search_radii(radius):
    truth = fields(40, 40)
    fast, linear = errors(hide(truth, time=1, x=slice(1, None, 4)), truth, search_radius=radius)
    assert fast < linear / 3


def test_a_radius_too_small_to_search_is_refused():
    with pytest.raises(ValueError, match="Pass 4 or more"):
        fields().nllrtc.fill(search_radius=1)


def test_observed_bands_inform_a_missing_one():
    truth = fields(bands=4)
    truth[{"time": 1}] += np.random.default_rng(1).normal(0, 0.03, (64, 64, 1))  # in no other date
    one_band, all_bands = hide(truth, time=1, band=2, **SQUARE), hide(truth, time=1, **SQUARE)
    assert errors(one_band, truth)[0] < errors(all_bands, truth)[0] / 3


def test_bands_that_share_no_clear_pixel():
    truth = fields(bands=2)
    damaged = hide(hide(truth, time=1, band=0, x=slice(32)), time=1, band=1, x=slice(32, None))
    fast, linear = errors(damaged, truth)
    assert fast < linear / 5


def test_a_band_missing_from_a_date_is_interpolated_and_spares_the_others():
    truth = fields()
    damaged = hide(hide(truth, time=1, **SQUARE), time=1, band=0)
    result = damaged.nllrtc.fill_with_quality()
    assert (result.fill_source.isel(time=1, band=0) == INTERPOLATED).all()
    assert (result.fill_source.isel(time=1, band=1, **SQUARE) == NLLRTC).all()
    assert rmse(*(cube.isel(band=[1, 2]) for cube in (result.filled, truth, damaged))) < 0.01


def test_empty_dates_are_smoothed_when_the_series_is_noisy():
    rng = np.random.default_rng(0)
    truth = fields(dates=20)
    truth = truth.copy(data=(truth.values[..., :1] + rng.normal(0, 0.02, truth.shape)).astype("f4"))
    damaged = hide(truth, time=[0, 7, 12])
    fast, linear = errors(damaged, truth)
    assert fast < 0.95 * linear
    assert (damaged.nllrtc.fill_with_quality().fill_source.isel(time=7) == INTERPOLATED).all()


def test_an_empty_date_between_two_others_is_their_interpolation():
    damaged = hide(fields(dates=3), time=1)
    np.testing.assert_allclose(damaged.nllrtc.fill(), damaged.nllrtc.fill(method="linear"), atol=0.005)


@pytest.mark.parametrize("method", ["fast", "linear"])
def test_a_pixel_never_observed_stays_a_gap(method):
    damaged = hide(hide(hide(fields(), time=1, **SQUARE), x=slice(25)), band=0, y=slice(50, None))
    result = damaged.nllrtc.fill_with_quality(method=method)
    never = damaged.isnull().all("time")
    assert (result.filled.isnull() == never).all()
    assert ((result.fill_source == UNFILLED) == never).all()


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (1, 300), (300, 1)])
def test_tiny_images(shape):
    damaged = hide(fields(*shape), time=2, y=0, x=0)
    filled = damaged.nllrtc.fill()
    assert ((filled > -0.2) & (filled < 0.8)).all()


@pytest.mark.parametrize("value", [0.0, 0.25, 1e7])
def test_a_constant_cube_stays_constant(value):
    damaged = hide(fields() * 0 + value, time=1, **SQUARE)
    result = damaged.nllrtc.fill_with_quality()
    np.testing.assert_allclose(result.filled, value, rtol=1e-6, atol=1e-6)
    assert np.isfinite(result.fill_uncertainty).all()


def test_undeclared_nodata_of_huge_size_does_not_spread():
    truth = fields()
    damaged = hide(truth, time=1, **SQUARE)
    damaged[0, 0, :, 2] = np.finfo("f4").min
    with pytest.warns(UserWarning, match="looks like a nodata"):
        filled = damaged.nllrtc.fill()
    assert rmse(filled, truth, damaged) < 0.05


def test_units_do_not_matter():
    truth = fields()
    damaged = truth.where(~clouds(truth))
    np.testing.assert_allclose((damaged * 1e4).nllrtc.fill() / 1e4, damaged.nllrtc.fill(), atol=2e-3)


def test_a_step_in_the_series_barely_moves_the_fill():
    truth = fields(dates=6)
    damaged = truth.where(~clouds(truth))
    step = 0.1 * (truth.time > truth.time[2])
    for missed_clouds, most in (("trust", 1e-3), ("keep", 0.02)):  # a doubted date leans across the step
        stepped, plain = (cube.nllrtc.fill(missed_clouds=missed_clouds) for cube in (damaged + step, damaged))
        assert rmse(stepped - step, plain, damaged) < most


def test_a_cloud_edge_that_the_mask_missed_does_not_tint_the_fill():
    truth = fields(96, 96)
    damaged = hide(truth, time=1, y=slice(30, 66), x=slice(30, 66))
    outside = ndimage.distance_transform_edt(damaged.notnull().values[..., 0, 1])
    damaged[{"time": 1}] += 0.1 * np.exp(-outside / 3)[..., None]
    assert errors(damaged, truth)[0] < 0.55 * errors(damaged, truth, missed_clouds="trust")[0]


def test_the_coarse_level_reaches_512_pixels_and_fades_out():
    truth = fields(130, 1300, bands=2, dates=3)
    damaged = hide(truth, time=1, x=slice(150, None))
    result = damaged.nllrtc.fill_with_quality().isel(time=1)
    source = result.fill_source.isel(y=60, band=0).values
    assert list(source[[100, 160, 150 + 256, 150 + 512, 1299]]) == [0, 1, 2, 2, 3]

    error = np.sqrt(((result.filled - truth.isel(time=1)) ** 2).mean(("y", "band"))).values
    assert error[150 : 150 + 512].mean() < error[-200:].mean() / 5
    # No column jumps from NL-LRTC to interpolation.
    linear = damaged.nllrtc.fill(method="linear").isel(time=1)
    departure = abs(result.filled - linear).sum(("y", "band")) / abs(truth.isel(time=1) - linear).sum(
        ("y", "band")
    )
    assert np.abs(np.diff(departure[600:])).max() < 0.15


def test_tiles_leave_no_seams():
    truth = fields(300, 300, noise=0.004)
    damaged = hide(truth, time=1, y=slice(40, 260), x=slice(40, 260))
    error = (damaged.nllrtc.fill() - truth).isel(time=1).values[40:260, 40:260]
    for axis in (0, 1):
        steps = np.abs(np.diff(error, axis=axis)).mean((1 - axis, 2))
        on_border = np.arange(41, 260) % 32 == 0
        assert steps[on_border].mean() < 1.2 * steps[~on_border].mean()


def test_asking_for_quality_does_not_move_the_fill():
    truth = fields()
    damaged = hide(truth.where(~clouds(truth)), band=1, x=slice(0, None, 9), time=2)
    np.testing.assert_array_equal(damaged.nllrtc.fill_with_quality().filled, damaged.nllrtc.fill())


def test_uncertainty_follows_the_noise():
    for noise in (0.005, 0.02):
        truth = fields(96, 96, noise=noise)
        damaged = hide(truth, time=1, **SQUARE)
        result = damaged.nllrtc.fill_with_quality()
        inside = (abs(result.filled - truth) <= 1.96 * result.fill_uncertainty).isel(time=1, **SQUARE)
        assert 0.85 < inside.mean() < 1
        assert result.fill_uncertainty.isel(time=1, **SQUARE).median() < 3 * noise
