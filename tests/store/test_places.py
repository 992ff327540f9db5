"""Every kind of place takes a store, and overwriting erases nothing but that store."""

import asyncio
import os
import threading

import dask
import fsspec
import icechunk
import numpy as np
import obstore.store
import pytest
import xarray as xr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, WrapperStore

from tests.store.cubes import LINEAR, contents, make_cube
from xr_nllrtc._store.storage.location import sync, unwrapped


@pytest.fixture
def small():
    return make_cube(40, 70).drop_vars("band")


def test_the_private_names_of_zarr():
    assert sync(asyncio.sleep(0, "done")) == "done"
    assert unwrapped(WrapperStore(WrapperStore(store := MemoryStore()))) is store


def over_s3(bucket, key):
    settings = {"access_key_id": "dummy", "secret_access_key": "dummy", "region": "us-east-1"}
    endpoint = {"endpoint": bucket.access["endpoint_url"], "client_options": {"allow_http": True}}
    return ObjectStore(obstore.store.S3Store(bucket.name, prefix=key, **settings, **endpoint))


@pytest.mark.parametrize("kind", ["local", "wrapped", "memory", "s3"])
def test_obstore(small, out, kind, request):
    target = {
        "local": lambda: ObjectStore(obstore.store.LocalStore(out, mkdir=True)),
        "wrapped": lambda: WrapperStore(ObjectStore(obstore.store.LocalStore(out, mkdir=True))),
        "memory": lambda: ObjectStore(obstore.store.MemoryStore()),
        "s3": lambda: over_s3(request.getfixturevalue("bucket"), "out.zarr"),
    }[kind]()
    small.chunk(x=50).nllrtc.fill_to_zarr(target, part=(0, 2), **LINEAR)
    for cube, overwrite in ((small, False), (small[1:] * 2, True)):
        store = cube.nllrtc.fill_to_zarr(target, overwrite=overwrite, nodata=0, **LINEAR)
        np.testing.assert_array_equal(store.filled, cube.nllrtc.fill(nodata=0, **LINEAR))


@pytest.mark.parametrize("name", ["my data", "100%", "é#1"])
def test_a_file_url_names_its_path(small, tmp_path, name):
    small.nllrtc.fill_to_zarr((tmp_path / name).as_uri(), **LINEAR)
    assert os.listdir(tmp_path) == [name]


def test_icechunk_is_refused_untouched_and_the_recipe_works(small, out):
    repository = icechunk.Repository.create(icechunk.in_memory_storage())
    session = repository.writable_session("main")
    for target in (session, session.store):
        with pytest.raises(TypeError, match=r"to_zarr.session.store"):
            small.nllrtc.fill_to_zarr(target, **LINEAR)
    assert not session.has_uncommitted_changes
    small.nllrtc.fill_to_zarr(out, **LINEAR).to_zarr(session.store, consolidated=False)
    session.commit("Fill the gaps")
    copied = xr.open_zarr(repository.readonly_session("main").store, consolidated=False)
    np.testing.assert_array_equal(copied.filled, small.nllrtc.fill(**LINEAR))


def test_a_folder_marker_on_s3_is_an_empty_folder(small, bucket):
    bucket.files.call_s3("put_object", Bucket=bucket.name, Key="out.zarr/", Body=b"")
    for overwrite in (False, True):
        store = small.nllrtc.fill_to_zarr(
            bucket.url("out.zarr"), overwrite=overwrite, storage_options=bucket.access, **LINEAR
        )
        np.testing.assert_array_equal(store.filled, small.nllrtc.fill(**LINEAR))


@pytest.mark.parametrize("wrapped", [False, True])
def test_overwriting_fails_where_deletes_are_denied(small, bucket, wrapped):
    store = FsspecStore.from_url(bucket.url("out.zarr"), bucket.access)
    store = WrapperStore(store) if wrapped else store
    small.nllrtc.fill_to_zarr(store, **LINEAR)
    before, bucket.denies_deletes = bucket.contents("out.zarr"), True
    with pytest.raises(PermissionError):
        small[1:].nllrtc.fill_to_zarr(store, overwrite=True, **LINEAR)
    assert bucket.contents("out.zarr") == before


@pytest.mark.parametrize("name", ["tile[1].zarr", "tile*.zarr", "tile?.zarr", "tile1"])
@pytest.mark.parametrize("wrapped", [False, True])
def test_overwriting_spares_the_neighbours(small, tmp_path, name, wrapped):
    folder, files = f"memory://{tmp_path.name}", fsspec.filesystem("memory")
    small.nllrtc.fill_to_zarr(f"{folder}/tile1.zarr", **LINEAR)
    before = files.find(f"{folder}/tile1.zarr")
    store = FsspecStore.from_url(f"{folder}/{name}")
    store = WrapperStore(store) if wrapped else store
    small.nllrtc.fill_to_zarr(store, **LINEAR)
    assert small[1:].nllrtc.fill_to_zarr(store, overwrite=True, **LINEAR).sizes["time"] == 3
    assert files.find(f"{folder}/tile1.zarr") == before


@pytest.mark.skipif(os.name == "nt", reason="links need privileges")
def test_overwriting_does_not_follow_links(small, out, tmp_path):
    small.nllrtc.fill_to_zarr(out, **LINEAR)
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "file").write_bytes(b"kept")
    (out / "link").symlink_to(tmp_path / "theirs")
    small.nllrtc.fill_to_zarr(out, overwrite=True, **LINEAR)
    assert contents(tmp_path / "theirs") == {"file": b"kept"}


def opaque(path):
    """A store of a class that says nothing of where it is."""
    inner = LocalStore(path)
    members = {name: staticmethod(getattr(inner, name)) for name in Store.__abstractmethods__}
    members |= dict.fromkeys(["supports_writes", "supports_deletes", "supports_listing"], True)
    return type("Opaque", (Store,), members | {"__eq__": lambda self, other: self is other})(read_only=True)


@pytest.mark.parametrize("how", ["wrapped", "obstore", "opaque", "unpicklable"])
def test_the_source_is_found_behind_any_store(small, out, tmp_path, how):
    small.to_dataset(name="data").to_zarr(out, consolidated=False)
    small.to_dataset(name="data").to_zarr(tmp_path / "copy", consolidated=False)
    before = contents(out)
    store = {
        "wrapped": WrapperStore(LocalStore(out, read_only=True)),
        "obstore": ObjectStore(obstore.store.LocalStore(out), read_only=True),
    }.get(how) or opaque(out)
    source = xr.open_zarr(store, consolidated=False).data.drop_encoding()
    if how == "unpicklable":
        data = source.data.map_blocks(lambda block, lock: block, threading.Lock(), meta=source.data._meta)
        source = source.copy(data=data)
    with pytest.raises(ValueError, match="holds the source"):
        source.nllrtc.fill_to_zarr(out, overwrite=True, **LINEAR)
    assert contents(out) == before
    assert "filled" in source.nllrtc.fill_to_zarr(tmp_path / "copy", overwrite=True, **LINEAR)


def test_the_source_is_found_in_a_bucket_under_any_name(small, bucket):
    small.to_dataset(name="data").to_zarr(over_s3(bucket, "in.zarr"), consolidated=False)
    before = bucket.contents("in.zarr")
    sources = [xr.open_zarr(over_s3(bucket, "in.zarr"), consolidated=False).data.drop_encoding()]
    for path in ("/vsis3/{}/in.zarr/a.tif", "s3a://{}/in.zarr", "https://{}.example.invalid/in.zarr/a?b=c"):
        sources.append(small.to_dataset(name="data"))
        sources[-1].encoding["source"] = path.format(bucket.name)
    for source in sources:
        with pytest.raises(ValueError, match="holds the source"):
            source.nllrtc.fill_to_zarr(
                bucket.url("in.zarr"), overwrite=True, storage_options=bucket.access, **LINEAR
            )
    assert bucket.contents("in.zarr") == before


def log_in():
    os.environ["EXAMPLE_SESSION"] = "open"


def read_if_logged_in(block):
    assert "EXAMPLE_SESSION" in os.environ
    return block


def test_processes_run_their_initializer(cube, out, unbroken):
    lazy = cube.chunk(x=100)
    lazy = lazy.copy(data=lazy.data.map_blocks(read_if_logged_in, meta=lazy.data._meta))
    with dask.config.set({"scheduler": "processes", "num_workers": 1, "multiprocessing.initializer": log_in}):
        lazy.nllrtc.fill_to_zarr(out, **LINEAR)
    assert contents(out) == unbroken
