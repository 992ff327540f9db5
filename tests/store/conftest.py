import shutil

import pytest

from tests.store.cubes import LINEAR, contents, make_cube
from xr_nllrtc._store.run import retry


@pytest.fixture(autouse=True)
def _short_back_off(monkeypatch):
    monkeypatch.setattr(retry, "FIRST_DELAY", 0.001)


@pytest.fixture
def bucket():
    from tests.store.s3 import serve_bucket

    with serve_bucket() as served:
        yield served


@pytest.fixture
def cube():
    """3 × 4 blocks of 64 px, the last of each ragged."""
    return make_cube()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The files that one undisturbed linear fill of `cube` writes."""
    store = tmp_path_factory.mktemp("unbroken") / "out.zarr"
    make_cube().nllrtc.fill_to_zarr(store, **LINEAR)
    return contents(store)


@pytest.fixture(scope="session")
def _top_row(tmp_path_factory):
    store = tmp_path_factory.mktemp("begun") / "out.zarr"
    make_cube().nllrtc.fill_to_zarr(store, region={"y": slice(0, 64)}, **LINEAR)
    return store


@pytest.fixture
def begun(_top_row, out):
    """`out`, with the first row of windows of a linear fill of `cube` in it."""
    return shutil.copytree(_top_row, out)
