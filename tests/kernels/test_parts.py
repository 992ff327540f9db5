"""The grid of tiles, and what all methods share."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import clouds, fields
from xr_nllrtc._encoding import Encoding, encode
from xr_nllrtc._kernels.fast.grid import nodes_of, overlap_with, square_of, stride_for
from xr_nllrtc._kernels.interface import CELL


@given(radius=st.integers(4, 300), cells=st.integers(0, 3), rest=st.integers(1, 128), first=st.booleans())
def test_tiles_stay_inside_the_halo_and_their_weights_sum_to_one(radius, cells, rest, first):
    start = 0 if first else radius
    core = slice(start, start + cells * max(stride_for(radius), CELL) + rest)
    total = np.zeros(core.stop - core.start)
    for node in nodes_of(core, radius):
        overlap = overlap_with(core, node, radius, stride_for(radius))
        assert node >= core.start
        assert (
            square_of(node, core.stop, radius).start + overlap.start_in_square
            == core.start + overlap.start_in_core
        )
        total[overlap.start_in_core :][: len(overlap.weights)] += overlap.weights
    np.testing.assert_allclose(total, 1, atol=1e-6)


@given(
    fills=st.lists(st.floats(-1e20, 1e20), min_size=1, max_size=20),
    dtype=st.sampled_from(["u1", "u2", "i2", "i4", "u8"]),
    where=st.sampled_from(["min", "max", "middle"]),
)
def test_integer_fills_are_rounded_never_wrap_and_never_equal_nodata(fills, dtype, where):
    limits = np.iinfo(dtype)
    nodata = 100 if where == "middle" else getattr(limits, where)
    fills = np.array([*fills, nodata + 0.2], "f8")
    encoded = encode(fills, Encoding(nodata=(nodata,)), np.dtype(dtype))
    assert (encoded != nodata).all()
    np.testing.assert_allclose(encoded, np.clip(fills, limits.min, limits.max), atol=1.3, rtol=1e-15)


def test_linear_matches_numpy():
    cube = fields(12, 12, dates=9).assign_coords(time=[0, 1, 5, 6, 7, 20, 21, 30, 50])
    damaged = cube.where(~clouds(cube, 0.3, size=1))

    def interpolate(series):
        seen = np.isfinite(series)
        return np.interp(cube.time, cube.time[seen], series[seen])

    expected = np.apply_along_axis(interpolate, -1, damaged.values)
    np.testing.assert_allclose(damaged.nllrtc.fill(method="linear"), expected, atol=1e-6)


@pytest.mark.parametrize("method", ["fast", "linear"])
def test_max_gap_limits_interpolation(method):
    damaged = fields(8, 8, dates=8)
    damaged[{"time": [1, 3, 4, 5]}] = np.nan
    filled = damaged.nllrtc.fill(method=method, max_gap="10D")
    assert list(np.flatnonzero(filled.isnull().any(("y", "x", "band")))) == [3, 4, 5]
