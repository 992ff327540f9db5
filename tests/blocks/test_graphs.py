"""Cutting a graph into parts that share no task."""

import dask.array as da
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xr_nllrtc._blocks.graphs import in_turns, independent_parts, needed_tasks


@given(before=st.integers(1, 12), after=st.integers(1, 12), count=st.integers(1, 5))
def test_batches_hold_each_task_once_and_all_that_it_needs(before, after, count):
    source = da.ones(12, chunks=before).map_blocks(np.negative)
    arrays = [source.rechunk(after), source + 1]
    graph, outputs = needed_tasks(arrays), in_turns(arrays)
    parts = independent_parts(graph, outputs, count)
    assert sorted(str(key) for tasks, _ in parts for key in tasks) == sorted(map(str, graph))
    assert all(node.dependencies <= tasks.keys() for tasks, _ in parts for node in tasks.values())
    assert sorted(key for _, keys in parts for key in keys) == sorted(outputs)
