"""`plan` says what was understood, and writes nothing."""

import re
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from tests.forms import clean, clouds, nothing_computes, with_layer
from xr_nllrtc import masks
from xr_nllrtc._job import plan_job
from xr_nllrtc._summary import brief


def plan(cube, *args, **options):
    return " ".join(str(cube.nllrtc.plan(*args, method="linear", **options)).split())


def test_it_lists_what_was_understood(sample, tmp_path):
    cube = sample.assign(sunZenith=sample.B02.copy(), height=sample.B02[0].drop_vars("time"))
    cube["B03"] = cube.B03.assign_attrs(valid_range=[1, 20000])
    text = plan(cube, tmp_path / "out.zarr", mask="SCL", quality=True, zarr_format=2)
    for expected in (
        "time is 'time', y is 'y', x is 'x'",
        "22 dates from 2017-04-02 to 2018-02-16",
        "EPSG:3035, pixels of 10 x 10",
        "SCL hides classes=0,1,3,8-10 (nodata, defective, shadow,",
        f"{float(masks.from_scl(sample.SCL).mean()):.1%} of the values",
        "B03 uint16 filled 0, outside 1 to 20000",
        "SCL uint8 mask",
        "sunZenith uint16 passes through its name suggests",
        "height uint16 passes through its dims are",
        "Core-hours",
    ):
        assert expected in text
    assert not list(tmp_path.iterdir())


def test_it_takes_every_option_of_a_run_and_writes_nothing(tmp_path):
    cube = with_layer("SCL", 4, 9).assign(AOT=lambda own: own.B02).chunk(time=1)
    options = {"times": "10D", "missed_clouds": "keep", "scratch": tmp_path / "scratch", "shards": True}
    text = " ".join(str(cube.nllrtc.plan(tmp_path / "out.zarr", mask="SCL", **options)).split())
    dates = cube.nllrtc.fill("SCL", method="linear", times="10D").time.dt.strftime("%Y-%m-%d").values
    assert f"Result: {len(dates)} dates, from {dates[0]} to {dates[-1]}" in text
    assert "AOT uint16 left out" in text
    assert "missed_clouds=keep" in text
    assert not list(tmp_path.iterdir())


def test_the_notebook_form_is_well_formed_and_escapes_names():
    summary = clean().assign_coords(band=["<b>", "a&b", "é", "d"]).nllrtc.plan(method="linear")
    assert {"<b>", "a&b", "é"} <= {cell.text for cell in ElementTree.XML(summary._repr_html_()).iter("td")}
    assert str(summary).isascii()


def test_the_mask_may_come_first_as_in_fill():
    cube = with_layer("QA", 0, 2)
    assert "QA hides classes=2" in plan(cube, "QA:classes=2")
    assert "QA hides classes=2" in plan(cube.to_dataarray("band"), "QA:classes=2")
    assert "an array hides" in plan(cube, clouds())


def test_the_rule_that_it_prints_can_be_passed_back():
    cube = with_layer("QC_Day", 0, 2)
    rule = re.search(r"QC_Day hides (\S+)[.,] ", plan(cube, mask="QC_Day"))[1]
    assert f"{float(clouds().mean()):.1%} of" in plan(cube, mask=f"QC_Day:{rule}")


def test_it_shows_what_only_a_sample_of_a_lazy_cube_reveals():
    cube = with_layer("SCL", 4, 9)
    cube.SCL[4] = 0
    assert "Warning: The mask 'SCL' has no values on 1 of 6 dates" in plan(cube.chunk(), mask="SCL")
    with pytest.raises(ValueError, match="QA:classes=3"):
        plan(with_layer("QA", 0, 3).chunk(), mask="QA")


def test_a_mask_of_the_land_is_not_said_to_hide_everything():
    values = np.random.default_rng(0).random((2, 8, 1024))
    land = np.broadcast_to(np.abs(np.arange(1024) - 600) < 200, (8, 1024)).astype("uint8")
    cube = xr.Dataset({"sst": (("time", "y", "x"), values), "land": (("y", "x"), land)}).chunk()
    assert "Warning" not in plan(cube, mask="land")
    assert "hides every observation" in plan(cube.assign(land=cube.land | 1), mask="land")


def test_it_reads_only_a_sample():
    read = set()

    def load(block_id=None):
        read.add(block_id)
        return np.full((2, 512, 512), 4, "uint8")

    data = da.map_blocks(load, chunks=((2,), (512,) * 60, (512,) * 60), meta=np.empty((0, 0, 0), "uint8"))
    cube = xr.Dataset(dict.fromkeys(["red", "SCL"], (("time", "y", "x"), data)))
    assert "in a sample of" in plan(cube, mask="SCL")
    assert 0 < len(read) < 0.1 * data.npartitions


def test_the_short_form_reads_nothing(sample):
    with nothing_computes():
        lines = brief(plan_job(sample.chunk(), "SCL", method="linear")).splitlines()
    assert len(lines) <= 6
    assert "B02, B03, B04, B08; not filling SCL" in lines[1]
