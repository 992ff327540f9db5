"""Doubting the mask, on the sample's real dates."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.scenes import clouds, fields

OBSERVED, INTERPOLATED = 0, 3
DATE = 6
ROWS, COLUMNS = np.indices((100, 100))
GAP = np.hypot(ROWS - 60, COLUMNS - 60) < 20
PUFF = np.exp(-((ROWS - 55) ** 2 + (COLUMNS - 35) ** 2) / 60)


@pytest.fixture
def truth(clear_dates):
    return clear_dates.astype("f4")


def veiled(truth, opacity, gap=GAP, cloud=5000):
    """A copy with unmasked cloud and a gap on one date."""
    cube = truth.copy()
    cube[DATE] += (opacity * (cloud - cube[DATE].values)).astype("f4")
    cube.values[DATE, :, gap] = np.nan
    return cube


def error(filled, truth, where=GAP):
    return np.sqrt(np.mean((filled - truth).values[DATE][:, where] ** 2))


@pytest.mark.parametrize("cloud", [5000, 0], ids=["cloud", "shadow"])
def test_what_the_mask_missed_is_kept_and_does_not_inform_the_fill(truth, cloud):
    cube = veiled(truth, 0.8 * PUFF, cloud=cloud)
    kept, trusted = cube.nllrtc.fill(), cube.nllrtc.fill(missed_clouds="trust")
    xr.testing.assert_equal(kept.where(cube.notnull()), cube)
    assert error(kept, truth) < 0.6 * error(trusted, truth)


def test_a_date_whose_few_clear_pixels_are_cloud_is_not_filled_white(truth):
    cube = veiled(truth, 0.6, gap=ROWS > 8)
    result = cube.nllrtc.fill_with_quality()
    assert error(result.filled, truth) < 300 < 1000 < error(cube.nllrtc.fill(missed_clouds="trust"), truth)
    assert (result.fill_source.values[DATE][:, GAP] == INTERPOLATED).all()


def test_replace_fills_the_suspects_and_reports_them_as_gaps(truth):
    cube = veiled(truth, 0.8 * PUFF)
    result = cube.nllrtc.fill_with_quality(missed_clouds="replace")
    assert error(result.filled, truth, PUFF > 0.05) < 0.1 * error(cube.fillna(truth), truth, PUFF > 0.05)
    filled = (result.fill_source != OBSERVED).values
    assert filled[DATE][:, PUFF > 0.1].all()
    np.testing.assert_array_equal(result.filled.values[~filled], cube.values[~filled])
    np.testing.assert_array_equal(result.fill_uncertainty > 0, filled)
    assert np.delete(filled, DATE, 0).mean() < 0.03


def test_replace_removes_a_real_thin_cloud_that_scl_missed(sample):
    summer = sample.isel(time=slice(16))
    before = summer.B02.sel(time="2017-06-21").squeeze()
    after = summer.nllrtc.fill("SCL", missed_clouds="replace").B02.sel(time="2017-06-21").squeeze()
    cloud = np.s_[45:65, 48:58]
    assert before[cloud].max() > 2 * before.median()
    assert after[cloud].max() - before.median() < 0.4 * (before[cloud].max() - before.median())


@pytest.mark.parametrize("factor", [0.33, 3])
def test_a_change_that_lasts_is_ground(truth, factor):
    scar = np.hypot(ROWS - 40, COLUMNS - 40) < 25
    truth.values[DATE:, :, scar] *= factor
    cube = veiled(truth, 0)
    result = cube.nllrtc.fill_with_quality(missed_clouds="replace")
    assert (result.fill_source.values[DATE:][..., scar & ~GAP] != OBSERVED).mean() < 0.1
    linear = cube.nllrtc.fill(method="linear")
    assert error(result.filled, truth, scar & GAP) < 0.3 * error(linear, truth, scar & GAP)


def test_trust_follows_a_flood_of_one_day(truth):
    truth.values[DATE][:, ROWS > 50] *= 0.2
    filled = veiled(truth, 0).nllrtc.fill(missed_clouds="trust")
    assert error(filled, truth, GAP & (ROWS > 55)) < 0.25 * error(
        truth.roll(time=1), truth, GAP & (ROWS > 55)
    )


def test_the_uncertainty_widens_on_a_doubted_date(truth):
    clean, hazy = (veiled(truth, opacity, gap=ROWS > 30).nllrtc.fill_with_quality() for opacity in (0, 0.3))
    assert (
        hazy.fill_uncertainty.values[DATE][:, GAP].mean()
        > 1.3 * clean.fill_uncertainty.values[DATE][:, GAP].mean()
    )


def test_one_band_is_judged_alike_upwards_and_downwards(truth):
    cube = veiled(truth, 0.8 * PUFF)[:, 3]
    up, down = (own.nllrtc.fill_with_quality(missed_clouds="replace") for own in (cube, -cube))
    np.testing.assert_array_equal(up.fill_source, down.fill_source)
    np.testing.assert_allclose(up.filled, -down.filled, atol=5)


@pytest.mark.parametrize("missed_clouds", ["keep", "replace"])
def test_units_and_the_order_of_bands_do_not_matter(truth, missed_clouds):
    cube = veiled(truth, 0.8 * PUFF)
    expected = cube.nllrtc.fill(missed_clouds=missed_clouds)
    other = (cube[:, [2, 0, 3, 1]] * 1e-4 + 0.1).nllrtc.fill(missed_clouds=missed_clouds)
    assert abs((other - 0.1) * 1e4 - expected).quantile(0.999) < 15


@pytest.mark.parametrize("missed_clouds", ["keep", "trust"])
def test_the_order_of_bands_does_not_matter_under_real_clouds(sample, missed_clouds):
    cubes = sample, sample[list(sample)[::-1]]
    one, other = (cube.nllrtc.fill("SCL", missed_clouds=missed_clouds).astype(float) for cube in cubes)
    assert abs(one - other).to_dataarray().max() <= 1


@settings(max_examples=6)
@given(
    seed=st.integers(0, 99),
    missed_clouds=st.sampled_from(["keep", "replace", "trust"]),
    times=st.sampled_from([None, "7D"]),
)
def test_blocks_and_masked_values_do_not_matter(seed, missed_clouds, times):
    cube = fields(140, 40, dates=7, seed=seed) * 0.1 + 0.1
    mask = clouds(cube, 0.3, seed)
    cube = cube + 0.4 * clouds(cube, 0.1, seed + 1)
    options = {"missed_clouds": missed_clouds, "times": times}
    expected = cube.nllrtc.fill_with_quality(mask, **options)
    other = cube.where(~mask, 1e9).chunk(y=50).nllrtc.fill_with_quality(mask, block_size=128, **options)
    xr.testing.assert_equal(other, expected)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(30, 140), st.integers(30, 70), st.integers(1, 4), st.integers(3, 8)),
    covers=st.tuples(st.floats(0.2, 0.85), st.floats(0.03, 0.4)),
    missed_clouds=st.sampled_from(["keep", "replace", "trust"]),
)
def test_no_fill_lies_far_outside_the_range_of_the_data(seed, shape, covers, missed_clouds):
    ground = fields(*shape, seed=seed) * 0.1 + 0.1
    overcast = ground.where(~clouds(ground, covers[1], seed + 1, size=15), 0.7)
    cube = overcast.where(~clouds(ground, covers[0], seed))
    filled, low, high = cube.nllrtc.fill(missed_clouds=missed_clouds), cube.min(), cube.max()
    assert low - (high - low) / 2 < filled.min() <= filled.max() < high + (high - low) / 2


def test_a_date_with_one_cloud_keeps_the_rest_and_fills_from_it(truth):
    result = veiled(truth, 0.8 * PUFF, gap=False).nllrtc.fill_with_quality(missed_clouds="replace")
    source = result.fill_source.values[DATE, 0]
    assert (source[PUFF < 1e-4] == OBSERVED).mean() > 0.95
    assert not (source == INTERPOLATED).any()


def test_tiles_of_two_sizes_meet_without_a_seam_in_any_blocks():
    truth = fields(200, 330, bands=2, dates=26, noise=0.004)
    cube = truth.where(~clouds(truth, 0.2, size=20))
    cube[:, 230:, :, 12:] = np.nan  # so that the series is short in the east
    filled = cube.nllrtc.fill(missed_clouds="trust")
    xr.testing.assert_equal(cube.chunk(x=100).nllrtc.fill(missed_clouds="trust", block_size=128), filled)
    errors = abs(filled - truth).where(cube.isnull()).isel(time=slice(12)).mean(("y", "band", "time"))
    assert errors.max() < 0.015


@pytest.mark.parametrize("method", ["linear", "paper", "halrtc"])
def test_other_methods_refuse_to_replace(method):
    with pytest.raises(ValueError, match="Pass method='fast'"):
        fields().nllrtc.fill(method=method, missed_clouds="replace")


def test_an_unknown_choice_is_refused():
    with pytest.raises(ValueError, match='Pass "keep"'):
        fields().nllrtc.fill(missed_clouds=True)


def test_an_orbits_edge_is_no_seam(clear_dates):
    west = xr.DataArray(COLUMNS < 50, dims=("y", "x"))
    by_turns = xr.DataArray(np.arange(len(clear_dates)) % 2 == 0, dims="time")
    cube = clear_dates.astype("f4")
    overlap = xr.DataArray(abs(COLUMNS - 55) < 6, dims=("y", "x"))
    whole = cube.nllrtc.fill(times="10D")
    fills = (
        cube.where((west == by_turns) | overlap).nllrtc.fill(times="10D", method=m)
        for m in ("fast", "linear")
    )
    fast, linear = (abs((own - whole).diff("x").mean("y")).max("x").mean() for own in fills)
    assert fast < 0.3 * linear
