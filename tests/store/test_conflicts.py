"""Two runs never mix their pixels in one store."""

import asyncio
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from zarr.storage import LocalStore, WrapperStore

from tests.store.cubes import LINEAR, contents, finished_windows, make_cube
from tests.store.test_resuming import race
from xr_nllrtc._cli.reports import read_status
from xr_nllrtc._store import writer
from xr_nllrtc._store.run import claims, verify
from xr_nllrtc._store.storage.location import locate

# The racing jobs here are threads, which undo each other's `catch_warnings`.
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


class Stalling(WrapperStore):
    """A store whose first write of a chunk has been sent, and lands only once `landing` is set."""

    def __init__(self, path):
        super().__init__(LocalStore(path))
        self.sent, self.landing = threading.Event(), threading.Event()

    def with_read_only(self, read_only=False):
        return self._store.with_read_only(read_only)

    async def set(self, key, value):
        if key.startswith("filled/c/"):
            self.sent.set()
            while not self.landing.is_set():
                await asyncio.sleep(0.01)
        await self._store.set(key, value)


@pytest.fixture
def stalled(out):
    """A run of other pixels into `out`, in the middle of its first write."""
    store = Stalling(out)
    with dask.config.set(scheduler="synchronous"), ThreadPoolExecutor(1) as pool:
        call = pool.submit(make_cube(seed=1).nllrtc.fill_to_zarr, store, **LINEAR)
        assert store.sent.wait(120)
        yield store, call
        store.landing.set()


def is_complete(out):
    return read_status(locate(out))["complete"]


def test_an_overwrite_waits_for_a_write_that_is_under_way(cube, out, unbroken, stalled, monkeypatch):
    store, old = stalled
    monkeypatch.setattr(writer, "note", lambda text: store.landing.set())
    cube.nllrtc.fill_to_zarr(out, overwrite=True, **LINEAR)
    assert store.landing.is_set()
    assert "overwritten by another run" in str(old.exception(120))
    assert contents(out) == unbroken


@pytest.mark.parametrize("how", ["overwritten", "deleted"])
def test_a_write_that_nobody_waited_for_marks_the_store(cube, out, unbroken, stalled, monkeypatch, how):
    store, old = stalled
    monkeypatch.setattr(claims, "LONGEST_WRITE", 0)
    if how == "deleted":
        shutil.rmtree(out)
    cube.nllrtc.fill_to_zarr(out, overwrite=how == "overwritten", **LINEAR)
    store.landing.set()
    assert "overwritten by another run" in str(old.exception(120))
    assert not is_complete(out)
    with pytest.raises(ValueError, match=r"may now hold its pixels.*overwrite=True"):
        cube.nllrtc.fill_to_zarr(out, **LINEAR)
    cube.nllrtc.fill_to_zarr(out, overwrite=True, **LINEAR)
    assert contents(out) == unbroken


def test_a_second_call_with_other_pixels_is_refused_and_the_first_goes_on(cube, out, stalled):
    store, first = stalled
    with pytest.raises(ValueError, match="Another run has begun to write other pixels"):
        cube.nllrtc.fill_to_zarr(out, region={"y": slice(64), "x": slice(64)}, **LINEAR)
    store.landing.set()
    np.testing.assert_array_equal(first.result(120).filled, make_cube(seed=1).nllrtc.fill(**LINEAR))
    assert not list(out.glob("_nllrtc/claims/*/*"))


def test_a_second_call_with_the_same_pixels_helps(out, stalled):
    store, first = stalled
    expected = make_cube(seed=1).nllrtc.fill(**LINEAR)
    np.testing.assert_array_equal(make_cube(seed=1).nllrtc.fill_to_zarr(out, **LINEAR).filled, expected)
    store.landing.set()
    np.testing.assert_array_equal(first.result(120).filled, expected)


def test_a_window_that_two_runs_disputed_is_always_checked_on_resuming(out, stalled, monkeypatch):
    store, first = stalled
    monkeypatch.setattr(verify, "_BYTES_TO_READ", 0)
    other = make_cube(seed=1)
    other[..., :64, 128:192] //= 2
    other.nllrtc.fill_to_zarr(out, region={"x": slice(64, 192)}, **LINEAR)
    store.landing.set()
    assert "other pixels" in str(first.exception(120))
    with pytest.raises(ValueError, match=r"other pixels \(in y=0:64,x=128:192"):
        make_cube(seed=1).nllrtc.fill_to_zarr(out, **LINEAR)
    assert not is_complete(out)


@pytest.mark.parametrize("columns", [64, 128, 400])
@pytest.mark.parametrize("overwrite", [False, True])
def test_of_two_calls_at_once_none_returns_the_others_pixels(out, monkeypatch, columns, overwrite):
    cubes, results = [make_cube(64, columns, seed=seed) for seed in range(2)], {}

    def call(number):
        results[number] = cubes[number].nllrtc.fill_to_zarr(out, overwrite=overwrite, **LINEAR)

    errors = race(monkeypatch, lambda: call(0), lambda: call(1))
    assert all(isinstance(error, ValueError | None) for error in errors)
    assert len(results) == is_complete(out)
    for number, result in results.items():
        np.testing.assert_array_equal(result.filled, cubes[number].nllrtc.fill(**LINEAR))


def test_jobs_of_one_window_each_do_not_complete_a_store_from_two_sources(out, monkeypatch):
    cubes = [make_cube(64, 128, seed=seed) for seed in range(2)]
    calls = [lambda n=n: cubes[n].nllrtc.fill_to_zarr(out, part=(n, 2), **LINEAR) for n in range(2)]
    assert any("other pixels" in str(error) for error in race(monkeypatch, *calls))
    assert len(finished_windows(out)) < 2
