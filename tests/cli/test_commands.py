"""The command line."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import xr_nllrtc
from tests.files import run, write
from xr_nllrtc._cli import commands

QUICK = ["--method", "linear", "--block-size", "64"]
LINEAR = {"method": "linear", "block_size": 64}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture(scope="module")
def scene():
    return xr_nllrtc.load_sample().isel(time=slice(6))


@pytest.fixture(scope="module")
def netcdf(scene, tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "in.nc"
    scene.to_netcdf(path)
    return path


@pytest.mark.parametrize("kind", ["netcdf", "zarr", "folder", "glob"])
def test_fill(scene, netcdf, tmp_path, out, kind):
    source = {"netcdf": netcdf, "zarr": tmp_path / "in.zarr", "folder": tmp_path, "glob": tmp_path / "*.tif"}[
        kind
    ]
    if kind == "zarr":
        scene.to_zarr(source, consolidated=False)
    elif kind != "netcdf":
        place = {"crs": scene.rio.crs, "transform": scene.rio.transform()}
        for name, band in scene.items():
            for date, image in zip(scene.indexes["time"], band.values, strict=True):
                write(tmp_path / f"S2_{date:%Y%m%d}_{name}.tif", image, **place)
    status, printed, _ = run("fill", source, out, "--mask", "SCL", *QUICK)
    assert (status, "complete, 4 of 4 windows" in printed) == (0, True)
    store = xr.open_zarr(out, mask_and_scale=False)
    np.testing.assert_array_equal(store.B04, scene.nllrtc.fill(mask="SCL", **LINEAR).B04)
    assert store.rio.crs == scene.rio.crs


def test_flags_reach_the_fill_and_the_store(scene, netcdf, out):
    flags = (
        "--bands B02,B03 --nodata B02=0,B03=1 --max-gap 15D --dims time=time --quality --threads 1 --quiet"
    )
    layout = "--chunks time=2 --shards y=128 --option search-radius=3 --memory-budget 1GB --retries 0"
    assert run("fill", netcdf, out, "--mask=SCL", *flags.split(), *layout.split(), *QUICK) == (0, "", "")
    options = {"bands": ["B02", "B03"], "nodata": {"B02": 0, "B03": 1}, "max_gap": "15D", **LINEAR}
    expected, store = scene.nllrtc.fill_with_quality(mask="SCL", **options), xr.open_zarr(out)
    for name in ("B02", "B03", "B04", "fill_source"):
        np.testing.assert_array_equal(store[name], expected[name])
    assert (store.B02.encoding["chunks"], store.B02.encoding["shards"]) == ((2, 64, 64), (6, 128, 64))
    assert "search_radius=3" in run("status", out)[1]


def test_a_mask_from_another_file(scene, tmp_path, out):
    bands, cloud = scene.drop_vars("SCL"), scene.SCL > 7
    bands.to_netcdf(tmp_path / "bands.nc")
    cloud.rename("cloud").drop_attrs().to_netcdf(tmp_path / "cloud.nc")
    assert run("fill", tmp_path / "bands.nc", out, "--mask", tmp_path / "cloud.nc", *QUICK)[0] == 0
    np.testing.assert_array_equal(xr.open_zarr(out).B02, bands.nllrtc.fill(cloud, **LINEAR).B02)


def test_cloud_detection(scene, netcdf, out):
    assert run("fill", netcdf, out, "--detect-clouds", *QUICK)[0] == 0
    expected = scene.nllrtc.fill(scene.nllrtc.detect_clouds(), **LINEAR).B02
    np.testing.assert_array_equal(xr.open_zarr(out).B02, expected)
    assert (expected != scene.nllrtc.fill(**LINEAR).B02).any()


def test_an_unused_quality_band_is_pointed_out(netcdf, out):
    assert "add --mask SCL" in run("fill", netcdf, out, "--quiet", *QUICK)[2]


def test_regions_parts_and_status(netcdf, out):
    run("fill", netcdf, out, "--region", "y=:64,x=64:", *QUICK)
    status, printed, _ = run("status", out)
    assert status == 0
    assert "incomplete, 1 of 4 windows (25%)" in printed
    assert "y=0:64,x=0:64; y=64:100,x=0:64; y=64:100,x=64:100" in printed
    run("fill", netcdf, out, "--part", "1/2", *QUICK)
    (missing,) = json.loads(run("status", out, "--json")[1])["missing"]
    assert "1 to write, of 4" in run("fill", netcdf, out, "--dry-run", *QUICK)[1]
    run("fill", netcdf, out, "--region", missing, *QUICK)
    assert json.loads(run("status", out, "--json")[1])["complete"]


def test_dry_run_writes_nothing(netcdf, out):
    status, printed, _ = run("fill", netcdf, out, "--mask", "SCL", "--dry-run", *QUICK)
    assert status == 0
    assert not out.exists()
    assert all(fact in printed for fact in ("100 x 100 px", "B02", "SCL", "2017-04-02", "4 to write"))
    assert float(re.search(r"Core-hours: +about ([\d.e-]+)", printed)[1]) > 0


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("fill {tmp}/none.nc {out}", 1, "none.nc"),
        ("fill {source} {out} --mask CLOUD", 1, "CLOUD"),
        ("fill {source} {out} --mask SCL --method magic", 1, "Unknown method 'magic'"),
        ("fill {source} {out} --mask SCL --memory-budget lots", 1, "--memory-budget='lots' is not a size"),
        ("fill {source} {out} --mask SCL --option patch=3", 1, "no option 'patch'"),
        ("fill {source} {out} --mask SCL --option quality=1", 2, "--quality"),
        ("fill {source} {source} --mask SCL --overwrite", 1, "is a file"),
        ("fill {source} {out} --scheduler {tmp}/none.json", 1, "no scheduler file"),
        ("fill {source} {out} --region y=5", 2, "y=0:4096,x=0:4096"),
        ("fill {source} {out} --part 3/3", 2, "0 to N-1"),
        ("fill {source} {out} --mask SCL --detect-clouds", 2, "not allowed with"),
        ("fill {source}", 2, "OUT"),
        ("status {out}", 1, "does not exist"),
        ("status {source.parent}", 1, "not written by xr-nllrtc"),
        ("", 2, "COMMAND"),
    ],
)
def test_errors_are_one_line(netcdf, out, tmp_path, arguments, code, message):
    status, printed, said = run(
        *(word.format(source=netcdf, out=out, tmp=tmp_path) for word in arguments.split())
    )
    assert (status, printed, said.count("\n")) == (code, "", 1)
    assert said.startswith("xr-nllrtc: error: ")
    assert message in said
    assert not out.exists()


def test_a_refusal_names_flags(netcdf, out):
    run("fill", netcdf, out, "--mask=SCL", "--part=0/4", *QUICK)
    status, _, said = run("fill", netcdf, out, "--mask=SCL", "--search-radius=2", *QUICK)
    assert status == 1
    assert "--search-radius=0 in the store, 2 now" in said
    assert "pass --overwrite." in said


def test_the_source_is_never_overwritten(scene, out):
    scene.to_zarr(out, consolidated=False)
    status, _, said = run("fill", out, f"{out}/", "--nodata=0", "--overwrite")
    assert (status, "holds the source" in said) == (1, True)
    xr.testing.assert_equal(xr.open_zarr(out, consolidated=False).B02.variable, scene.B02.variable)


def test_ctrl_c_is_one_line(netcdf, out, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "write", interrupted)
    assert run("fill", netcdf, out, "--mask=SCL", "--quiet") == (
        130,
        "",
        "xr-nllrtc: interrupted. The same command resumes.\n",
    )


def test_python_m():
    done = subprocess.run([sys.executable, "-m", "xr_nllrtc", "--version"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, f"xr-nllrtc {xr_nllrtc.__version__}\n")
