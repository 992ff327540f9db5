"""Signed addresses, servers that fail, and files that are damaged for good."""

import os
import threading
import traceback
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

from tests.files import CLOUDY, DAYS, fill, grid, write
from tests.sources.catalogues import item, save
from tests.sources.server import SECRET, serving, sign
from tests.stac import make_item
from xr_nllrtc import IncompleteStoreError, NllrtcWarning, open_cube
from xr_nllrtc._gdal import forget_remote_files
from xr_nllrtc._store.run import retry

equal = np.testing.assert_array_equal
BANDS = ["red", "nir", "scl"]
QUICK = {"method": "linear", "progress": False}


@pytest.fixture(autouse=True)
def _no_proxy_and_no_waiting(monkeypatch):
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, "127.0.0.1")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("GDAL_HTTP_MAX_RETRY", "0")
    monkeypatch.setattr(retry, "FIRST_DELAY", 0.001)
    forget_remote_files()  # a later server may get the same port


@pytest.fixture
def items(tmp_path):
    return [item(tmp_path, index) for index in range(4)]


@pytest.fixture
def expected(items):
    return open_cube(items, bands=BANDS).nllrtc.fill("scl", method="linear").red.values


def sign_on_a_worker(address):
    get_worker()
    return sign(address)


def test_a_run_on_a_cluster_outlasts_its_tokens(tmp_path, items, expected):
    options = {"processes": False, "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        serving(tmp_path, lifetime=3) as server,
        LocalCluster(host="127.0.0.1", n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster),
    ):
        cube = open_cube(server.publish(items), bands=BANDS, patch_url=sign_on_a_worker)
        assert not server.tokens
        store = cube.nllrtc.fill_to_zarr(tmp_path / "out", mask="scl", **QUICK)
        equal(store.red, expected)
    # Some tokens ran out between a file's first request and its next.
    assert (len(server.tokens) > 3, server.refused > 0) == (True, True)


def test_a_search_of_several_pages_is_signed_harmonised_and_filled(tmp_path):
    client = pytest.importorskip("pystac_client")
    plain = [item(tmp_path / "plain", at, "planetary computer") for at in range(5)]
    stepped = [item(tmp_path, at, "planetary computer", "04.00", 1000) for at in (3, 4)]
    with serving(tmp_path, lifetime=5) as server:
        options = {"mask": "scl", "times": "10D", "method": "linear"}
        expected = open_cube(plain, bands=BANDS).nllrtc.fill(**options).compute()
        server.publish(plain[:3] + stepped)
        search = client.ItemSearch(f"{server.url}/search", method="GET")
        cube = open_cube(search, bands=BANDS, harmonise=True, patch_url=sign)
        with dask.config.set(num_workers=1):
            store = cube.nllrtc.fill_to_zarr(tmp_path / "out", progress=False, **options)
    equal(store[["red", "nir"]].to_dataarray(), expected[["red", "nir"]].to_dataarray())


@pytest.mark.parametrize("came_signed", [True, False])
def test_a_token_that_has_run_out_is_renewed_outside_a_run_too(tmp_path, items, came_signed):
    stale = iter([] if came_signed else ["?sig=old"])

    def sign_once(address):  # as the Planetary Computer's does
        return address if "?" in address else address + old if (old := next(stale, "")) else sign(address)

    with serving(tmp_path, lifetime=1000) as server:
        for scene in server.publish(items):
            scene["assets"]["red"]["href"] += "?sig=old" * came_signed
        equal(open_cube(items, patch_url=sign_once).red[0], CLOUDY[0, 2])
    assert server.refused


def test_no_token_reaches_a_store_a_plan_or_a_message(tmp_path, items, expected):
    with serving(tmp_path, lifetime=1000) as server:
        search, flags = save(tmp_path, server.publish(items)), ["--patch-url", f"{sign.__module__}:sign"]
        cube = open_cube(search, bands=BANDS, patch_url=sign)
        said = [str(cube.nllrtc.plan(mask="scl", method="linear")), repr(cube)]
        forget_remote_files()
        server.fault = lambda path: 403 if path.endswith("nir.tif") else None
        with pytest.raises(IncompleteStoreError, match=r"nir\.tif cannot be read.*403") as caught:
            cube.nllrtc.fill_to_zarr(tmp_path / "out", mask="scl", retries=1, **QUICK)
        said += traceback.format_exception(caught.value)
        server.fault = lambda path: None
        done = fill(search, tmp_path / "out", "--mask=scl", *flags)
    equal(done.store.red, expected)
    said += [path.read_bytes().decode("latin-1") for path in done.path.rglob("*") if path.is_file()]
    assert SECRET not in "".join([*said, done.said])


@pytest.mark.parametrize("patch", [f"{{}}/{SECRET}/gone.tif", f"{{}}/gone.tif?{SECRET}"])
def test_a_token_is_kept_out_of_errors_wherever_it_stands(tmp_path, items, patch):
    with serving(tmp_path) as server:
        cube = open_cube(items, patch_url=lambda _: patch.format(server.url))
        with pytest.raises(OSError, match="cannot be read") as caught:
            cube.red.compute()
    assert (SECRET in str(caught.value), caught.value.__context__) == (False, None)


def test_a_signer_that_fails_is_tried_again(tmp_path, items, expected):
    failures = iter([ConnectionError(f"https://signer/?key={SECRET}")] * 4)
    lock = threading.Lock()  # which cannot be pickled, and need not be

    def flaky(address):
        with lock:
            if failure := next(failures, None):
                raise failure
        return address

    cube = open_cube(items, bands=BANDS, patch_url=flaky)
    with pytest.raises(OSError, match=r"patch_url= failed on .*https://signer/\)"):
        cube.red[0].compute()
    equal(cube.nllrtc.fill_to_zarr(tmp_path / "out", mask="scl", **QUICK).red, expected)


@pytest.mark.parametrize("loader", ["open_cube", "odc-stac"])
@pytest.mark.parametrize("fault", [403, 404, "hang up"])
def test_a_retry_asks_the_server_again(tmp_path, loader, fault):
    found = [
        make_item(day, {"red": write(tmp_path / f"{day}.tif", CLOUDY[at, 2])})
        for at, day in enumerate(DAYS[:3])
    ]
    with serving(tmp_path) as server:
        for scene in found:
            scene.assets["red"].href = f"{server.url}/{scene.id}.tif"
        cube = (
            open_cube(found)
            if loader == "open_cube"
            else pytest.importorskip("odc.stac").load(found, chunks={})
        )
        faults = iter([fault] * 2)
        server.fault = lambda path: next(faults, None) if DAYS[1] in path else None
        # GDAL can hold the GIL while it asks for what it forgot, and this server could then not answer.
        with dask.config.set(num_workers=1):
            equal(cube.nllrtc.fill_to_zarr(tmp_path / "out", **QUICK).red, CLOUDY[:3, 2])
    assert next(faults, None) is None


def wide_search(folder):
    """Three days of two tiles, whose files are in strips of 16 rows."""
    rng, found = np.random.default_rng(0), []
    for at, day in enumerate(DAYS[:3]):
        for tile in range(2):
            image = rng.integers(500, 900, (520, 256), dtype="uint16")
            path = folder / f"day{at}-tile{tile}.tif"
            write(path, image, transform=grid(right=1024 * tile), blockysize=16)
            found.append(make_item(f"{day}T10:00:0{tile}", {"red": path}))
    return found


@pytest.mark.parametrize("damage", ["garbage", "cut short"])
def test_the_advice_on_a_damaged_file_finishes_the_store(tmp_path, damage):
    found, path, out = wide_search(tmp_path), tmp_path / "day1-tile0.tif", tmp_path / "out"
    search = save(tmp_path, [scene.to_dict() for scene in found])
    sound = open_cube(search).red.values
    path.write_bytes(b"no image" if damage == "garbage" else path.read_bytes()[:200_000])
    failed = fill(search, out, "--retries=0", "--block-size=256")
    (advice,) = failed.cures("--skip-unreadable")
    written = {key: key.stat().st_mtime_ns for key in (out / "red/c").rglob("*") if key.is_file()}

    done = fill(search, out, *advice)
    assert "day1-tile0.tif cannot be read, in whole or in part" in done.said
    assert written
    assert all(key.stat().st_mtime_ns == time for key, time in written.items())
    lost = np.zeros(sound.shape, bool)
    lost[1, 256 * (damage == "cut short") :, :256] = True
    equal(done.store.red.values[~lost], sound[~lost])
    np.testing.assert_allclose(done.store.red.values[lost].mean(), 700, atol=5)
    assert fill(search, out, "--skip-unreadable").status == 0


def test_in_python_and_for_a_folder_the_advice_works_too(tmp_path):
    paths = [write(tmp_path / "in" / f"{day}.tif", CLOUDY[at, 2]) for at, day in enumerate(DAYS[:3])]
    os.truncate(paths[1], 1000)
    with pytest.raises(IncompleteStoreError, match=r"skip_unreadable=\[") as caught:
        open_cube(tmp_path / "in").nllrtc.fill_to_zarr(tmp_path / "out", retries=0, **QUICK)
    named = str(caught.value).partition("skip_unreadable=['")[2].partition("']")[0]
    with pytest.warns(NllrtcWarning, match="That is a gap"):
        store = open_cube(tmp_path / "in", skip_unreadable=named).nllrtc.fill_to_zarr(
            tmp_path / "out", **QUICK
        )
    assert store.band_1[1].min() > 0


def test_a_damaged_file_that_opening_asks_first_does_not_stop_it(tmp_path):
    found = [item(tmp_path, index, "planetary computer") for index in range(3)]  # which declare no dtype
    Path(found[0]["assets"]["B04"]["href"]).write_bytes(b"no image")
    equal(open_cube(found, bands=BANDS).red[1:], CLOUDY[1:3, 2])


@pytest.mark.parametrize("kind", ["folder", "items without grids"])
def test_a_file_whose_header_is_needed_can_be_skipped(tmp_path, kind):
    found = [item(tmp_path, index) for index in range(3)]
    for asset in (asset for scene in found for asset in scene["assets"].values()):
        asset.pop("proj:shape", None)
    Path(found[1]["assets"]["red"]["href"]).write_bytes(b"no image")
    source = tmp_path if kind == "folder" else found
    with pytest.raises(OSError, match="cannot be read"):
        open_cube(source, bands=BANDS)
    with pytest.warns(NllrtcWarning, match="one whole gap"), pytest.warns(NllrtcWarning, match="unreadable"):
        cube = open_cube(source, bands=BANDS, nodata=0, skip_unreadable=True)
    equal(cube.red, CLOUDY[:3, 2] * np.uint16([1, 0, 1])[:, None, None])


def test_skipping_every_damaged_file_does_not_skip_an_outage(tmp_path, items):
    with serving(tmp_path) as server:
        cube = open_cube(server.publish(items), skip_unreadable=True)
        for fault in (403, 503, "hang up"):
            server.fault = lambda _, fault=fault: fault
            with pytest.raises(OSError, match="cannot be read"):
                cube.red[0].compute()
        server.fault = lambda _: 404
        with pytest.warns(NllrtcWarning, match="That is a gap"):
            assert not cube.red[0].values.any()
