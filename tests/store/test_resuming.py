"""The same call resumes, another call is refused, and nothing is overwritten unasked."""

import dataclasses
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import dask
import numpy as np
import pytest
import xarray as xr

from tests.store.cubes import LINEAR, Remote, contents, file_versions, finished_windows, make_cube
from xr_nllrtc._kernels import linear
from xr_nllrtc._store import writer
from xr_nllrtc._store.run import verify

TOP = {"y": slice(0, 64)}
# The racing jobs here are threads, which undo each other's `catch_warnings`.
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def test_resuming_with_new_signatures_and_chunks_redoes_nothing(cube, out, tmp_path, unbroken):
    Remote(cube.values, tmp_path / "first").under(cube).nllrtc.fill_to_zarr(out, region=TOP, **LINEAR)
    assert finished_windows(out) == {(0, column) for column in range(4)}
    before = file_versions(out)
    Remote(cube.values, tmp_path / "second").under(cube, 37).nllrtc.fill_to_zarr(out, **LINEAR)
    assert before.items() <= file_versions(out).items()
    assert contents(out) == unbroken


def test_the_order_in_which_variables_are_listed_does_not_matter(out):
    cube = make_cube(bands=3).to_dataset("band")
    options = {"mask": cube > 1800, "nodata": {"B02": 0, "B03": 1, "B04": 0}, **LINEAR}
    cube.nllrtc.fill_to_zarr(out, region=TOP, quality=True, **options)
    store = cube[["B04", "B02", "B03"]].nllrtc.fill_to_zarr(out, quality=True, **options)
    xr.testing.assert_equal(store, cube.nllrtc.fill_with_quality(**options))


def test_a_complete_store_is_left_alone(cube, out):
    cube.nllrtc.fill_to_zarr(out, **LINEAR)
    before = file_versions(out)
    cube.nllrtc.fill_to_zarr(out, **LINEAR)
    assert file_versions(out) == before


@pytest.mark.usefixtures("begun")
def test_another_machine_adopts_the_stores_blocks(cube, out, unbroken):
    with dask.config.set(num_workers=5):
        cube.nllrtc.fill_to_zarr(out, method="linear", memory_budget="64GB")
    assert contents(out) == unbroken


@pytest.mark.usefixtures("begun")
def test_a_default_that_a_later_release_changes_is_taken_from_the_store(cube, out, unbroken, monkeypatch):
    seen = set()

    @dataclasses.dataclass(frozen=True)
    class Later(linear.LinearKernel):
        search_radius: int = 9
        new_option: int = 1

        def pieces(self, stream, with_deviation):
            seen.add(self.search_radius)
            return super().pieces(stream, with_deviation)

    monkeypatch.setattr(linear, "LinearKernel", Later)
    cube.nllrtc.fill_to_zarr(out, **LINEAR)
    assert seen == {0}
    assert contents(out) == unbroken


def one_pixel_changed(cube):
    cube = cube.copy()
    cube[(*np.argwhere(cube.values[:, :, :64])[-1],)] += 1
    return cube


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c[..., :190], {}, "another grid .150 × 200 px in the store, 150 × 190 now"),
        (lambda c: c.assign_coords(x=c.x + 5), {}, "another grid .transform"),
        (lambda c: c.rio.write_crs(32634), {}, "CRS EPSG:32633 in the store, EPSG:32634 now"),
        (lambda c: c[1:], {}, "other dates .4 in the store, 3 now"),
        (
            lambda c: c.assign_coords(time=c.time + np.timedelta64(1, "D")),
            {},
            "dates .2020-01-01.*2020-01-02",
        ),
        (lambda c: c[:, ::-1], {}, "other bands .B02 in the store, B03 now"),
        (lambda c: c.astype("i4"), {}, "dtype of filled .uint16 in the store, int32 now"),
        (lambda c: c.assign_attrs(scale_factor=0.5), {}, "scale_factor of filled"),
        (lambda c: c.to_dataset("band"), {"nodata": 0}, "other variables"),
        (lambda c: c, {"nodata": {0, 1500}}, "other nodata"),
        (lambda c: c, {"method": "fast", "search_radius": 48}, "method='linear' in the store, 'fast' now"),
        (lambda c: c, {"search_radius": 3}, "search_radius=0 in the store, 3 now"),
        (lambda c: c, {"max_gap": "15D"}, "max_gap=None in the store"),
        (lambda c: c, {"quality": True}, "quality=False in the store"),
        (lambda c: c, {"zarr_format": 2}, "zarr_format=3 in the store"),
        (lambda c: c, {"block_size": 128}, "block_size=64 in the store"),
        (lambda c: c, {"shards": True}, "shards=None in the store"),
        (lambda c: c, {"chunks": {"time": 1}}, "another layout .chunks="),
        (one_pixel_changed, {}, "other pixels .in y=0:64,x=192:200, the values or the mask differ"),
        (lambda c: c, {"mask": make_cube() > 2000}, "other pixels .*neither masked nor nodata"),
    ],
)
@pytest.mark.usefixtures("begun")
def test_another_call_is_refused_with_the_difference_named(cube, out, change, options, message):
    before = file_versions(out)
    with pytest.raises(ValueError, match=message):
        change(cube).nllrtc.fill_to_zarr(out, **LINEAR | options)
    assert file_versions(out) == before


def test_an_option_that_was_passed_must_be_passed_again(cube, out):
    cube.nllrtc.fill_to_zarr(out, region=TOP, search_radius=3, **LINEAR)
    with pytest.raises(ValueError, match="search_radius=3 in the store, 0 now"):
        cube.nllrtc.fill_to_zarr(out, **LINEAR)


def test_a_grid_without_a_transform_is_told_by_its_coords(cube, out):
    uneven = cube.assign_coords(x=np.arange(200.0) ** 2)
    uneven.nllrtc.fill_to_zarr(out, region=TOP, **LINEAR)
    with pytest.raises(ValueError, match="other y or x coordinates"):
        uneven.assign_coords(x=uneven.x + 1).nllrtc.fill_to_zarr(out, **LINEAR)


def test_checking_a_large_source_reads_few_windows_and_prefers_those_with_data(
    cube, out, tmp_path, monkeypatch
):
    monkeypatch.setattr(verify, "_BYTES_TO_READ", 0)
    cube[..., :64, :] = cube[..., 128:, :] = 0
    cube.nllrtc.fill_to_zarr(out, **LINEAR)
    source = Remote(cube.values * 2, tmp_path / "log")
    with pytest.raises(ValueError, match="other pixels"):
        source.under(cube).nllrtc.fill_to_zarr(out, **LINEAR)
    assert source.reads() == {(64, 0): 1, (64, 192): 1}


def test_a_source_that_cannot_be_checked_is_not_trusted(cube, out, tmp_path):
    cube.nllrtc.fill_to_zarr(out, part=(0, 12), **LINEAR)
    with pytest.raises(OSError, match="Cannot read the source, to check"):
        Remote(cube.values, tmp_path / "log", broken=(0, 0)).under(cube).nllrtc.fill_to_zarr(out, **LINEAR)


def test_overwriting_leaves_nothing_of_the_old_store(cube, out, unbroken):
    make_cube(300, 70, seed=1).to_dataset("band").nllrtc.fill_to_zarr(out, zarr_format=2, **LINEAR)
    cube.nllrtc.fill_to_zarr(out, overwrite=True, **LINEAR)
    assert contents(out) == unbroken


def test_a_foreign_store_is_overwritten_only_on_request(cube, out, unbroken):
    xr.Dataset({"precious": ("n", [1, 2])}).to_zarr(out, consolidated=False)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        cube.nllrtc.fill_to_zarr(out, **LINEAR)
    assert "precious/c/0" in contents(out)
    cube.nllrtc.fill_to_zarr(out, overwrite=True, **LINEAR)
    assert contents(out) == unbroken


def test_other_files_are_never_erased(cube, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for target in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(FileExistsError):
            cube.nllrtc.fill_to_zarr(target, overwrite=True, **LINEAR)
    assert contents(tmp_path) == {"thesis.tex": b"years of work"}


@pytest.mark.parametrize(
    "how", ["opened", "no dask", "derived", "loaded", "link", "relative", "as mask", "parent"]
)
def test_the_source_is_never_overwritten(cube, out, tmp_path, how, monkeypatch):
    group = "inner" if how == "parent" else None
    cube.drop_vars("band").to_dataset(name="data").to_zarr(out, group=group, consolidated=False)
    before = contents(out)
    monkeypatch.chdir(tmp_path)
    path = out.name if how == "relative" else out
    source = xr.open_zarr(
        path, group=group, consolidated=False, **({"chunks": None} if how == "no dask" else {})
    )
    target, mask = out, None
    if how in ("derived", "no dask", "relative", "parent"):
        source = source.data.drop_encoding() if how == "no dask" else source.data * 2
        if source.variable._in_memory:
            pytest.skip("this xarray loads the data as it drops the encoding")
    elif how == "loaded":
        source = source.load()
    elif how == "link":
        (target := tmp_path / "link.zarr").symlink_to(out)
    elif how == "as mask":
        source, mask = cube, source.data > 2000
    with pytest.raises(ValueError, match="holds the source"):
        source.nllrtc.fill_to_zarr(target, mask, overwrite=True, nodata=0, **LINEAR)
    assert contents(out) == before


@pytest.mark.usefixtures("begun")
def test_a_store_is_not_resumed_from_itself(out):
    with pytest.raises(ValueError, match="holds the source"):
        (xr.open_zarr(out).filled + 0).nllrtc.fill_to_zarr(out, nodata=0, **LINEAR)


@pytest.mark.usefixtures("begun")
def test_a_store_from_a_later_release_is_refused_with_the_cure(cube, out):
    file = out / "_nllrtc" / "zarr.json"
    document = json.loads(file.read_text())
    document["attributes"]["format_version"] = 2
    file.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade"):
        cube.nllrtc.fill_to_zarr(out, **LINEAR)
    file.write_text("{")
    with pytest.raises(ValueError, match=r"damaged.*overwrite=True"):
        cube.nllrtc.fill_to_zarr(out, **LINEAR)


@pytest.mark.parametrize("kept", [["_nllrtc/zarr.1234.partial"], ["_nllrtc/zarr.json", "filled/zarr.json"]])
def test_a_store_whose_creation_was_cut_short_resumes(cube, out, unbroken, kept):
    for name in kept:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_bytes(unbroken.get(name, b"{"))
    cube.nllrtc.fill_to_zarr(out, **LINEAR)
    assert contents(out) == unbroken


def race(monkeypatch, *calls):
    """Make calls that all find the place empty before any of them claims it."""
    barrier, begin = Barrier(len(calls), timeout=20), writer.begin
    monkeypatch.setattr(writer, "begin", lambda *arguments: (barrier.wait(), begin(*arguments))[1])
    with ThreadPoolExecutor(len(calls)) as pool:
        return [future.exception() for future in [pool.submit(call) for call in calls]]


@pytest.mark.parametrize(
    "jobs",
    [
        [{"part": (index, 3)} for index in range(3)],
        [{"region": {"x": span}} for span in (slice(None, 100), slice(100, 129), slice(129, None))],
    ],
)
def test_racing_jobs_write_the_store_of_one_job(cube, out, unbroken, monkeypatch, jobs):
    calls = [lambda job=job: cube.nllrtc.fill_to_zarr(out, **job, **LINEAR) for job in jobs]
    assert race(monkeypatch, *calls) == [None] * 3
    assert contents(out) == unbroken


def test_racing_jobs_on_different_machines_agree_on_one_layout(cube, out, monkeypatch):
    sources = [cube.chunk(x=64), cube]  # which get blocks of 256 and 1024 px
    halves = [{"x": slice(0, 100)}, {"x": slice(100, 200)}]
    calls = [
        lambda source=source, half=half: source.nllrtc.fill_to_zarr(out, region=half, method="linear")
        for source, half in zip(sources, halves, strict=True)
    ]
    assert race(monkeypatch, *calls) == [None, None]
    np.testing.assert_array_equal(xr.open_zarr(out).filled, cube.nllrtc.fill(**LINEAR))


def test_a_job_outlives_another_that_completes_the_store_during_its_first_write(
    cube, out, unbroken, monkeypatch
):
    def overtaken(partial, target):
        monkeypatch.undo()
        cube.nllrtc.fill_to_zarr(out, **LINEAR)
        swept.append(not partial.exists())
        return partial.replace(target)

    swept = []
    monkeypatch.setattr(Path, "replace", overtaken)
    cube.nllrtc.fill_to_zarr(out, region=TOP, **LINEAR)
    assert swept == [True]
    assert contents(out) == unbroken


def test_of_racing_jobs_with_different_options_one_is_refused(cube, out, monkeypatch):
    calls = [
        lambda n=n: cube.nllrtc.fill_to_zarr(out, part=(n, 2), search_radius=n, **LINEAR) for n in range(2)
    ]
    (error,) = filter(None, race(monkeypatch, *calls))
    assert "search_radius" in str(error)


def test_racing_jobs_with_different_pixels_are_found_out(out, monkeypatch):
    calls = [lambda n=n: make_cube(seed=n).nllrtc.fill_to_zarr(out, part=(n, 2), **LINEAR) for n in range(2)]
    assert any("other pixels" in str(error) for error in race(monkeypatch, *calls))
    assert len(finished_windows(out)) < 12
