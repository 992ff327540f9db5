"""Every step of "fast" earns its place on the bundled sample, so removing one fails a test."""

from functools import cache

import numpy as np
import pytest

from benchmarks.steps import STEPS
from tests.kernels import trials
from xr_nllrtc._kernels.fast import series

# The trial that needs each step, and about half of the decibels that it loses without it.
NEEDED_BY = {
    "Suspects are hidden": (trials.missed_cloud_in_a_short_series, 15),
    "Hazy rims are suspect": (trials.hazy_rim, 3),
    "What stands out on a fair date is replaced": (trials.missed_thin_cloud, 1),
    "Donors and the rim are weighed by belief": (trials.doubted_speck, 3),
    "Caution where the mask seems sound": (trials.stripes, 0.6),
    "A doubted fill leans on other dates": (trials.real_clouds, 2.5),
    "Cloudy dates count less in time": (trials.unseen_dates, 0.7),
    "Smoothing in time": (trials.noisy_empty_dates, 0.8),
    "Far donors": (trials.deep_cloud, 1),
    "Donors are densest beside the gap": (trials.local_change, 0.5),
    "References are chosen by agreement": (trials.deep_cloud, 0.2),
    "Unfilled dates are avoided as references": (trials.clouds_on_two_dates, 0.3),
    "The prior": (trials.few_clear_pixels, 0.4),
    "Patches are wider than a pixel": (trials.cloud, 0.3),
    "Groups": (trials.cloud, 0.7),
    "Caution when donors are scarce": (trials.only_an_edge_is_clear, 0.6),
    "The rim's misfit is carried inward": (trials.local_change_under_stripes, 0.4),
    "The Poisson solve": (trials.stripes, 0.7),
    "Stiffness in narrow gaps": (trials.local_change_under_stripes, 0.4),
    "Observed bands correct the missing": (trials.local_change_with_one_band_missing, 6),
    "Fills keep to the data's range": (trials.cloud_in_all_references, 3),
}


@cache
def with_all_steps(trial):
    return trial()


@pytest.mark.parametrize("step", STEPS)
def test_the_fill_is_worse_without(step):
    trial, least_loss = NEEDED_BY[step]
    whole = with_all_steps(trial)
    with STEPS[step]():
        assert trial() < whole - least_loss


@pytest.mark.parametrize(
    ("trial", "least"),
    [
        (trials.cloud, 51.2),
        (trials.stripes, 51),
        (trials.stripes_by_band, 49.5),
        (trials.deep_cloud, 35.7),
        (trials.made_clouds, 34.3),
        (trials.missed_cloud_in_a_short_series, 46),
        (trials.real_clouds, 37.3),
        (trials.unseen_dates, 38.4),
    ],
)
def test_accuracy_on_the_sample(trial, least):
    assert with_all_steps(trial) > least


def test_the_rough_fill_at_an_orbits_edge_is_nearly_as_good_as_the_whole_method(monkeypatch):
    cube = trials.clear_series()
    by_turns = (np.arange(len(cube)) % 2 == 0)[:, None, None, None]
    orbits = cube.where(
        np.where(by_turns, trials.COLUMNS < 60, trials.COLUMNS > 40) | np.zeros(cube.shape, bool)
    )
    times = cube.time.values[1:-1] + np.timedelta64(2, "D")
    expected = cube.nllrtc.fill(times=times)

    def error():
        return float(np.sqrt(((orbits.nllrtc.fill(times=times) - expected) ** 2).mean()))

    rough = error()
    monkeypatch.setattr(series, "fill_roughly", lambda *args: None)
    unfilled = error()
    monkeypatch.setattr(series, "rough_dates", lambda tile, *args: np.zeros(len(tile.times), bool))
    whole = error()
    assert rough < 1.3 * whole
    assert rough < 0.97 * unfilled
