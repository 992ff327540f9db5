"""Real clusters, real S3 requests and real SIGKILLs, all on loopback."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
import s3fs
import xarray as xr
from distributed import Client, LocalCluster, SchedulerPlugin
from zarr.storage import LocalStore

from tests.store.cubes import FAST, LINEAR, Remote, contents, finished_windows, make_cube, without_id
from tests.store.test_extent import constant_cube
from xr_nllrtc import IncompleteStoreError
from xr_nllrtc._blocks import gather
from xr_nllrtc._cli import main
from xr_nllrtc._store.request import prepare, store_spec
from xr_nllrtc._store.run import batches
from xr_nllrtc._store.run.runners import active_runner
from xr_nllrtc._store.storage.location import Location

ROOT = Path(__file__).parents[2]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


@contextmanager
def threads_cluster(workers=2, **options):
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(
            processes=False, n_workers=workers, threads_per_worker=1, **loopback, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="class")
def client():
    with threads_cluster(memory_limit=0) as started:
        yield started


class Watcher(SchedulerPlugin):
    """For each graph that arrives: the tasks that the scheduler holds, and those left from earlier graphs."""

    name = "watcher"

    def __init__(self):
        self.held, self.earlier = [], []

    def update_graph(self, scheduler, *, tasks, **_):
        self.held.append(len(scheduler.tasks))
        self.earlier.append(len(scheduler.tasks.keys() - set(tasks)))


class Elsewhere(LocalStore):
    """A path that is another disk on the workers."""

    def __reduce__(self):
        return LocalStore, (self.root.with_name("worker-disk"),)


class TestOnACluster:
    @pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")
    def test_the_store_is_that_of_threads(self, client, cube, tmp_path):
        cube.chunk(time=1).nllrtc.fill_to_zarr(tmp_path / "cluster", quality=True, **FAST)
        with dask.config.set(scheduler="threads"):
            cube.nllrtc.fill_to_zarr(tmp_path / "threads", quality=True, **FAST)
        assert contents(tmp_path / "cluster") == contents(tmp_path / "threads")

    def test_the_scheduler_holds_few_graphs_and_the_next_is_queued(self, client, out):
        wait_until(lambda: not client.cluster.scheduler.tasks)
        client.cluster.scheduler.add_plugin(watcher := Watcher())
        constant_cube(512, 64).nllrtc.fill_to_zarr(out, **LINEAR)
        client.cluster.scheduler.remove_plugin("watcher")
        assert len(watcher.held) == 1 + 64  # the source, and then each window
        assert max(watcher.held) <= 20
        assert any(watcher.earlier)
        wait_until(lambda: not client.cluster.scheduler.tasks)

    @pytest.mark.parametrize("source", ["persisted", "p2p"])
    def test_sources_that_live_on_the_cluster(self, client, cube, out, unbroken, source):
        lazy = cube.chunk(time=1)
        if source == "p2p":
            lazy = lazy.copy(data=lazy.data.rechunk((-1, -1, 50, 50), method="p2p"))
        (lazy.persist() if source == "persisted" else lazy).nllrtc.fill_to_zarr(out, **LINEAR)
        assert contents(out) == unbroken

    @pytest.mark.parametrize("graph", ["small", "large"])
    @pytest.mark.parametrize("side", [64, 100], ids=["sliced", "staged"])
    def test_the_scheduler_sees_few_tasks_and_each_chunk_is_read_once(
        self, client, out, tmp_path, monkeypatch, graph, side
    ):
        if graph == "large":
            monkeypatch.setattr(batches, "_LARGEST_SOURCE", 0)
        monkeypatch.setattr(gather, "_MOST_CHUNKS", 8)
        cube = make_cube(64, 128, dates=60)
        sources = [Remote(part, tmp_path / f"log{n}") for n, part in enumerate(np.split(cube.values, 3))]
        parts = [source.under(cube[20 * n : 20 * n + 20], side) for n, source in enumerate(sources)]
        before = client.cluster.scheduler.n_tasks
        store = xr.concat(parts, "time").chunk(time=1, band=1).nllrtc.fill_to_zarr(out, **LINEAR)
        assert client.cluster.scheduler.n_tasks - before < 20
        assert {count for source in sources for count in source.reads().values()} == {1}
        np.testing.assert_array_equal(store.filled, cube.nllrtc.fill(**LINEAR))

    def test_the_driver_deletes_no_tile_and_asks_for_no_thread_count(self, client, cube, out, monkeypatch):
        deleters, keys_under = [], Location.keys_under

        def watched(location, name=""):
            if "scratch" in location.path:
                deleters.append(threading.current_thread())
            return keys_under(location, name)

        def counted(*arguments, count=client.nthreads, **options):
            assert threading.current_thread() is not threading.main_thread()
            return count(*arguments, **options)

        monkeypatch.setattr(Location, "keys_under", watched)
        monkeypatch.setattr(client, "nthreads", counted)
        cube.chunk(time=1, y=100, x=100).nllrtc.fill_to_zarr(out, **LINEAR)
        assert len(deleters) == 4
        assert threading.main_thread() not in deleters

    def test_a_bad_read_costs_only_its_window(self, client, cube, out, tmp_path):
        with pytest.raises(IncompleteStoreError, match=r"lacks 1 of.*503"):
            Remote(cube.values, tmp_path / "log", broken=(0, 0)).under(cube).nllrtc.fill_to_zarr(
                out, **LINEAR
            )
        assert len(finished_windows(out)) == 11

    def test_workers_that_do_not_see_the_store(self, client, cube, out):
        for source in (cube, cube.chunk(x=100)):
            with pytest.raises(IncompleteStoreError, match="storage that all workers share"):
                source.nllrtc.fill_to_zarr(Elsewhere(out), **LINEAR)


def test_the_budget_follows_the_workers_memory_and_all_of_them_count():
    cube = constant_cube(128, 64)
    with threads_cluster(memory_limit="2GB") as client:
        client.cluster.scale(6)
        client.cluster.new_spec["options"]["memory_limit"] = "1500MB"
        client.cluster.scale(7)
        client.wait_for_workers(7)
        with active_runner() as runner:
            assert runner.threads == 7
            assert (
                store_spec(*prepare(cube, None, method="linear"), runner).job.plan.budget == 0.8 * 1.5e9 - 3e8
            )


@pytest.mark.parametrize("side", [64, 100], ids=["sliced", "staged"])
def test_an_empty_cluster_is_asked_to_grow(out, side):
    cube = constant_cube(1280, side)
    with threads_cluster(0, memory_limit=0) as client, ThreadPoolExecutor(1) as pool:
        call = pool.submit(cube.nllrtc.fill_to_zarr, out, **LINEAR)
        scheduler = client.cluster.scheduler
        try:
            wait_until(lambda: len(scheduler.unrunnable) + len(scheduler.queued) >= 80 or call.done(), 30)
            assert client.sync(client.scheduler.adaptive_target) >= 8
        finally:
            client.cluster.close()
        assert isinstance(call.exception(120), ConnectionError)


def test_a_scheduler_that_goes_away_ends_the_call(cube, out, tmp_path):
    source = Remote(cube.values, tmp_path / "log", delay=0.1)
    with threads_cluster(memory_limit=0) as client, ThreadPoolExecutor(1) as pool:
        call = pool.submit(source.under(cube).nllrtc.fill_to_zarr, out, **LINEAR)
        wait_until(source.reads)
        client.cluster.close()
        with pytest.raises(ConnectionError, match="same call resumes"):
            call.result(120)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(*arguments):
    process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], cwd=ROOT)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    """An S3 server on loopback, which this process and its children use."""
    port = free_port()
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "no-config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "no-credentials"),
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    with running("moto.server", "-H", "127.0.0.1", "-p", port):
        wait_until(lambda: answers(port))
        files = s3fs.S3FileSystem(endpoint_url=settings["AWS_ENDPOINT_URL"], use_listings_cache=False)
        files.mkdir("bucket")
        yield files
    s3fs.S3FileSystem.clear_instance_cache()


def test_dask_processes_write_to_s3_and_survive_sigkill_of_a_worker(
    bucket, cube, tmp_path, unbroken, capsys, monkeypatch
):
    # Dask then gives up on the dead worker's tasks at once, as it does after repeated pre-emption.
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    address_file, url = tmp_path / "scheduler.json", "s3://bucket/run/out.zarr"
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    shared = ("--scheduler-file", address_file, *loopback)
    with ExitStack() as stack:
        stack.enter_context(running("dask", "scheduler", "--port", 0, *shared))
        worker = ("dask", "worker", "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path, *shared)
        workers = [stack.enter_context(running(*worker)) for _ in range(2)]
        wait_until(lambda: address_file.exists() and address_file.read_text().endswith("}"))
        with Client(scheduler_file=str(address_file)) as client, ThreadPoolExecutor(1) as pool:
            client.wait_for_workers(2, 120)
            source = Remote(cube.values, tmp_path / "log", delay=0.2)
            call = pool.submit(source.under(cube, 100).nllrtc.fill_to_zarr, url, **LINEAR)
            wait_until(lambda: call.done() or len(source.reads()) >= 3)
            workers[0].kill()
            store = call.result(120)
        written = bucket.cat(bucket.find(url))
        assert {name.split("out.zarr/")[1]: without_id(held) for name, held in written.items()} == unbroken
        np.testing.assert_array_equal(store.filled, cube.nllrtc.fill(**LINEAR))

        cube.to_dataset("band").to_netcdf(tmp_path / "in.nc")
        command = ["fill", str(tmp_path / "in.nc"), url, "--method=linear", "--nodata=0", "--quiet"]
        command += ["--scheduler", json.loads(address_file.read_text())["address"]]
        assert main(command) == 1
        assert "other variables" in capsys.readouterr().err
        assert main([*command, "--overwrite"]) == main(["status", url]) == 0
        assert "complete, 1 of 1" in capsys.readouterr().out
        assert not bucket.exists(f"{url}/filled")
