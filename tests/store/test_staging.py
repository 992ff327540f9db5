"""The source is read once, through scratch space that stays bounded and is gone at the end."""

import errno
import shutil
import threading
from collections import Counter
from contextlib import nullcontext

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.store.cubes import FAST, LINEAR, Remote, contents, finished_windows, make_cube
from tests.store.test_extent import constant_cube
from xr_nllrtc import IncompleteStoreError
from xr_nllrtc._blocks import gather
from xr_nllrtc._store.format.ledger import Ledger
from xr_nllrtc._store.request import prepare
from xr_nllrtc._store.run import schedule
from xr_nllrtc._store.run.forecast import forecast
from xr_nllrtc._store.run.staging import Stager
from xr_nllrtc._store.storage.location import Location


@pytest.fixture
def staged(monkeypatch):
    """The folders that pieces were staged in, with their counts."""
    folders, save = Counter(), Stager.save
    monkeypatch.setattr(Stager, "save", lambda *own: (folders.update([str(own[0].folder)]), save(*own))[1])
    return folders


@pytest.fixture
def coarse(cube):
    """`cube` in chunks that are larger than its windows, as a loader gives them."""
    return cube.chunk(time=1, y=100, x=100)


def scratch_files(store):
    return [content for name, content in contents(store).items() if "scratch" in name]


def after_each_window(monkeypatch, action):
    write = Ledger.write_record
    monkeypatch.setattr(Ledger, "write_record", lambda *own: (write(*own), action()))


@pytest.mark.parametrize("side", [300, 1024, 2048])
def test_each_chunk_is_read_once_for_bands_mask_and_coarse_level(out, tmp_path, side):
    cube = constant_cube(2200, 512)[..., :8, :].compute()
    bands, classes = Remote(cube.values, tmp_path / "bands"), Remote(cube.values - 3, tmp_path / "classes")
    source = xr.Dataset({"B04": bands.under(cube, side)[:, 0], "SCL": classes.under(cube, side)[:, 0]})
    source.nllrtc.fill_to_zarr(out, mask="SCL", block_size=256)
    assert set(bands.reads().values()) == set(classes.reads().values()) == {1}


def test_few_chunks_wait_in_memory_when_dates_share_their_inputs(out, monkeypatch):
    monkeypatch.setattr(gather, "_MOST_CHUNKS", 12)  # three dates, so that each piece shares with the next
    passes = xr.DataArray(
        da.random.default_rng(0).random((30, 4, 8, 2048), chunks=(1, 1, 8, 1024)),
        {"time": 5 * np.arange(30)},
        ("time", "band", "y", "x"),
    )
    orbit = xr.DataArray(np.arange(2048) % 5, dims="x")
    orbits = [passes.where(orbit == own).assign_coords(time=passes.time + own) for own in range(5)]
    held = []

    def count(key, result, graph, state, worker):
        held.append(sum(getattr(own, "shape", ()) == (1, 1, 8, 1024) for own in state["cache"].values()))

    with dask.config.set(scheduler="synchronous"), Callback(posttask=count):
        cube = xr.concat(orbits, "time").sortby("time")
        cube.nllrtc.fill_to_zarr(out, method="linear", block_size=256, times=[10, 20])
    assert 0 < max(held) < 120  # of 600


def test_lanes_add_little_to_the_reads(out, tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "_LANE_TILES", 4)
    cube = constant_cube(512, 64).compute()
    source = Remote(cube.values, tmp_path / "log")
    source.under(cube, 64).nllrtc.fill_to_zarr(out, search_radius=8, **LINEAR)
    assert {x for (_, x), count in source.reads().items() if count > 1} == {192, 256}
    assert max(source.reads().values()) == 2


def test_the_forecast_counts_the_reads_and_the_scratch_and_writes_nothing(coarse, out, monkeypatch):
    sizes = []
    after_each_window(monkeypatch, lambda: sizes.append(sum(map(len, scratch_files(out)))))
    with dask.config.set(scheduler="synchronous"):
        expected = forecast(*prepare(coarse, out, **LINEAR))
        assert not out.exists()
        coarse.nllrtc.fill_to_zarr(out, **LINEAR)
    assert expected.read_bytes == pytest.approx(coarse.nbytes)
    assert expected.scratch_bytes == pytest.approx(max(sizes), rel=0.3)
    assert min(expected.read_seconds, expected.write_seconds) > 0
    assert forecast(*prepare(coarse, out, **LINEAR)).core_seconds == 0


@settings(max_examples=6)
@given(
    chunks=st.fixed_dictionaries(
        {"time": st.integers(1, 3), "y": st.integers(40, 70), "x": st.integers(70, 100)}
    ),
    south_up=st.booleans(),
    times=st.sampled_from([None, "7D"]),
    seed=st.integers(0, 99),
)
def test_a_mask_is_dilated_across_the_seams_of_chunks(tmp_path_factory, chunks, south_up, times, seed):
    cube = make_cube(90, 140, 3, 1, seed).to_dataset("band").isel(y=slice(None, None, -1 if south_up else 1))
    classes = np.random.default_rng(seed).choice([4, 7, 9], cube.B02.shape, p=[0.798, 0.2, 0.002])
    cube["SCL"] = cube.B02.dims, classes.astype("u1")
    options = {"mask": "SCL", "times": times, "nodata": 0, **LINEAR}
    store = cube.chunk(chunks).nllrtc.fill_to_zarr(tmp_path_factory.mktemp("out"), quality=True, **options)
    xr.testing.assert_equal(store, cube.nllrtc.fill_with_quality(**options))


def test_what_is_cheap_to_slice_is_not_staged(cube, tmp_path, staged):
    cube.drop_vars("band").chunk(y=64, x=64).to_dataset(name="a").to_zarr(tmp_path / "in", consolidated=False)
    expected = cube.nllrtc.fill(**FAST)
    for name, source in {"memory": cube, "zarr": xr.open_zarr(tmp_path / "in", consolidated=False).a}.items():
        np.testing.assert_array_equal(source.nllrtc.fill_to_zarr(tmp_path / name, **FAST).filled, expected)
    assert not staged


def test_scratch_does_not_grow_with_the_extent(tmp_path, monkeypatch):
    peaks = []
    after_each_window(monkeypatch, lambda: peaks[-1].append(len(list(tmp_path.glob("scratch/*/*/*")))))
    for rows in (512, 2048):
        peaks.append([])
        cube = constant_cube(rows, 128)[..., :128]
        with dask.config.set(scheduler="synchronous"):
            cube.nllrtc.fill_to_zarr(tmp_path / str(rows), scratch=tmp_path / "scratch", **LINEAR)
    assert 0 < max(peaks[1]) <= max(peaks[0]) < 4
    assert not list((tmp_path / "scratch").iterdir())


def test_by_default_it_lies_in_the_store_and_a_finished_one_holds_none(coarse, out, unbroken, staged):
    coarse.nllrtc.fill_to_zarr(out, **LINEAR)
    (folder,) = staged
    assert folder.startswith(str(out.resolve()))
    assert contents(out) == unbroken
    assert {path.name for path in (out / "_nllrtc").iterdir()} == {"windows", "zarr.json"}


def test_one_machine_that_writes_to_a_bucket_stages_on_its_disk(coarse, bucket, tmp_path, unbroken, staged):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        coarse.nllrtc.fill_to_zarr(bucket.url("out"), storage_options=bucket.access, **LINEAR)
    assert [folder.startswith(str(tmp_path.resolve())) for folder in staged] == [True]
    assert not list(tmp_path.iterdir())
    assert not any("scratch" in key for key in bucket.written)
    assert bucket.contents("out") == unbroken


@pytest.mark.parametrize("denied", [False, True])
def test_scratch_in_a_bucket_that_may_deny_deletes(coarse, bucket, unbroken, denied):
    bucket.denies_deletes = denied
    places = {"scratch": bucket.url("scratch"), "storage_options": bucket.access}
    with pytest.warns(UserWarning, match="Cannot delete the scratch") if denied else nullcontext():
        coarse.nllrtc.fill_to_zarr(bucket.url("out"), **places, **LINEAR)
    left = bucket.contents("out")
    assert {key: left[key] for key in left if not (denied and "/claims/" in key)} == unbroken
    assert bool(bucket.contents("scratch")) == denied


@pytest.mark.parametrize("scratch", ["", __file__], ids=["empty", "file"])
def test_scratch_that_is_no_folder_is_named_in_the_refusal(coarse, out, scratch):
    with pytest.raises(ValueError, match=r"scratch=.* is not a folder"):
        coarse.nllrtc.fill_to_zarr(out, scratch=scratch, **LINEAR)


def test_a_full_scratch_disk_stops_the_run_and_loses_nothing(coarse, out, tmp_path, unbroken, monkeypatch):
    def fill_up(location, name, content, write=Location.set):
        if "scratch" in location.path and finished_windows(out):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(location, name, content)

    with monkeypatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(Location, "set", fill_up)
        with pytest.raises(IncompleteStoreError, match=r"no room in the scratch space .*disk as scratch="):
            coarse.nllrtc.fill_to_zarr(out, scratch=tmp_path / "small", **LINEAR)
    assert finished_windows(out)
    assert not list((tmp_path / "small").iterdir())
    coarse.nllrtc.fill_to_zarr(out, **LINEAR)
    assert contents(out) == unbroken


def test_scratch_that_is_cleaned_away_again_and_again_costs_no_window(
    coarse, out, tmp_path, unbroken, monkeypatch, staged
):
    after_each_window(monkeypatch, lambda: shutil.rmtree(tmp_path / "scratch", True))
    with dask.config.set(scheduler="synchronous"):
        coarse.nllrtc.fill_to_zarr(out, scratch=tmp_path / "scratch", retries=2, **LINEAR)
    assert staged.total() > 4 * 4
    assert contents(out) == unbroken


@pytest.mark.parametrize("retries", [0, 4])
def test_a_lost_object_costs_only_its_own_tile(out, tmp_path, monkeypatch, retries):
    cube, lost = make_cube(64, 1600, dates=2, bands=1), Counter()

    def lose(location, name, content, write=Location.set):
        is_first = "scratch" in location.path and name != "README" and not lost[name]
        if is_first and name.endswith(("200", "400", "600", "800")):
            lost[name] += 1
        else:
            write(location, name, content)

    monkeypatch.setattr(Location, "set", lose)
    source = Remote(cube.values, tmp_path / "log")
    store = source.under(cube, 100).nllrtc.fill_to_zarr(out, retries=retries, **LINEAR)
    np.testing.assert_array_equal(store.filled, cube.nllrtc.fill(**LINEAR))
    assert len(lost) == 6
    if retries:
        again = {x for (_, x), count in source.reads().items() if count > 1}
        assert again == {200, 400, 600, 800, 1200, 1400}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("other", ["part", "region", "store"])
def test_a_job_that_ends_spares_the_scratch_of_one_that_runs(
    coarse, out, tmp_path, unbroken, monkeypatch, staged, other
):
    options = {"scratch": tmp_path / "scratch", "retries": 0, **LINEAR}
    first, second = {
        "part": ({"part": (0, 2)}, {"part": (1, 2)}),
        "region": ({"region": {"x": slice(128)}}, {"region": {"x": slice(128, None)}}),
        "store": ({}, {}),
    }[other]
    once = threading.Lock()

    def overtake():
        if once.acquire(blocking=False):
            source, store = (coarse * 2, tmp_path / "other") if other == "store" else (coarse, out)
            source.nllrtc.fill_to_zarr(store, nodata=0, **second, **options)

    after_each_window(monkeypatch, overtake)
    with dask.config.set(scheduler="synchronous"):
        coarse.nllrtc.fill_to_zarr(out, **first, **options)
    assert len(staged) == 2
    assert contents(out) == unbroken
    assert not list((tmp_path / "scratch").iterdir())


def test_other_files_in_the_scratch_folder_are_left_alone(coarse, out, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    coarse.nllrtc.fill_to_zarr(out, scratch=tmp_path, **LINEAR)
    assert {path.name for path in tmp_path.iterdir()} == {"notes.txt", out.name}


def test_scratch_may_be_the_folder_of_the_store_itself(coarse, out, unbroken):
    coarse.nllrtc.fill_to_zarr(out, scratch=out, **LINEAR)
    assert contents(out) == unbroken
