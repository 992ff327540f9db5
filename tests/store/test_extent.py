"""Graphs, reads and memory do not grow with the extent."""

import errno
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.blockwise import Blockwise
from dask.callbacks import Callback

from tests.store.cubes import LINEAR, finished_windows, make_cube
from xr_nllrtc import IncompleteStoreError
from xr_nllrtc._job import plan_job
from xr_nllrtc._store.format.ledger import Ledger


def constant_cube(side, chunks):
    """No gaps, so no time goes into filling."""
    values = da.full((2, 1, side, side), 7, dtype="u2", chunks=(1, 1, chunks, chunks))
    coords = {"y": -10.0 * np.arange(side), "x": 10.0 * np.arange(side)}
    return xr.DataArray(values, coords, ("time", "band", "y", "x"), attrs={"nodata": 0})


def test_a_continent_starts_writing_without_listing_its_chunks(out, monkeypatch):
    def keys_of_few(layer, listed=Blockwise.get_output_keys):
        assert len(layer) < 10_000
        return listed(layer)

    def one_record(ledger, place, record, write=Ledger.write_record):
        if finished_windows(out):
            raise OSError(errno.ENOSPC, "enough")
        write(ledger, place, record)

    monkeypatch.setattr(Blockwise, "get_output_keys", keys_of_few)
    monkeypatch.setattr(Ledger, "write_record", one_record)
    cube = constant_cube(400_000, 512)
    with pytest.raises(IncompleteStoreError, match=r"of its 152,881 windows.*enough"):
        cube.nllrtc.fill_to_zarr(out, mask=cube == 3)
    assert not any(layer.is_materialized() for layer in cube.data.dask.layers.values())
    (row, column), *_ = finished_windows(out)
    assert xr.open_zarr(out, chunks=None).filled[1, 0, 1024 * row, 1024 * column] == 7


def test_graphs_do_not_grow_with_the_extent(tmp_path):
    largest = []
    for side in (256, 512):
        sizes = []
        with Callback(start=lambda tasks, sizes=sizes: sizes.append(len(tasks))):
            constant_cube(side, 64).nllrtc.fill_to_zarr(tmp_path / str(side), **LINEAR)
        largest.append(max(sizes))
    assert largest[0] == largest[1] > 0


def test_little_of_the_source_is_in_memory_at_once(tmp_path):
    alive, peaks = weakref.WeakValueDictionary(), []

    def read(block):
        block = block.copy()
        alive[id(block)] = block
        peaks[-1] = max(peaks[-1], len(alive))
        return block

    for columns in (1024, 3072):
        peaks.append(0)
        cube = constant_cube(columns, 64)[..., :64, :]
        cube = cube.copy(data=cube.data.map_blocks(read, meta=cube.data._meta))
        with dask.config.set(scheduler="synchronous"):
            cube.nllrtc.fill_to_zarr(tmp_path / str(columns), block_size=256)
    assert peaks[1] <= peaks[0]


def test_block_size_follows_the_budget_and_not_the_extent():
    year = da.zeros((73, 10, 10_980, 10_980), dtype="u2", chunks=(73, 10, 1024, 1024))
    cube = xr.DataArray(year, dims=("time", "band", "y", "x"), attrs={"nodata": 0})
    plan, roomy = plan_job(cube).plan, plan_job(cube, memory_budget="16GB").plan
    assert plan.task_bytes <= 2e9 < roomy.task_bytes
    assert plan.block_size == plan_job(cube[..., :3000, :3000]).plan.block_size < roomy.block_size


def test_a_file_opened_without_dask_is_not_loaded_whole(tmp_path, out):
    make_cube().to_netcdf(tmp_path / "in.nc")
    with xr.open_dataarray(tmp_path / "in.nc", decode_coords="all") as cube:
        store = cube.nllrtc.fill_to_zarr(out, **LINEAR)
        assert not cube.variable._in_memory
    np.testing.assert_array_equal(store.filled, make_cube().nllrtc.fill(**LINEAR))
