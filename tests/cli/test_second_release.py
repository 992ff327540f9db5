"""Stores that commit 65527d9 began from the shell, on scenes that overlap or are warped.

second_release.zip holds the input, and for each case the store after that release ran `--part 0/2`, and the
arrays that it wrote in an unbroken run.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.files import fill

CASES = {
    "overlapping items": ["tiles.json"],
    "overlapping files": ["in"],
    "warped": ["one_tile.json", "--crs=EPSG:3035"],
    "plain": ["one_tile.json"],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("second_release")
    shutil.unpack_archive(Path(__file__).with_name("second_release.zip"), folder)
    return folder


@pytest.mark.parametrize("case", CASES)
def test_it_resumes_as_it_was_begun_and_a_new_store_has_the_same_form(folder, monkeypatch, case):
    pytest.importorskip("odc.stac")
    monkeypatch.chdir(folder)
    source, *flags = CASES[case]
    resumed, new = (fill(source, f"{name}.zarr", "--mask=SCL", *flags) for name in (case, f"new {case}"))
    assert "earlier release" in resumed.said if "overlapping" in case else resumed.said == ""
    with np.load(f"{case}.npz") as finished:
        assert set(new.store) == set(resumed.store) == set(finished) - {"time", "y", "x"}
        for name, array in finished.items():
            np.testing.assert_array_equal(resumed.store[name], array)
            if array.ndim == 1 or case == "plain":
                np.testing.assert_array_equal(new.store[name], array)
