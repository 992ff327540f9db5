"""Ground that a quality layer flags on most fair days is no hole, and cloud that never leaves is."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.forms import linear
from xr_nllrtc import masks
from xr_nllrtc._blocks.mapping import mask_as_filled
from xr_nllrtc._job import plan_job
from xr_nllrtc._store.run.reads import ReadPlan

WHITE = 9000
DIMS = ("time", "y", "x")
LAYERS = {  # clear, and cloud
    "SCL": (4, 9),
    "QA_PIXEL": (21824, 22280),
    "Fmask": (64, 66),
    "QA60": (0, 1024),
    "state_1km": (8, 9),
    "cs": (0.9, 0.2),
    "cloud_probability": (3, 90),
}


def scene(name="SCL", dates=11, shape=(150, 200), overcast=None, **attrs):
    """Roofs and a road that are always flagged, under passing clouds. Returns the cube, and its ground."""
    t, y, x = np.ogrid[:dates, : shape[0], : shape[1]]
    built = ((abs(y % 64 - 63) < 3) & (abs(x - 127) < 4)) | ((y == 30 + x // 9) & (x < 100))
    cloud = (t % 4 == 1) & (abs(y - 12 * t) < 50) & (x > 40) | (False if overcast is None else overcast)
    ground = 1000 + 30 * t + 5 * (y % 7) + 3 * (x % 11) + 2000 * built
    layer = np.where(cloud | built, *LAYERS.get(name, (1, 2))[::-1])
    cube = xr.Dataset(
        {"red": (DIMS, np.where(cloud, WHITE, ground).astype("float32")), name: (DIMS, layer, attrs)},
        {
            "time": xr.date_range("2021-06-01", periods=dates, freq="5D"),
            "y": -10.0 * y.ravel(),
            "x": 10.0 * x.ravel(),
        },
    )
    return cube, ground


def hidden(cube, mask, **options):
    job = plan_job(cube, mask, method="linear", **options)
    return mask_as_filled(job.cube.stack(job.hook))


@pytest.mark.parametrize("name", LAYERS)
def test_roofs_and_a_road_are_ground_and_the_clouds_over_them_are_filled(name):
    cube, ground = scene(name)
    np.testing.assert_allclose(linear(cube, name).red, ground)


def test_a_layer_that_is_read_by_its_legend_spares_them_too():
    cube, ground = scene("flags", flag_values=[1, 2, 3], flag_meanings="clear cloud shadow")
    np.testing.assert_allclose(linear(cube, "flags").red, ground)


def test_so_does_a_coarser_layer():
    cube, ground = scene()
    coarse = cube.SCL.coarsen(y=2, x=2).max().rename(y="y20", x="x20")
    np.testing.assert_allclose(linear(cube.assign(SCL=coarse), "SCL").red, ground)


@pytest.mark.parametrize(
    ("mask", "options"),
    [
        (lambda cube: masks.from_scl(cube.SCL), {}),
        (lambda cube: (cube.SCL == 9).astype("uint8"), {}),
        (lambda cube: "SCL:classes=9", {}),
        (lambda cube: "SCL", {"missed_clouds": "trust"}),
    ],
)
def test_any_other_mask_is_taken_as_given(mask, options):
    cube, _ = scene()
    assert linear(cube, mask(cube), **options).red[:, 63, 127].isnull().all()


def test_what_another_mask_hides_stays_hidden():
    cube, _ = scene()
    cube["nir"] = cube.red * 2
    roof = (abs(cube.y + 630) < 15) & (abs(cube.x - 1270) < 15)
    holes = linear(cube, ["SCL", xr.Dataset({"red": roof, "nir": roof & False})]).isnull().all("time")
    assert (holes.red == roof).all()
    assert not holes.nir.any()


def test_nodata_and_defective_pixels_are_never_ground():
    cube, _ = scene()
    cube.SCL[:, 63, 126], cube.SCL[:, 63, 128] = 0, 1
    assert np.argwhere(hidden(cube, "SCL").all(0)[0]).tolist() == [[63, 126], [63, 128]]


@given(
    top=st.integers(-20, 120), left=st.integers(-20, 170), side=st.integers(32, 90), is_round=st.booleans()
)
def test_a_place_that_is_overcast_on_every_date_stays_hidden(top, left, side, is_round):
    y, x = np.ogrid[-top : 150 - top, -left : 200 - left]
    side += 20 * (top < 0 or left < 0)
    offsets = np.abs(y - side / 2), np.abs(x - side / 2)
    overcast = np.hypot(*offsets) <= 0.6 * side if is_round else np.maximum(*offsets) <= side / 2
    job = plan_job(scene(dates=5, overcast=overcast)[0].chunk(), "SCL", method="linear")
    job = replace(job, is_quiet=True)
    assert mask_as_filled(job.cube.stack(job.hook))[:, 0, overcast].all()


def test_small_clouds_that_meet_by_chance_in_a_short_series_are_not_ground():
    cube, _ = scene(dates=4)
    cube.SCL[:], cube.SCL[:2, 100:106, 20:26] = 4, 9
    np.testing.assert_array_equal(hidden(cube, "SCL")[:, 0], masks.from_scl(cube.SCL))


def speckled(seed):
    """Flags that are near every threshold somewhere, on bands that lack some dates in part."""
    rng, (cube, _) = np.random.default_rng(seed), scene(dates=9, shape=(200, 210))
    habit = rng.random((100, 105)).repeat(2, 0).repeat(2, 1) < np.linspace(0, 0.3, 210)
    passing = rng.random((9, 25, 30)).repeat(8, 1).repeat(7, 2) < rng.uniform(0, 0.15, (9, 1, 1))
    flagged = (habit & (rng.random(cube.SCL.shape) < 0.7)) | passing
    cube.SCL.values[flagged] = rng.choice([3, 7, 9], flagged.sum())
    cube.red[2, :, :150] = np.nan
    return cube


@settings(max_examples=6)
@given(
    seed=st.integers(0, 99),
    side=st.integers(30, 130),
    times=st.sampled_from([None, "7D"]),
    south_up=st.booleans(),
)
def test_no_chunking_changes_what_is_spared(seed, side, times, south_up):
    cube = speckled(seed)
    expected = linear(cube, "SCL", times=times)
    assert not expected.red.equals(linear(cube, masks.from_scl(cube.SCL), times=times).red)
    cube = cube.sortby("y") if south_up else cube
    lazy = linear(cube.chunk(time=4, y=side, x=side + 9), "SCL", times=times, block_size=64)
    np.testing.assert_array_equal(lazy.red.sel(y=expected.y), expected.red)


@pytest.mark.parametrize("times", [None, "7D"])
@pytest.mark.parametrize("way", ["in memory", "gathered", "staged"])
def test_a_store_spares_the_same(tmp_path, monkeypatch, way, times):
    monkeypatch.setattr(ReadPlan, "_is_cheap_to_slice", lambda *_: way == "gathered")
    cube = speckled(1).sortby("y")
    source = cube if way == "in memory" else cube.chunk(time=3, y=101, x=70)
    for part in range(2):
        options = {"method": "linear", "block_size": 64, "progress": False, "part": (part, 2)}
        store = source.nllrtc.fill_to_zarr(tmp_path / "out", "SCL", times=times, **options)
    np.testing.assert_array_equal(store.red, linear(cube, "SCL", times=times).red)


def test_a_store_is_not_finished_under_a_mask_that_spares_nothing(tmp_path):
    cube, options = scene()[0], {"method": "linear", "block_size": 64, "progress": False}
    cube.nllrtc.fill_to_zarr(tmp_path / "out", "SCL", part=(0, 2), **options)
    with pytest.raises(ValueError, match=r"another mask .Sentinel-2 SCL in the store"):
        cube.nllrtc.fill_to_zarr(tmp_path / "out", masks.from_scl(cube.SCL), **options)


def test_the_roofs_and_the_motorway_of_thurgau_are_no_holes(real_data):
    cube = xr.load_dataset(real_data / "scenes" / "s2_thurgau.nc")[["reflectance", "SCL"]]
    assert masks.from_scl(cube.SCL).all("time").mean() > 0.03
    assert hidden(cube, "SCL").all(0).mean() < 1e-4
