"""Trials with known answers on the bundled sample. Each gives the PSNR of "fast" in dB."""

from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
from scipy import ndimage

from benchmarks.cases import sample_scene
from benchmarks.made_clouds import clear_dates, make_trial
from benchmarks.twins import load_scenes
from xr_nllrtc._kernels.fast import series
from xr_nllrtc._kernels.fast.judge import full_belief

ROWS, COLUMNS = np.indices((100, 100))
BLOB = np.hypot(ROWS - 55, COLUMNS - 55) < 26
PUFF = np.exp(-((ROWS - 45) ** 2 + (COLUMNS - 24) ** 2) / 60)
DATES = (5, 7, 9)


@cache
def clear_series():
    return clear_dates(sample_scene())


def psnr(damage, truth=None, scored=None, dates=DATES, **options):
    """The mean over a few dates. `damage(values, date)` spoils each in turn, and its gaps are scored."""
    truth = clear_series() if truth is None else truth
    scores = []
    for date in dates:
        cube = truth.copy()
        damage(cube.values, date)
        where = np.isnan(cube.values[date]) if scored is None else np.broadcast_to(scored, cube.shape[1:])
        error = (cube.nllrtc.fill(**options) - truth).values[date][where]
        scores.append(-10 * np.log10(np.mean(error.astype("f8") ** 2)))
    return float(np.mean(scores))


def hiding(gap, opacity=0, cloud=0.5):
    def damage(values, date):
        values[date] += (opacity * (cloud - values[date])).astype("f4")
        np.copyto(values[date], np.nan, where=gap)

    return damage


def cloud():
    return psnr(hiding(BLOB))


def stripes():
    return psnr(hiding((ROWS + COLUMNS // 8) % 16 < 3))


def stripes_by_band():
    return psnr(hiding(np.stack([(ROWS + 4 * band) % 16 < 6 for band in range(4)])))


def few_clear_pixels():
    return psnr(hiding(np.hypot(ROWS - 20, COLUMNS - 20) > 5), missed_clouds="trust")


def deep_cloud():
    """The sample side by side, under a cloud that is wider than a tile."""
    wide = clear_series()[2:8].pad(x=(0, 400), mode="symmetric")
    return psnr(hiding(np.arange(500) > 100), wide, np.arange(500) > 320, dates=(1, 4))


def clouds_on_two_dates():
    def damage(values, date):
        hiding(BLOB)(values, date)
        hiding(np.roll(BLOB, -15, 1) | (ROWS < 20))(values, date + 1)

    return psnr(damage, clear_series()[[0, 6, 7, 12]], dates=(1,), missed_clouds="trust")


def hazy_rim():
    return psnr(hiding(BLOB, 0.03 * np.exp(-ndimage.distance_transform_edt(~BLOB) / 4)))


def missed_thin_cloud():
    return psnr(hiding(False, 0.06 * PUFF), scored=PUFF > 0.1, missed_clouds="replace")


def made_clouds():
    return float(np.mean([make_trial(sample_scene(), seed).psnr(missed_clouds="replace") for seed in (0, 1)]))


def cloud_in_all_references():
    """Donors show the date rising steeply with its references, which are white under the gap."""
    truth = clear_series()[[6, 7, 8]]
    truth[1] *= 3

    def damage(values, date):
        values[[0, 2], :, 45:65, 45:65] = 0.9
        hiding(BLOB)(values, date)

    return psnr(damage, truth, dates=(1,), missed_clouds="trust")


def doubted_speck():
    """A speck of cloud within a gap, which the judge is made to doubt and yet not to hide."""
    speck = (abs(ROWS - 53.5) < 2) & (abs(COLUMNS - 53.5) < 2)

    def judge(tile, replacing):
        belief = full_belief(tile)
        weights = belief.weights.copy()
        dates, pixels = np.nonzero((tile.values[:, 0] > 0.4) & ~tile.gaps[:, 0])
        weights[dates, belief.places[pixels]] = 0.01
        return replace(belief, weights=weights)

    with patch.object(series, "judge", judge):
        return psnr(hiding(BLOB & ~speck, speck))


def only_an_edge_is_clear():
    return psnr(hiding(ROWS < 90), missed_clouds="trust")


def real_clouds():
    return float(load_scenes(None)[0].psnr_by_date(lambda cube: cube.nllrtc.fill()).mean())


def unseen_dates():
    rest, truth = load_scenes(None)[0].without_some_days()
    errors = (rest.nllrtc.fill(times=truth.time.values) - truth) ** 2
    return float(-10 * np.log10(errors.mean(("band", "y", "x"))).mean())


def missed_cloud_in_a_short_series():
    cube = clear_series()[5:10]
    return psnr(hiding(False, 0.8 * PUFF), cube, PUFF > 0.1, dates=(1, 2), missed_clouds="replace")


def changed(size):
    """The series with a change that differs from place to place on each date, as rain or light makes."""
    truth = clear_series()
    field = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(len(truth), 100, 100)), (0, size, size)
    )
    return truth * (1 + 0.1 * field / field.std())[:, None].astype("f4")


def local_change():
    return psnr(hiding(np.hypot(ROWS - 30, COLUMNS - 30) < 14), changed(14), missed_clouds="trust")


def local_change_under_stripes():
    return psnr(hiding((ROWS + COLUMNS // 8) % 16 < 5), changed(3), missed_clouds="trust")


def local_change_with_one_band_missing():
    return psnr(hiding(BLOB & (np.arange(4) == 1)[:, None, None]), changed(1), missed_clouds="trust")


def noisy_empty_dates():
    truth = clear_series()

    def damage(values, date):
        values += np.random.default_rng(date).normal(0, 0.02, values.shape).astype("f4")
        values[date] = np.nan

    return psnr(damage, truth)
