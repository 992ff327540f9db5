"""Bad reads, full disks and Ctrl-C."""

import errno
import re
import signal
import threading
import time

import dask
import numpy as np
import pytest
from zarr.storage import LocalStore, WrapperStore

from tests.store.cubes import LINEAR, Remote, contents, file_versions, finished_windows, make_cube
from xr_nllrtc import IncompleteStoreError
from xr_nllrtc._store.run import retry


@pytest.fixture
def waits(monkeypatch):
    """The back-off's sleeps, which are skipped."""
    slept = []
    monkeypatch.setattr(retry, "FIRST_DELAY", 0.5)
    monkeypatch.setattr(retry, "time", type("Clock", (), {"sleep": staticmethod(slept.append)}))
    return slept


class Faulty(WrapperStore):
    """A local store in which `fault(n)` runs before the n-th chunk of an image is written."""

    def __init__(self, path, fault):
        super().__init__(LocalStore(path))
        self.fault, self.count = fault, 0

    def with_read_only(self, read_only=False):
        return self._store.with_read_only(read_only)

    async def set(self, key, value):
        if key.startswith("filled/c/"):
            self.count += 1
            self.fault(self.count)
        await self._store.set(key, value)


def test_a_failed_read_is_retried_with_back_off(cube, out, tmp_path, unbroken, waits):
    source = Remote(cube.values, tmp_path / "log", broken=(70, 70), failures=3)
    source.under(cube).nllrtc.fill_to_zarr(out, **LINEAR)
    assert waits == [0.5, 1, 2]
    assert {chunk: count for chunk, count in source.reads().items() if count > 1} == {(64, 64): 4}
    assert contents(out) == unbroken


def test_a_read_that_keeps_failing_costs_only_its_windows(cube, out, tmp_path, unbroken):
    source = Remote(cube.values, tmp_path / "log", broken=(70, 199))
    with pytest.raises(
        IncompleteStoreError, match=r"lacks 1 of its 12 windows .y=64:128,x=192:200.*503"
    ) as caught:
        source.under(cube).nllrtc.fill_to_zarr(out, **LINEAR)
    assert caught.value.missing == [{"y": slice(64, 128), "x": slice(192, 200)}]
    assert isinstance(caught.value.__cause__, OSError)
    assert "signature" not in str(caught.value)
    assert len(finished_windows(out)) == 11

    before = file_versions(out)
    Remote(cube.values, tmp_path / "log").under(cube).nllrtc.fill_to_zarr(out, **LINEAR)
    assert before.items() <= file_versions(out).items()
    assert contents(out) == unbroken


def test_a_bad_read_spares_the_windows_beyond_the_coarse_reach(out, tmp_path):
    cube = make_cube(8, 3072, dates=3, bands=1)
    source = Remote(cube.values, tmp_path / "log", broken=(0, 0))
    with pytest.raises(IncompleteStoreError, match="HTTP 503") as caught:
        source.under(cube, 256).nllrtc.fill_to_zarr(out)
    assert max(window["x"].stop for window in caught.value.missing) == 1536
    np.testing.assert_array_equal(cube.nllrtc.fill_to_zarr(out).filled, cube.nllrtc.fill())


def test_expired_signatures_do_not_back_off_for_every_read(cube, out, waits):
    def expired(block):
        raise PermissionError("HTTP 403")

    lazy = cube.chunk(time=1, y=32, x=32)
    with pytest.raises(IncompleteStoreError, match=r"lacks 12 of.*and 4 more.*403"):
        lazy.copy(data=lazy.data.map_blocks(expired, meta=lazy.data._meta)).nllrtc.fill_to_zarr(out, **LINEAR)
    assert 0 < len(waits) < lazy.data.npartitions * 2


def test_a_failed_write_is_retried(cube, out, unbroken):
    def blip(count):
        if count == 5:
            raise ConnectionResetError

    cube.nllrtc.fill_to_zarr(Faulty(out, blip), **LINEAR)
    assert contents(out) == unbroken


def test_a_full_disk_stops_the_run_and_records_only_what_was_written(cube, out, unbroken, waits):
    def fill_up(count):
        if count > 11:
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(IncompleteStoreError, match="No space left on device"):
        cube.nllrtc.fill_to_zarr(Faulty(out, fill_up), **LINEAR)
    assert not waits
    assert len(finished_windows(out)) <= 5
    cube.nllrtc.fill_to_zarr(out, **LINEAR)
    assert contents(out) == unbroken


def test_ctrl_c_stops_all_writing_and_leaves_a_store_that_resumes(cube, out, unbroken):
    def interrupt(count):
        if count == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05 * (count >= 5))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            cube.nllrtc.fill_to_zarr(Faulty(out, interrupt), **LINEAR)
    finally:
        signal.signal(signal.SIGINT, previous)
    stopped = file_versions(out)
    time.sleep(0.2)
    assert file_versions(out) == stopped
    assert len(finished_windows(out)) < 12
    np.testing.assert_array_equal(cube.nllrtc.fill_to_zarr(out, **LINEAR).filled, cube.nllrtc.fill(**LINEAR))
    assert contents(out) == unbroken


class Denying(WrapperStore):
    """A store that denies the writes whose keys match, once it has been created."""

    def __init__(self, path, pattern):
        super().__init__(LocalStore(path))
        self.path, self.pattern = path, pattern

    def with_read_only(self, read_only=False):
        return self._store.with_read_only(read_only)

    async def set(self, key, value):
        if finished_windows(self.path) and re.search(self.pattern, key):
            raise PermissionError("The provided token has expired.")
        await self._store.set(key, value)


@pytest.mark.parametrize(
    ("pattern", "scratch", "why"),
    [("", None, "every write"), ("", "scratch", "every write"), ("^filled/", None, "6 windows in a row")],
)
def test_a_store_that_denies_writes_stops_the_run_soon(out, tmp_path, pattern, scratch, why):
    cube = make_cube(64, 6400, dates=2, bands=1)
    source, options = Remote(cube.values, tmp_path / "log"), {"scratch": scratch and tmp_path / scratch}
    with (
        dask.config.set(num_workers=2),
        pytest.raises(IncompleteStoreError, match=f"{why}.*token has expired"),
    ):
        source.under(cube, 100).nllrtc.fill_to_zarr(Denying(out, pattern), **options, **LINEAR)
    assert source.reads().total() < 16  # of 64


def test_a_few_windows_that_are_denied_cost_only_themselves(cube, out):
    with dask.config.set(scheduler="synchronous"), pytest.raises(IncompleteStoreError) as caught:
        cube.nllrtc.fill_to_zarr(Denying(out, r"^filled/c/\d/\d/1/"), **LINEAR)
    assert [window["y"] for window in caught.value.missing] == [slice(64, 128)] * 4
    assert isinstance(caught.value.__cause__, PermissionError)
