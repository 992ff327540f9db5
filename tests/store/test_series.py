"""Stores with `times=` and `missed_clouds=`, and their export as COGs."""

import numpy as np
import pytest
import xarray as xr

from tests.store.cubes import FAST, LINEAR, Remote, contents, orbits
from xr_nllrtc._store.storage.location import Location


@pytest.mark.parametrize("options", [FAST, LINEAR])
def test_a_series_resumes_to_what_fill_gives_from_any_chunks(out, tmp_path, options):
    cube = orbits(70, 300)
    options = {"times": "7D", "max_gap": "20D", **options}
    cube.chunk(time=1, x=130).nllrtc.fill_to_zarr(out, quality=True, part=(0, 3), **options)
    cube.chunk(time=2, band=1, x=64).nllrtc.fill_to_zarr(out, quality=True, part=(1, 3), **options)
    store = cube.nllrtc.fill_to_zarr(out, quality=True, **options)
    xr.testing.assert_equal(store, cube.nllrtc.fill_with_quality(**options))


@pytest.mark.parametrize("axis", ["noleap", "numbers"])
def test_other_kinds_of_time(cube, out, axis):
    cube = cube.convert_calendar(axis) if axis == "noleap" else cube.assign_coords(time=[0, 1.5, 3, 7])
    options = {"times": "7D" if axis == "noleap" else 2, **LINEAR}
    cube.nllrtc.fill_to_zarr(out, part=(0, 2), **options)
    xr.testing.assert_equal(cube.nllrtc.fill_to_zarr(out, **options).filled, cube.nllrtc.fill(**options))


@pytest.mark.parametrize("times", [None, "10D"])
def test_dates_with_a_time_zone_are_stored_in_utc(cube, out, times):
    zoned = cube.assign_coords(time=cube.indexes["time"].tz_localize("UTC").tz_convert("Europe/Paris"))
    np.testing.assert_array_equal(zoned.nllrtc.fill_to_zarr(out, times=times, **LINEAR).time, cube.time)


def test_other_dates_are_refused(cube, out):
    cube.nllrtc.fill_to_zarr(out, times="15D", part=(0, 2), **LINEAR)
    before = contents(out)
    for times in (None, "14D", "5D"):
        with pytest.raises(ValueError, match=r"begun with other dates for the result [^;]*$"):
            cube.nllrtc.fill_to_zarr(out, times=times, **LINEAR)
    with pytest.raises(ValueError, match="other dates"):
        cube[[0, 1, 3]].nllrtc.fill_to_zarr(out, times="15D", **LINEAR)
    with pytest.raises(ValueError, match="other pixels"):
        (cube * 2).nllrtc.fill_to_zarr(out, times="15D", nodata=0, **LINEAR)
    assert contents(out) == before
    cube.nllrtc.fill_to_zarr(out, times=["2020-01-01", "2020-01-16", "2020-01-31"], **LINEAR)


def test_empty_dates_are_not_staged(tmp_path, monkeypatch):
    sizes, write = [], Location.set

    def weigh(location, name, content):
        sizes.append(len(content) * ("scratch" in location.path and name != "README"))
        write(location, name, content)

    monkeypatch.setattr(Location, "set", weigh)
    cube, totals = orbits(64, 512, count=4, overlap=0), []
    unseen = cube == 0
    for times in ("10D", None):
        source = Remote(np.random.default_rng(0).integers(1, 2**16, cube.shape, "u2"), tmp_path / "log")
        source.under(cube, 512).nllrtc.fill_to_zarr(tmp_path / str(times), unseen, times=times, **LINEAR)
        totals.append(sum(sizes))
        sizes.clear()
    assert 0 < totals[0] < 0.3 * totals[1]


def test_replaced_clouds_are_gaps_and_the_store_gains_nothing(sample, tmp_path):
    cube = sample.isel(time=slice(12), y=slice(50), x=slice(50))
    for name in ("B02", "B03", "B04", "B08"):
        cube[name][6, 10:40, 10:40] = 6000
    cube.SCL[6] = 4
    kept, replaced = (
        cube.chunk(time=1).nllrtc.fill_to_zarr(tmp_path / own, "SCL", quality=True, missed_clouds=own)
        for own in ("keep", "replace")
    )
    xr.testing.assert_equal(replaced, cube.nllrtc.fill_with_quality("SCL", missed_clouds="replace"))
    assert set(kept.variables) == set(replaced.variables)
    assert replaced.fill_source.attrs["flag_values"] == [0, 1, 2, 3, 4]
    assert kept.fill_source[6, 0, 25, 25] == 0 != replaced.fill_source[6, 0, 25, 25]
    assert replaced.fill_uncertainty[6, 0, 25, 25] > 0
    with pytest.raises(ValueError, match="missed_clouds='replace' in the store"):
        cube.nllrtc.fill_to_zarr(tmp_path / "replace", "SCL", quality=True)
