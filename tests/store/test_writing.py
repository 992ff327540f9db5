"""A store holds what `fill` returns, however it is laid out and whoever writes it."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import binary_dilation
from zarr.storage import LocalStore, MemoryStore, StorePath, WrapperStore

from tests.store.cubes import FAST, LINEAR, contents, finished_windows, make_cube
from xr_nllrtc._blocks.plan import Plan
from xr_nllrtc._kernels.linear import LinearKernel
from xr_nllrtc._store.format.layout import Layout, choose_layout, select


def assert_holds(stored, expected):
    assert stored.dtype == expected.dtype
    np.testing.assert_array_equal(stored.values, expected.transpose(*stored.dims).values)


@pytest.mark.parametrize("zarr_format", [None, 2])
def test_store_equals_fill(cube, out, zarr_format):
    store = cube.chunk(time=1, y=70, x=45).nllrtc.fill_to_zarr(out, zarr_format=zarr_format, **FAST)
    assert store.filled.chunks is not None
    assert zarr.open_group(out).metadata.zarr_format == (zarr_format or 3)
    assert_holds(store.filled, cube.nllrtc.fill(**FAST))
    assert (store.filled != cube).any()


@pytest.mark.parametrize("method", ["paper", "halrtc"])
def test_sequential_methods_resume_to_the_same_store(out, method):
    cube = make_cube(20, 80, dates=4, bands=1)
    options = {"method": method, "block_size": 64, "search_radius": 8, "max_iterations": 3}
    cube.nllrtc.fill_to_zarr(out, part=(1, 2), **options)
    assert_holds(cube.nllrtc.fill_to_zarr(out, **options).filled, cube.nllrtc.fill(**options))


@pytest.mark.parametrize("form", ["wide", "tall", "south up", "floats"])
def test_the_coarse_level_is_the_same_from_square_to_square(out, form):
    cube = make_cube(*((90, 2300) if form == "wide" else (2300, 90)), dates=3)
    along = "x" if form == "wide" else "y"
    position = xr.DataArray(np.arange(2300), {along: cube[along]})
    cloud = (abs(position - 1100) < 300) & (cube.time == cube.time[1])
    if form == "south up":
        cube = cube.isel(y=slice(None, None, -1))
    elif form == "floats":
        cube = cube.astype("f4")
    options = {"mask": cloud, "block_size": 256}
    cube.chunk({along: 300}).nllrtc.fill_to_zarr(out, quality=True, part=(1, 2), **options)
    store = cube.nllrtc.fill_to_zarr(out, quality=True, **options)
    assert_holds(store.filled, cube.nllrtc.fill(**options))
    assert (store.fill_source == 2).any()


def test_quality_layers_and_variables_that_pass_through(sample, out):
    sample = sample.isel(time=slice(5)).assign(height=sample.B02[0].drop_vars("time") * 0.5, site=((), 7))
    store = sample.nllrtc.fill_to_zarr(out, mask="SCL", quality=True, **LINEAR)
    xr.testing.assert_equal(store, sample.nllrtc.fill_with_quality(mask="SCL", **LINEAR))
    assert store.fill_source.attrs["flag_meanings"].split()[4] == "unfilled"


def test_y_and_x_come_last(cube, out):
    store = cube.transpose("x", "band", "y", "time").nllrtc.fill_to_zarr(out, **LINEAR)
    assert store.filled.dims == ("band", "time", "y", "x")
    assert_holds(store.filled, cube.nllrtc.fill(**LINEAR))


def test_an_image_smaller_than_the_halo_in_slivers(out):
    cube = make_cube(2, 5)
    cube[1, :, 0, 1] = 0
    assert_holds(cube.chunk(1).nllrtc.fill_to_zarr(out).filled, cube.nllrtc.fill())


def test_empty_blocks_of_a_mosaic_write_nothing(cube, out):
    cube[..., 64:] = 0
    store = cube.nllrtc.fill_to_zarr(out, **LINEAR)
    assert {name.split("/")[-1] for name in contents(out) if name.startswith("filled/c/")} == {"0"}
    assert len(finished_windows(out)) == 12
    assert not store.filled[..., 64:].any()


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"chunks": {"time": 1, "y": 32, "x": 100}},
        {"shards": True},
        {"shards": {"y": 128, "x": 128, "time": 2}, "chunks": {"y": 32, "x": 32}},
        {"shards": {"y": 96, "x": -1}},
    ],
)
def test_each_chunk_or_shard_has_one_writer(cube, out, layout):
    writes = Counter()

    class Watched(WrapperStore):
        async def set(self, key, value):
            writes[key] += 1
            await self._store.set(key, value)

    store = cube.chunk(y=50, x=37).nllrtc.fill_to_zarr(Watched(LocalStore(out)), **layout, **LINEAR)
    assert_holds(store.filled, cube.nllrtc.fill(**LINEAR))
    assert {count for key, count in writes.items() if key.startswith("filled/c/")} == {1}
    array = zarr.open_array(out / "filled")
    assert (array.shards is not None) == ("shards" in layout)
    for dim, size in layout.get("chunks", {}).items():
        assert array.chunks[store.filled.get_axis_num(dim)] == size


@settings(max_examples=200)
@given(
    shape=st.tuples(st.integers(1, 300_000), st.integers(1, 3000)),
    block=st.sampled_from([64, 128, 384, 768, 1024]),
    chunk=st.sampled_from([None, 16, 48, 64, 512, 1024]),
    shards=st.sampled_from([None, True, {"y": 3072}]),
    parts=st.integers(1, 7),
)
def test_windows_hold_whole_blocks_and_shards_and_parts_cover_each_once(shape, block, chunk, shards, parts):
    sizes = {"time": 5, "y": shape[0], "x": shape[1]}
    plan = Plan("linear", LinearKernel(), None, False, (5, 1, *shape), np.dtype("u2"), block, 2 * 10**9)
    layout = choose_layout(sizes, ("y", "x"), "time", plan, chunk and {"y": chunk}, shards)
    stored = layout.shards or layout.chunks
    for dim, window in zip("yx", layout.window, strict=True):
        assert window % block == 0
        assert window >= sizes[dim] or window % stored[dim] == 0
        assert stored[dim] % layout.chunks[dim] == 0
    shares = [select(layout, None, (index, parts)) for index in range(parts)]
    assert (np.sum(shares, 0) == 1).all()
    assert np.ptp([share.sum() for share in shares]) <= 1


@pytest.mark.parametrize(("grid", "parts"), [((160, 160), 100), ((40, 300), 37), ((500, 20), 7)])
def test_parts_are_compact(grid, parts):
    layout = Layout(("y", "x"), (64 * grid[0], 64 * grid[1]), 64, (64, 64), {"y": 64, "x": 64}, None)
    for index in range(parts):
        share = select(layout, None, (index, parts))
        side = min(share.sum() ** 0.5, *grid)
        best = (side + 2) * (share.sum() / side + 2)
        assert binary_dilation(np.pad(share, 1), np.ones((3, 3))).sum() < 1.05 * best


@pytest.mark.parametrize("kind", ["text", "file URL", "memory URL", "mapper", "store", "group", "dict"])
def test_kinds_of_store(cube, out, kind):
    target = {
        "text": str(out),
        "file URL": out.as_uri(),
        "memory URL": f"memory://{out}",
        "mapper": fsspec.get_mapper(str(out), auto_mkdir=True),
        "store": MemoryStore(),
        "group": StorePath(LocalStore(out), "a/b"),
        "dict": {},
    }[kind]
    cube.nllrtc.fill_to_zarr(target, part=(0, 2), **LINEAR)
    assert_holds(cube.nllrtc.fill_to_zarr(target, **LINEAR).filled, cube.nllrtc.fill(**LINEAR))
    other = make_cube(70, 70, seed=1)
    assert_holds(
        other.nllrtc.fill_to_zarr(target, overwrite=True, **LINEAR).filled, other.nllrtc.fill(**LINEAR)
    )


@pytest.mark.parametrize("scheduler", ["synchronous", "threads", "executor"])
def test_local_schedulers(cube, out, unbroken, scheduler):
    with ThreadPoolExecutor(2) as executor:
        chosen = executor if scheduler == "executor" else scheduler
        with dask.config.set(scheduler=chosen, num_workers=3):
            cube.chunk(time=1).nllrtc.fill_to_zarr(out, **LINEAR)
    assert contents(out) == unbroken


def test_metadata_is_strict_json_with_specified_types(sample, out):
    sample.isel(time=slice(3)).astype("f4").nllrtc.fill_to_zarr(out, mask="SCL", quality=True, **LINEAR)
    documents = [json.loads(file.read_text(), parse_constant=pytest.fail) for file in out.rglob("zarr.json")]
    assert all(isinstance(document.get("data_type", ""), str) for document in documents)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"zarr_format": 4}, ValueError, "Pass 3, or 2"),
        ({"zarr_format": 2, "shards": True}, ValueError, "v2 has no shards"),
        ({"chunks": (1, 1, 64, 64)}, TypeError, "Pass a mapping"),
        ({"chunks": {"lat": 4}}, ValueError, "names 'lat'"),
        ({"chunks": {"y": 0}}, ValueError, "positive integer"),
        ({"chunks": {"y": 48}, "shards": {"y": 64}}, ValueError, "multiple of 48"),
        ({"region": {"time": slice(2)}}, ValueError, "Every date and band"),
        ({"region": {"x": slice(500_000, 501_000)}}, ValueError, "not coordinates"),
        ({"region": {"x": slice(0, 64, 2)}}, ValueError, "slice of pixel positions"),
        ({"part": (2, 2)}, ValueError, "index < count"),
        ({"part": (0, 2), "overwrite": True}, ValueError, "other regions"),
        ({"retries": -1}, ValueError, "0 or more"),
        ({"storage_options": {"anon": True}}, ValueError, "apply to URLs"),
        ({"radius": 3}, TypeError, "no option 'radius'"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(cube, out, options, error, message):
    with pytest.raises(error, match=message):
        cube.nllrtc.fill_to_zarr(out, **options, **LINEAR)
    assert not out.exists()


def test_a_store_in_memory_is_refused_where_writes_would_be_lost(cube):
    with dask.config.set(scheduler="processes"), pytest.raises(ValueError, match="store in memory"):
        cube.nllrtc.fill_to_zarr(MemoryStore(), **LINEAR)
