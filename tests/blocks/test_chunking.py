from collections import Counter
from itertools import pairwise

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.scenes import clouds, fields, hide
from xr_nllrtc._kernels.fast import FastKernel


def chunks(length):
    cuts = st.sets(st.integers(0, length), max_size=3)
    return cuts.map(lambda cuts: tuple(b - a for a, b in pairwise(sorted({0, length, *cuts}))))


@st.composite
def damaged_cubes(draw):
    shape = [draw(st.integers(*limits)) for limits in ((1, 200), (65, 280), (1, 3), (2, 6))]
    seed = draw(st.integers(0, 99))
    cube = fields(*shape, seed=seed)
    cube = cube.where(~clouds(cube, draw(st.sampled_from([0.05, 0.4, 0.9])), seed, draw(st.integers(1, 30))))
    if draw(st.booleans()):
        cube = hide(cube, band=0, time=0, x=slice(0, None, 5))
    return cube.transpose(*draw(st.permutations(cube.dims)))


@settings(max_examples=15)
@given(cube=damaged_cubes(), radius=st.sampled_from([24, 48, 70, None]), data=st.data())
def test_chunking_never_moves_the_result_and_observed_values_are_kept(cube, radius, data):
    whole = cube.nllrtc.fill_with_quality(search_radius=radius)
    chunked = cube.chunk({dim: data.draw(chunks(size)) for dim, size in cube.sizes.items()})
    pieced = chunked.nllrtc.fill_with_quality(
        search_radius=radius, block_size=64 if radius else 128
    ).compute()
    for name in whole:
        np.testing.assert_allclose(pieced[name], whole[name], rtol=0, atol=1e-6)
    observed = cube.notnull().values
    assert pieced.filled.values[observed].tobytes() == cube.values[observed].tobytes()
    assert (pieced.filled.isnull() == cube.isnull().all("time")).all()


@pytest.fixture(scope="module")
def deep_cloud():
    damaged = hide(fields(140, 1100, bands=2, dates=3), time=1, x=slice(100, None))
    return damaged, damaged.nllrtc.fill()


def test_the_coarse_level_does_not_depend_on_chunking(deep_cloud):
    damaged, whole = deep_cloud
    pieced = damaged.chunk(y=51, x=333, time=1).nllrtc.fill(block_size=128)
    np.testing.assert_allclose(pieced, whole, rtol=0, atol=1e-6)


def test_a_cluster_of_processes_gives_the_same(deep_cloud):
    damaged, whole = deep_cloud
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster):
        lazy = damaged.chunk(y=100, x=300, band=1)
        for cube in (lazy, lazy.persist()):
            np.testing.assert_allclose(cube.nllrtc.fill().compute(), whole, rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", ["fast", "linear", "paper", "halrtc"])
def test_nothing_computes_until_asked(method):
    def refuse(*args, **kwargs):
        raise AssertionError("computed early")

    cube = fields().chunk(x=20, time=1)
    with dask.config.set(scheduler=refuse):
        result = cube.nllrtc.fill_with_quality(cube > 0.4, method=method)
    assert all(dask.is_dask_collection(layer) for layer in result.values())


READS = Counter()


def count_read(chunk, block_id=None):
    READS[block_id] += 1
    return chunk


@pytest.mark.parametrize(("method", "reads"), [("fast", 2), ("linear", 1)])
def test_how_often_a_source_chunk_is_read(method, reads):
    cube = hide(fields(200, 300, bands=1), time=1, x=slice(50)).chunk(y=100, x=100)
    READS.clear()
    counted = cube.copy(data=cube.data.map_blocks(count_read, meta=cube.data._meta))
    counted.nllrtc.fill(method=method, block_size=128).compute(scheduler="synchronous")
    assert list(READS.values()) == [reads] * 6


def test_the_halo_is_the_search_radius(monkeypatch):
    streams, pieces = [], FastKernel.pieces
    monkeypatch.setattr(FastKernel, "pieces", lambda *args: (streams.append(args[1]), pieces(*args))[1])
    cube = hide(fields(192, 192), time=1, y=slice(70, 90), x=slice(70, 90))
    cube.chunk(x=50).nllrtc.fill(search_radius=30, block_size=64).compute()
    (middle,) = (stream for stream in streams if stream.origin == (64 - 30,) * 2)
    assert middle.shape[2:] == (64 + 2 * 30,) * 2
    assert middle.core == (slice(30, 94),) * 2


def test_blocks_follow_the_memory_budget():
    cube = xr.DataArray(da.zeros((2048, 2048, 10, 73), chunks=1024, dtype="f4"), dims=fields().dims)
    sides = [max(cube.nllrtc.fill(memory_budget=budget).chunksizes["x"]) for budget in ("2GB", "64GB")]
    assert sides[0] < sides[1] == 1024
    with pytest.raises(ValueError, match="Raise memory_budget"):
        cube.nllrtc.fill(memory_budget="50MB")


@pytest.mark.parametrize(
    ("options", "error", "cure"),
    [
        ({"method": "cubic"}, ValueError, "Pass one of"),
        ({"search_radius": -1}, ValueError, "whole number"),
        ({"search_radius": 2.5}, ValueError, "whole number"),
        ({"block_size": 100}, ValueError, "multiple of 128"),
        ({"memory_budget": "plenty"}, ValueError, "such as '2GB'"),
        ({"serach_radius": 8}, TypeError, "Check the spelling"),
    ],
)
def test_bad_options_are_refused_at_the_call(options, error, cure):
    with pytest.raises(error, match=cure):
        fields().chunk().nllrtc.fill(**options)
