"""`append=True` adds later dates to a store, and changes nothing that a reader could see before."""

import errno
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.abc.store import RangeByteRequest
from zarr.storage import LocalStore, WrapperStore

from tests.store import test_format as first_release
from tests.store import test_second_release as second_release
from tests.store.cubes import FAST, LINEAR, Remote, contents, file_versions, make_cube
from tests.store.test_clusters import threads_cluster
from tests.store.test_conflicts import Stalling
from xr_nllrtc import IncompleteStoreError, NllrtcWarning
from xr_nllrtc._cli import main
from xr_nllrtc._store import append
from xr_nllrtc._store.format import ledger
from xr_nllrtc._store.run import claims
from xr_nllrtc._store.storage.location import locate

# The racing jobs here are threads, which undo each other's `catch_warnings`.
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

APPEND = {**LINEAR, "append": True, "progress": False}
DAY = np.timedelta64(1, "D")


@pytest.fixture
def cube():
    """Two windows, and ten dates that are ten days apart."""
    return make_cube(40, 100, dates=10)


@pytest.fixture
def stored(cube, out):
    """`out`, with the first five dates in chunks of two."""
    cube[:5].nllrtc.fill_to_zarr(out, chunks={"time": 2}, **APPEND)
    return out


def joined(*fills):
    """Each fill's dates that are later than those of the one before."""
    parts = [fills[0]]
    for fill in fills[1:]:
        parts.append(fill.isel(time=fill.time.values > parts[-1].time.values.max()))
    extra = {"data_vars": "minimal"} if isinstance(parts[0], xr.Dataset) else {}
    return xr.concat(parts, "time", coords="minimal", compat="override", **extra)


def both_fills(cube):
    return joined(cube[:5].nllrtc.fill(**LINEAR), cube[2:].nllrtc.fill(**LINEAR))


def read(store):
    return xr.open_zarr(store, mask_and_scale=False, chunks=None).load()


def status(store, capsys):
    capsys.readouterr()
    assert main(["status", str(store), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"zarr_format": 2, "chunks": {"time": 3}},
        {"shards": True},
        {"shards": {"time": 4}, "chunks": {"time": 2, "y": 16}},
    ],
)
def test_later_dates_are_added_and_stored_ones_stay(cube, out, layout):
    pieces = [cube[:5], cube[2:7], cube[4:].chunk(time=1)]
    for piece in pieces:
        store = piece.nllrtc.fill_to_zarr(out, **layout, **APPEND)
    expected = joined(*(piece.nllrtc.fill(**LINEAR) for piece in pieces))
    xr.testing.assert_equal(store.filled, expected)
    xr.testing.assert_identical(read(out), xr.open_zarr(out, consolidated=False, mask_and_scale=False))
    assert ledger.read_ledger(locate(out)).manifest["format_version"] == 1


def test_quality_layers_and_what_passes_through_grow_and_a_static_layer_stays(out):
    cube = second_release.source().isel(y=slice(40), x=slice(100))
    cube = cube.assign(dem=cube.B04[0].drop_vars("time") * 1.0, sun=("time", np.linspace(20, 40, 12)))
    cube["B08"] = cube.B08.transpose("x", "time", "y")
    call = {"mask": "SCL", "quality": True, **FAST}
    first, recent = cube.isel(time=slice(7)), cube.isel(time=slice(3, None)).assign(dem=cube.dem + 1)
    for piece in (first, recent):
        store = piece.nllrtc.fill_to_zarr(out, append=True, **call)
    del call["quality"]
    expected = joined(*(piece.nllrtc.fill_with_quality(**call) for piece in (first, recent)))
    for name in expected:
        np.testing.assert_array_equal(store[name], expected[name].transpose(..., *store[name].dims))
    np.testing.assert_array_equal(store.dem, cube.dem)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(2, 6), st.integers(1, 4), st.booleans(), st.permutations(range(8)))
def test_any_split_and_any_order_of_the_cube(tmp_path_factory, split, chunk, south_up, order):
    cube, out = make_cube(20, 30, dates=8, bands=1), tmp_path_factory.mktemp("split")
    cube = cube.isel(y=slice(None, None, -1 if south_up else 1))
    cube[:split].nllrtc.fill_to_zarr(out, chunks={"time": chunk}, **LINEAR)
    store = cube[list(order)].nllrtc.fill_to_zarr(out, **APPEND)
    xr.testing.assert_equal(store.filled, joined(*(c.nllrtc.fill(**LINEAR) for c in (cube[:split], cube))))


def test_with_nothing_new_nothing_changes(cube, stored):
    before = file_versions(stored)
    for piece in (cube[:5], cube[1:3]):
        assert piece.nllrtc.fill_to_zarr(stored, **APPEND).sizes["time"] == 5
    assert file_versions(stored) == before


def test_a_call_without_append_is_as_before(cube, stored):
    with pytest.raises(ValueError, match=r"other dates.*pass append=True"):
        cube.nllrtc.fill_to_zarr(stored, **LINEAR)
    cube[2:].nllrtc.fill_to_zarr(stored, **APPEND)
    before = file_versions(stored)
    cube[:5].nllrtc.fill_to_zarr(stored, **LINEAR)
    assert file_versions(stored) == before
    assert cube[:5].nllrtc.fill_to_zarr(stored, overwrite=True, **LINEAR).sizes["time"] == 5
    xr.testing.assert_equal(cube[2:].nllrtc.fill_to_zarr(stored, **APPEND).filled, both_fills(cube))


class TestDates:
    @pytest.mark.parametrize("times", ["7D", "2W", "MS", "36h", np.timedelta64(7, "D")])
    def test_a_step_carries_on_the_rhythm_of_the_store(self, cube, out, times):
        cube = cube[..., :8, :8].assign_coords(time=cube.time + np.timedelta64(10, "h"))
        first = cube[:5].nllrtc.fill_to_zarr(out, times=times, **APPEND).load()
        store = cube[3:].nllrtc.fill_to_zarr(out, times=times, **APPEND)
        dates = cube.nllrtc.fill(times=times, **LINEAR).time
        np.testing.assert_array_equal(store.time, dates)
        added = cube[3:].nllrtc.fill(times=dates[first.sizes["time"] :], **LINEAR)
        xr.testing.assert_equal(store.filled, joined(first.filled, added))
        before = file_versions(out)
        cube[1:].nllrtc.fill_to_zarr(out, times=times, **APPEND)
        assert file_versions(out) == before

    def test_a_list_holds_the_last_dates_back(self, cube, out):
        for stop, count in ((3, 1), (6, 4), (10, 8)):
            settled = pd.date_range("2020-01-01", cube.time.values[stop - 1] - 20 * DAY, freq="10D")
            store = cube[max(stop - 7, 0) : stop].nllrtc.fill_to_zarr(out, times=settled, **APPEND)
            np.testing.assert_array_equal(store.time, cube.time[:count])

    def test_another_step_is_refused(self, cube, out):
        cube[:5].nllrtc.fill_to_zarr(out, times="10D", **APPEND)
        with pytest.raises(ValueError, match=r"dates 10 days apart in the store, times='5D' now"):
            cube.nllrtc.fill_to_zarr(out, times="5D", **APPEND)

    @pytest.mark.parametrize("times", [None, "20D"])
    def test_a_cube_without_context_is_warned_of(self, cube, out, times):
        cube[:5].nllrtc.fill_to_zarr(out, times=times, **APPEND)
        with pytest.warns(NllrtcWarning, match="no context: it begins at 2020-03-11") as caught:
            store = cube[7:].nllrtc.fill_to_zarr(out, times=times, **APPEND)
        assert caught[0].filename == __file__
        np.testing.assert_array_equal(store.time, cube.time[[0, 2, 4, 8] if times else np.r_[:5, 7:10]])

    AXES = {  # noqa: RUF012
        "finer": lambda t: t + np.arange(10) // 7 * np.timedelta64(37_123_456_789, "us"),
        "seconds": lambda t: t.astype("M8[s]"),
        "zone": lambda t: pd.DatetimeIndex(t).tz_localize("Asia/Tokyo"),
        "noleap": lambda t: xr.date_range(
            "2020", periods=10, freq="246h", calendar="noleap", use_cftime=True
        ),
        "durations": lambda t: t - t[0] + np.arange(10) // 7 * np.timedelta64(1, "h"),
        "numbers": lambda t: ("time", np.arange(10) * 10, {"units": "days since 2020-01-01"}),
        "fractions": lambda t: np.arange(10) * 10 + np.arange(10) // 7 / 4,
        "digits": lambda t: pd.DatetimeIndex(t).strftime("%Y%m%d").astype(int),
        "text": lambda t: np.datetime_as_string(t, "D"),
    }

    @pytest.mark.parametrize("axis", AXES)
    @pytest.mark.parametrize(("zarr_format", "times"), [(3, None), (2, None), (3, "20D")])
    def test_every_kind_of_time(self, cube, tmp_path, axis, zarr_format, times):
        cube = cube[..., :4, :4].assign_coords(time=self.AXES[axis](cube.time.values))
        times = 12.5 if times and axis == "fractions" else times
        call = {"zarr_format": zarr_format, "times": times, **APPEND}
        for piece in (cube[:3], cube[1:8], cube[4:]):
            store = piece.nllrtc.fill_to_zarr(tmp_path / "pieces", **call)
        whole = cube.nllrtc.fill_to_zarr(tmp_path / "whole", **call)
        np.testing.assert_array_equal(store.time, whole.time)

    @pytest.mark.parametrize("axis", ["noleap", "numbers", "fractions", "durations"])
    def test_another_kind_of_time_is_refused(self, cube, stored, axis):
        with pytest.raises(ValueError, match="another kind of time"):
            cube.assign_coords(time=self.AXES[axis](cube.time.values)).nllrtc.fill_to_zarr(stored, **APPEND)

    @pytest.mark.parametrize("zarr_format", [2, 3])
    def test_coords_along_time_grow_whatever_the_loader_gives(self, cube, out, zarr_format):
        cube = cube[..., :4, :4].assign_coords(
            id=("time", ["a"] * 5 + ["longer"] * 5),
            orbit=("time", np.arange(10)),
            night=("time", np.arange(10) > 2),
            made=("time", cube.time.values + DAY),
            platform="2a",
        )
        first = cube[:5].assign_coords(cover=("time", np.arange(5)), level=("time", list("abcde")))
        first.nllrtc.fill_to_zarr(out, zarr_format=zarr_format, **APPEND)
        cube[2:7].assign_coords(cover=0.5).drop_vars(["orbit", "made"]).nllrtc.fill_to_zarr(out, **APPEND)
        with pytest.warns(NllrtcWarning, match="no value for each date of platform"):
            store = cube.assign_coords(platform="2b").nllrtc.fill_to_zarr(out, **APPEND)
        for name in ("id", "night"):
            np.testing.assert_array_equal(store[name], cube[name])
        for name in ("orbit", "made"):
            np.testing.assert_array_equal(store[name], cube[name].where(~cube.orbit.isin([5, 6])))
        np.testing.assert_array_equal(store.cover, [0, 1, 2, 3, 4, 0.5, 0.5, *[np.nan] * 3])
        assert store.level.values.tolist() == [*"abcde", *[""] * 5]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c[..., 1:], {}, "another grid"),
        (lambda c: c.assign_coords(x=c.x + 10), {}, "another grid"),
        (lambda c: c.rio.write_crs(32634), {}, "CRS"),
        (lambda c: c[:, ::-1], {}, "other bands"),
        (lambda c: c.astype("i4"), {}, "another dtype"),
        (lambda c: c.assign_attrs(nodata=1), {}, "other nodata"),
        (lambda c: c.assign_attrs(scale_factor=0.1), {}, "another scale"),
        (lambda c: c.assign_attrs(units="K"), {}, "other units"),
        (lambda c: c.to_dataset(name="other"), {}, "other variables"),
        (lambda c: c, {"mask": np.eye(40, 100, dtype=bool)}, "another mask"),
        (lambda c: c, {"method": "fast", **FAST}, "other options"),
        (lambda c: c, {"max_gap": "20D"}, "other options"),
        (lambda c: c, {"quality": True}, "other options"),
        (lambda c: c, {"times": "10D"}, "only one of the two passes times="),
        (lambda c: c, {"chunks": {"time": 1}}, "another layout"),
        (lambda c: c, {"overwrite": True}, "Pass only one"),
        (lambda c: c.drop_vars("time"), {}, "has no coordinate"),
    ],
)
def test_another_cube_or_call_is_refused_before_anything_is_written(cube, stored, change, options, message):
    before = file_versions(stored)
    with pytest.raises(ValueError, match=message) as caught:
        change(cube).nllrtc.fill_to_zarr(stored, **APPEND | options)
    assert "pass overwrite" not in str(caught.value)
    assert file_versions(stored) == before


def test_one_band_under_another_label_and_another_rule_for_the_mask_are_refused(cube, tmp_path):
    cube[:5, :1].nllrtc.fill_to_zarr(tmp_path / "band", **APPEND)
    with pytest.raises(ValueError, match="other labels along 'band'"):
        cube[:, 1:].nllrtc.fill_to_zarr(tmp_path / "band", **APPEND)
    scene = second_release.source().isel(x=slice(64))
    scene.isel(time=slice(5)).nllrtc.fill_to_zarr(tmp_path / "mask", mask="SCL", **APPEND)
    with pytest.raises(ValueError, match="another mask"):
        scene.nllrtc.fill_to_zarr(tmp_path / "mask", mask="SCL:classes=9", **APPEND)


def test_an_unfinished_store_is_resumed_by_its_own_call_and_by_no_other(cube, out):
    cube[:5].nllrtc.fill_to_zarr(out, part=(0, 2), **APPEND)
    with pytest.raises(ValueError, match=r"which is unfinished.*Repeat the first call"):
        cube.nllrtc.fill_to_zarr(out, **APPEND)
    store = cube[:5].nllrtc.fill_to_zarr(out, **APPEND)
    xr.testing.assert_equal(store.filled, cube[:5].nllrtc.fill(**LINEAR))


class TestUnfinished:
    @pytest.fixture
    def half(self, cube, stored):
        old = read(stored)
        cube[2:].nllrtc.fill_to_zarr(stored, part=(1, 2), **APPEND)
        xr.testing.assert_identical(read(stored), old)
        return stored

    def test_the_job_that_writes_the_last_window_publishes(self, cube, half):
        store = cube[2:].nllrtc.fill_to_zarr(half, region={"x": slice(0, 10)}, **APPEND)
        xr.testing.assert_equal(store.filled, both_fills(cube))

    def test_also_where_a_job_lists_only_some_rows(self, out, monkeypatch):
        monkeypatch.setattr(ledger, "_FEW_WINDOWS", 0)
        monkeypatch.setattr(ledger, "_OTHER_ROWS", 1)
        cube = make_cube(64 * 6, 4)
        cube[:2].nllrtc.fill_to_zarr(out, **APPEND)
        cube.nllrtc.fill_to_zarr(out, region={"y": slice(64, None)}, **APPEND)
        assert cube.nllrtc.fill_to_zarr(out, region={"y": slice(64)}, **APPEND).sizes["time"] == 4

    def test_status_and_plan_tell_of_it(self, cube, half, capsys):
        found = status(half, capsys)
        assert (found["complete"], found["dates"], found["missing"]) == (False, 5, ["y=0:40,x=0:64"])
        main(["status", str(half)])
        text = capsys.readouterr().out
        assert "1 of 2 windows (50%) of an append" in text
        assert f"deleting {half / '_nllrtc' / 'appends'}" in text
        plan = " ".join(str(cube[2:].nllrtc.plan(half, **APPEND)).split())
        assert "Append: 5 dates, 2020-02-20 to 2020-03-31, after the store's 5; it has been begun" in plan
        assert "1 to write, of 2" in plan
        cube[2:].nllrtc.fill_to_zarr(half, **APPEND)
        found = status(half, capsys)
        assert (found["complete"], found["dates"], found["append"]) == (True, 10, None)
        assert "Append: nothing" in " ".join(str(cube.nllrtc.plan(half, **APPEND)).split())

    def test_a_different_one_is_refused_until_it_is_given_up(self, cube, half):
        other = make_cube(40, 100, dates=10, seed=1)
        other[5:7, :, :, 64:] = other[:5, :, :, 64:] = 0  # these chunks are empty, and must not stay
        before = file_versions(half)
        for different in (cube[2:8], other[2:]):
            with pytest.raises(ValueError, match=r"Another append.*give up the append by deleting"):
                different.nllrtc.fill_to_zarr(half, **APPEND)
        assert file_versions(half) == before
        shutil.rmtree(half / "_nllrtc" / "appends")
        store = other[2:7].nllrtc.fill_to_zarr(half, **APPEND)
        expected = joined(cube[:5].nllrtc.fill(**LINEAR), other[2:7].nllrtc.fill(**LINEAR))
        xr.testing.assert_equal(store.filled, expected)

    def test_records_that_outlast_their_manifest_do_not_count(self, cube, half):
        (half / "_nllrtc/appends/5/zarr.json").unlink()
        assert cube[2:].nllrtc.fill_to_zarr(half, part=(0, 2), **APPEND).sizes["time"] == 5

    def test_a_failed_read_leaves_the_old_store(self, cube, stored, tmp_path):
        broken = Remote(cube[2:].values, tmp_path / "log", broken=(0, 99)).under(cube[2:], 32)
        with pytest.raises(IncompleteStoreError, match="The append to"):
            broken.nllrtc.fill_to_zarr(stored, retries=0, **APPEND)
        assert read(stored).sizes["time"] == 5
        xr.testing.assert_equal(cube[2:].nllrtc.fill_to_zarr(stored, **APPEND).filled, both_fills(cube))


class Watched(WrapperStore):
    """Calls `after` with each key that has been written."""

    def __init__(self, path, after):
        super().__init__(LocalStore(path))
        self.after = after

    def with_read_only(self, read_only=False):
        return self._store.with_read_only(read_only)

    async def set(self, key, value):
        await self._store.set(key, value)
        self.after(key)


@pytest.mark.parametrize(
    ("layout", "hours"), [({"chunks": {"time": 2}}, 1), ({"zarr_format": 2}, 0), ({"zarr_format": 2}, 1)]
)
def test_after_any_write_readers_see_one_whole_store_and_the_append_resumes(cube, tmp_path, layout, hours):
    cube = cube[:, :1].assign_coords(time=cube.time + np.arange(10) // 7 * np.timedelta64(hours, "h"))
    out, moments = tmp_path / "out", []
    cube[:5].nllrtc.fill_to_zarr(out, **layout, **APPEND)
    old = read(out)

    def copy(key):
        if not ("claims" in key or (key.startswith("filled/") and key[-1].isdigit() and moments[2:])):
            moments.append((key, shutil.copytree(out, tmp_path / str(len(moments)), ignore=unfinished)))

    unfinished = shutil.ignore_patterns("*.partial", "claims")
    with dask.config.set(scheduler="synchronous"):
        cube[2:].nllrtc.fill_to_zarr(Watched(out, copy), **APPEND)
    new, files = read(out), contents(out)
    xr.testing.assert_equal(new.filled, both_fills(cube))
    for key, moment in moments:
        if layout == {"zarr_format": 2} and hours and key in ("time/0", "time/.zarray"):
            with pytest.raises(ValueError, match="reshape"):  # v2 has one key for a first chunk
                read(moment)
        else:
            xr.testing.assert_identical(read(moment), new if moment == moments[-1][1] else old)
        cube[2:].nllrtc.fill_to_zarr(moment, **APPEND)
        assert contents(moment) == files


def test_a_publication_that_was_cut_short_is_finished_by_any_append(cube, stored):
    def fail(key):
        if key == "filled/zarr.json":
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        cube[2:8].nllrtc.fill_to_zarr(Watched(stored, fail), **APPEND)
    shutil.rmtree(stored / "_nllrtc" / "appends")
    store = cube[4:].nllrtc.fill_to_zarr(stored, **APPEND)
    xr.testing.assert_equal(
        store.filled, joined(*(c.nllrtc.fill(**LINEAR) for c in (cube[:5], cube[2:8], cube[4:])))
    )


def test_a_shard_keeps_its_chunks_in_place_for_a_reader_that_holds_its_index(cube, out):
    for piece in (cube[:4], cube[:5]):
        piece.nllrtc.fill_to_zarr(out, shards=True, chunks={"x": 16}, **APPEND)
    old, shards = read(out), contents(out)

    class Stale(WrapperStore):
        async def get(self, key, prototype, byte_range=None):
            if byte_range is None or isinstance(byte_range, RangeByteRequest):
                return await self._store.get(key, prototype, byte_range)
            return prototype.buffer.from_bytes(shards[key][-byte_range.suffix :])

    reader = zarr.open_array(Stale(LocalStore(out, read_only=True)), path="filled", mode="r")
    cube.nllrtc.fill_to_zarr(out, **APPEND)
    assert contents(out)["filled/c/1/0/0/0"] != shards["filled/c/1/0/0/0"]
    np.testing.assert_array_equal(reader[4], old.filled[4])


class TestRivals:
    def stall(self, call, store):
        """Make a call, and give its future once its first write of a chunk has been sent."""
        future = ThreadPoolExecutor(1).submit(call)
        assert store.sent.wait(120)
        return future

    def test_the_next_append_waits_for_a_write_of_one_that_was_given_up(self, cube, stored, monkeypatch):
        store, other = Stalling(stored), make_cube(40, 100, dates=10, seed=1)
        with dask.config.set(scheduler="synchronous"):
            old = self.stall(lambda: other[2:].nllrtc.fill_to_zarr(store, **APPEND), store)
            shutil.rmtree(stored / "_nllrtc" / "appends")
            monkeypatch.setattr("xr_nllrtc._store.writer.note", lambda text: store.landing.set())
            result = cube[2:].nllrtc.fill_to_zarr(stored, **APPEND | {"progress": True})
        assert "given up" in str(old.exception(120))
        xr.testing.assert_equal(result.filled, both_fills(cube))

    def test_a_stray_write_costs_the_unfinished_append_and_not_the_store(self, cube, out, monkeypatch):
        monkeypatch.setattr(claims, "LONGEST_WRITE", 0)
        store, call = Stalling(out), {"chunks": {"time": 2}, **APPEND}
        with dask.config.set(scheduler="synchronous"):
            twin = self.stall(lambda: cube[:5].nllrtc.fill_to_zarr(store, **call), store)
            cube[:5].nllrtc.fill_to_zarr(out, **call)
            cube[2:].nllrtc.fill_to_zarr(out, part=(0, 2), **call)
            store.landing.set()
            assert "Another append" in str(twin.exception(120))
        with pytest.raises(ValueError, match=r"may now hold its pixels.*give up the append"):
            cube[2:].nllrtc.fill_to_zarr(out, **call)
        shutil.rmtree(out / "_nllrtc" / "appends")
        xr.testing.assert_equal(cube[2:].nllrtc.fill_to_zarr(out, **call).filled, both_fills(cube))

    @pytest.mark.parametrize("same", [True, False])
    def test_jobs_that_start_together(self, cube, stored, monkeypatch, same):
        barrier, begin = Barrier(2, timeout=60), append.begin_append
        monkeypatch.setattr("xr_nllrtc._store.writer.begin_append", lambda *a: (barrier.wait(), begin(*a))[1])
        cubes = [cube[2:], cube[2:] if same else cube[3:]]
        with ThreadPoolExecutor(2) as pool:
            calls = [
                pool.submit(c.nllrtc.fill_to_zarr, stored, part=(n, 2), **APPEND) for n, c in enumerate(cubes)
            ]
        errors = [str(call.exception()) for call in calls if call.exception()]
        if same:
            assert not errors
            xr.testing.assert_equal(read(stored).filled, both_fills(cube))
        else:
            assert len(errors) == 1
            assert "Another append" in errors[0]
            assert read(stored).sizes["time"] == 5


def test_on_a_cluster_into_a_bucket(cube, bucket):
    call = {"storage_options": bucket.access, "shards": True, **APPEND}
    with threads_cluster(1, memory_limit=0):
        for piece in (cube[:5], cube[2:7], cube[2:]):
            store = piece.chunk(time=1).nllrtc.fill_to_zarr(bucket.url("out.zarr"), **call)
    expected = joined(*(piece.nllrtc.fill(**LINEAR) for piece in (cube[:5], cube[2:7], cube[2:])))
    xr.testing.assert_equal(store.filled, expected)


def test_from_the_command_line(cube, out, tmp_path, capsys):
    for name, piece in (("first.nc", cube[:5]), ("recent.nc", cube[2:])):
        piece.to_dataset(name="filled").to_netcdf(tmp_path / name)
        assert main(["fill", str(tmp_path / name), str(out), "--method", "linear", "--append"]) == 0
    assert "10 dates" in capsys.readouterr().out.splitlines()[-3]
    np.testing.assert_array_equal(read(out).filled, both_fills(cube))


def test_what_a_user_has_added_to_the_store_is_kept(cube, stored):
    group = zarr.open_group(stored, mode="r+", use_consolidated=False)
    group["filled"].attrs["note"] = "mine"
    cube[2:].nllrtc.fill_to_zarr(stored, **APPEND)
    assert zarr.open_array(stored / "filled", mode="r").attrs["note"] == "mine"


@pytest.mark.parametrize("name", ["zarr3", "zarr2", "zarr3_south_up", "zarr3_complete"])
def test_a_store_of_the_first_release_is_extended(out, name):
    shutil.unpack_archive(Path(__file__).parent / "version1" / f"{name}.zip", out)
    cube, call = first_release.source(name), first_release.CALLS[name]
    old = cube.nllrtc.fill_to_zarr(out, **call).load()
    recent = cube.assign_coords(time=cube.time + 25 * DAY + np.timedelta64(1, "s"))
    store = recent.nllrtc.fill_to_zarr(out, append=True, **call)
    options = {key: call[key] for key in call.keys() & {"mask", "method", "max_gap", "search_radius"}}
    xr.testing.assert_identical(store.isel(time=slice(3)), old)
    expected = recent.nllrtc.fill(missed_clouds="trust", **options).isel(time=[1, 2])
    xr.testing.assert_equal(store.B08[3:], expected.B08)


def test_a_store_of_the_second_release_is_extended(out):
    old = read(second_release.unpack("complete", out))
    recent = second_release.source(16).isel(time=slice(6, None))
    store = recent.nllrtc.fill_to_zarr(out, append=True, **second_release.CALL)
    xr.testing.assert_identical(read(out).isel(time=slice(12)), old)
    np.testing.assert_array_equal(store.B04[12:, :9], recent.nllrtc.fill(**second_release.CALL).B04[6:, :9])
    assert not store.B04[:, 100, 150].any()  # it keeps the mask that it began with
