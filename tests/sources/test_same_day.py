"""Scenes of one day that overlap."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.files import fill, grid, write
from tests.sources.catalogues import COG, save
from xr_nllrtc import masks, open_cube

equal = np.testing.assert_array_equal
SHAPE = (24, 60)
CLOUD = np.zeros(SHAPE, bool)
CLOUD[8:16, 20:30] = True


def scene(folder, name, time, layers, left=0):
    """An item. Bands have the nodata 0, and quality layers declare none."""
    assets = {}
    for layer, image in layers.items():
        nodata = 0 if image.dtype == np.uint16 and layer != "QA60" else None
        path = write(folder / f"{name}_{layer}.tif", image, nodata=nodata, transform=grid(right=left))
        assets[layer] = {"href": str(path), "type": COG}
    return {"id": name, "properties": {"datetime": f"2023-06-{time}:00Z"}, "assets": assets}


def band(ground, cloud=False):
    return np.where(cloud, 7000, np.full(SHAPE, ground)).astype("uint16")


@pytest.mark.parametrize(
    ("name", "clear", "cloud", "rule"),
    [("SCL", 4, 9, ""), ("Fmask", 0, 2, ""), ("QA60", 0, 1024, ""), ("haze", 0, 80, ":above=50")],
)
@pytest.mark.parametrize("cloudy_first", [True, False])
def test_a_clear_observation_is_never_lost_to_a_cloudy_one(tmp_path, name, clear, cloud, rule, cloudy_first):
    def layers(ground, where=False):
        codes = np.where(where, cloud, np.full(SHAPE, clear))
        return {"red": band(ground, where), name: codes.astype("uint16" if cloud > 255 else "uint8")}

    hours = ("09", "10") if cloudy_first else ("10", "09")
    items = [
        scene(tmp_path, "before", "01T10:00", layers(500)),
        scene(tmp_path, "cloudy", f"06T{hours[0]}:00", layers(800, CLOUD)),
        scene(tmp_path, "clear", f"06T{hours[1]}:00", layers(900)),
    ]
    cube = (
        open_cube(items, bands=["red"], mask=name + rule) if rule else open_cube(items, bands=["red", name])
    )
    equal(cube.red[1].values[CLOUD], 900)
    equal(cube[name], clear)
    equal(cube.red[1, 0, 50:], 800 if cloudy_first else 900)
    equal(fill(save(tmp_path, items), tmp_path / "out", "--mask", name + rule).store.red, cube.red)


def test_a_band_that_only_the_cloudy_scene_has_is_a_gap_under_its_cloud(tmp_path):
    def layers(where, *names):
        return {name: band(900, where) for name in names} | {
            "Fmask": np.where(where, 66, band(64)).astype("uint8")
        }

    items = [
        scene(tmp_path, "a", "01T10:10", layers(False, "red", "rededge1")),
        scene(tmp_path, "b", "06T09:50", layers(False, "red")),
        scene(tmp_path, "c", "06T10:10", layers(CLOUD, "red", "rededge1")),
    ]
    with pytest.warns(UserWarning, match="no rededge1 in b"):
        cube = open_cube(items)
    equal(cube.rededge1[1] == 0, masks.from_fmask(xr.DataArray(np.where(CLOUD, 66, 64), dims=("y", "x"))))
    equal(cube.nllrtc.fill("Fmask", method="linear")[["red", "rededge1"]].to_dataarray(), 900)


def test_tiles_in_a_folder_are_merged_in_the_same_way(tmp_path):
    for day, tile, left, where in [
        (day, *tile) for day in (1, 6) for tile in (("A", 0, CLOUD), ("B", 10, False))
    ]:
        stem, transform = f"T35TL{tile}_2023060{day}T100000", grid(right=left)
        write(tmp_path / f"{stem}_B04.tif", band(900, where), transform=transform)
        write(tmp_path / f"{stem}_SCL.tif", np.where(where, 9, band(4)).astype("uint8"), transform=transform)
    cube = open_cube(tmp_path)
    assert cube.B04.shape == (2, 24, 70)
    equal(cube.B04, 900)
    equal(cube.SCL, 4)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.lists(st.integers(0, 40), min_size=2, max_size=3), st.integers(17, 50))
def test_each_value_is_judged_by_its_own_mask_in_any_chunks(seed, lefts, side):
    rng, lefts = np.random.default_rng(seed), np.array(lefts) - min(lefts)
    codes = np.full((len(lefts), *SHAPE), 4, "uint8")
    for image in codes:
        for code, row, column in zip((9, 3, 7, 0), *rng.integers(0, SHAPE, (4, 2)).T, strict=True):
            image[row : row + 6, column : column + 9] = code
    # Each scene alone, on the cube's grid.
    alone = np.zeros((len(lefts), SHAPE[0], SHAPE[1] + max(lefts)), "uint8")
    for image, placed, left in zip(codes, alone, lefts, strict=True):
        placed[:, left : left + SHAPE[1]] = image
    is_clear = ~masks.from_scl(xr.DataArray(alone, dims=("time", "y", "x"))).values

    with tempfile.TemporaryDirectory() as folder:
        items = [
            scene(
                Path(folder),
                f"s{at}",
                f"06T10:0{at}",
                {"red": band(at + 1) * (image > 0), "SCL": image},
                left,
            )
            for at, (image, left) in enumerate(zip(codes, lefts, strict=True))
        ]
        items.append(scene(Path(folder), "later", "11T10:00", {"red": band(1), "SCL": codes[0]}))
        cube = open_cube(items).isel(time=0).compute()
        xr.testing.assert_identical(open_cube(items, chunks=side).isel(time=0).compute(), cube)
    observed = (cube.red.values > 0) & ~masks.from_scl(cube.SCL).values
    equal(cube.red.values[observed], is_clear.argmax(0)[observed] + 1)
    assert is_clear.any(0)[observed].all()
    # Only the rim of a cloud that no other scene sees through may still hide a clear pixel.
    equal(cube.red.values[is_clear.any(0)], is_clear.argmax(0)[is_clear.any(0)] + 1)
    assert observed[is_clear.all(0)].mean() > 0.9 if is_clear.all(0).any() else True
