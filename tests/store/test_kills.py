"""SIGKILL of the driver or a worker, at random moments. Set XR_NLLRTC_KILLS=100 for a long run."""

import asyncio
import multiprocessing
import os
import random
import re
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest
import xarray as xr
from distributed import Client, LocalCluster, Worker

from tests.store.cubes import LINEAR, Remote, contents, file_versions, finished_windows, make_cube
from tests.store.test_clusters import ROOT, wait_until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
KILLS = int(os.environ.get("XR_NLLRTC_KILLS", 8)) // 2  # of each kind
WINDOWS = 12


@pytest.fixture
def start(monkeypatch):
    """Starts a function in a process that has its imports already."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    context, processes = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload([__name__, "xr_nllrtc._store.writer", "xr_nllrtc._store.request"])

    def started(function, *arguments):
        processes.append(context.Process(target=function, args=arguments))
        processes[-1].start()
        return processes[-1]

    yield started
    for process in processes:
        process.kill()
        process.join()


def drive(out):
    cube = make_cube()
    source = Remote(cube.values, out.with_suffix(".log"), delay=0.03).under(cube, 100)
    source.nllrtc.fill_to_zarr(out, progress=False, **LINEAR)


def append(out):
    cube = make_cube(64, 200, dates=10)[2:]
    source = Remote(cube.values, out.with_suffix(".log"), delay=0.01).under(cube, 100)
    source.nllrtc.fill_to_zarr(out, append=True, progress=False, **LINEAR)


def work(address, folder):
    async def serve():
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(folder)}
        async with Worker(address, nthreads=1, memory_limit=0, **options) as worker:
            await worker.finished()

    asyncio.run(serve())


class Witness:
    """Picks the moments at which one store's run is killed, and checks that no finished window is redone."""

    def __init__(self, out, rng):
        self.out, self.rng, self.kept = out, rng, {}

    def steps(self):
        log = self.out.with_suffix(".log")
        reads = len(log.read_text().splitlines()) if log.exists() else 0
        return self.out.exists() + reads + len(finished_windows(self.out))

    def kill(self, process, is_running):
        moment = self.steps() + self.rng.randint(1, 7)
        wait_until(lambda: self.steps() >= moment or not is_running())
        time.sleep(self.rng.uniform(0, 0.02))
        process.kill()
        process.join()
        done = finished_windows(self.out)
        ends = tuple(f"/{row}/{column}" for row, column in done)
        versions = file_versions(self.out, "filled/c/*/*/*/?")
        assert self.kept.items() <= versions.items()
        self.kept = {name: held for name, held in versions.items() if name.endswith(ends)}
        return len(done) < WINDOWS

    def assert_whole(self, unbroken):
        assert self.kept.items() <= file_versions(self.out).items()
        assert contents(self.out) == unbroken


def test_of_the_driver(tmp_path, unbroken, start):
    rng, kills, left_scratch = random.Random(0), 0, 0
    for number in count():
        witness = Witness(out := tmp_path / f"{number}.zarr", rng)
        while kills < KILLS and witness.kill(driver := start(drive, out), driver.is_alive):
            assert driver.exitcode < 0
            kills += 1
            left_scratch += any(out.glob("_nllrtc/nllrtc-scratch-*"))
        drive(out)
        witness.assert_whole(unbroken)
        if kills == KILLS:
            break
    assert left_scratch


def test_of_a_worker(tmp_path, unbroken, start):
    rng, kills = random.Random(0), 0
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **loopback) as cluster, Client(cluster), ThreadPoolExecutor(1) as pool:
        workers = [start(work, cluster.scheduler_address, tmp_path) for _ in range(2)]
        for number in count():
            witness = Witness(out := tmp_path / f"{number}.zarr", rng)
            call = pool.submit(drive, out)
            while kills < KILLS and not call.done():
                victim = workers.pop(rng.randrange(2))
                kills += witness.kill(victim, lambda call=call: not call.done())
                workers.append(start(work, cluster.scheduler_address, tmp_path))
            call.result(120)
            witness.assert_whole(unbroken)
            if kills == KILLS:
                break


def test_of_an_append_while_a_reader_looks_on(tmp_path, start):
    def read(store):
        return xr.open_zarr(store, mask_and_scale=False, chunks=None).load()

    def watch(store, stop):
        while not stop.wait(0.02):
            seen = read(store)
            assert seen.identical(old) or seen.identical(new)

    first, whole = tmp_path / "first.zarr", tmp_path / "whole.zarr"
    make_cube(64, 200, dates=10)[:5].nllrtc.fill_to_zarr(first, chunks={"time": 2}, **LINEAR)
    append(shutil.copytree(first, whole))
    old, new, rng, kills = read(first), read(whole), random.Random(0), 0
    while kills < KILLS:
        out, stop = shutil.copytree(first, tmp_path / f"{kills}.zarr"), threading.Event()
        with ThreadPoolExecutor(1) as pool:
            reader = pool.submit(watch, out, stop)
            try:
                while kills < KILLS:
                    driver, changes = start(append, out), rng.randint(1, 12)
                    while changes and driver.is_alive():  # so that kills fall where things are written
                        before = files_in(out)
                        wait_until(lambda: files_in(out) != before or not driver.is_alive())  # noqa: B023
                        changes -= 1
                    driver.kill()
                    driver.join()
                    if not driver.exitcode:
                        break
                    assert driver.exitcode < 0
                    kills += 1
                append(out)
            finally:
                stop.set()
            reader.result()
        assert alike(contents(out)) == alike(contents(whole))
        shutil.rmtree(out)


def alike(objects):
    """An append's records have its random id in their keys."""
    return {re.sub(r"windows-\w+", "windows", key): content for key, content in objects.items()}


def files_in(folder):
    return {(parent, name) for parent, _, names in os.walk(folder) for name in names}
