"""Every cure that a message offers works."""

import re

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr

from tests.forms import clean, clouds, complaint, cures, hidden_by, linear, truth, with_layer


def sea():
    cube = clean().to_dataset("band")
    is_sea = (cube.x > cube.x[10]) & (cube.y == cube.y)
    return cube.where(is_sea).assign(mask=is_sea.astype("float32"))


KEYWORDS = {
    "a mask of the sea": (sea, {"mask": "mask"}),
    "a mask of good pixels": (lambda: with_layer("valid", 1, 0), {"mask": "valid"}),
    "booleans of good pixels": (lambda: with_layer("clear", True, False, bool), {"mask": "clear"}),
    "unknown classes": (lambda: with_layer("QA", 0, 3), {"mask": "QA"}),
    "0 and 255": (lambda: with_layer("cloud", 0, 255, "uint8").chunk(), {"mask": "cloud"}),
    "an unknown score": (lambda: with_layer("score", 0.1, 0.8), {"mask": "score"}),
    "a scaled SCL": (lambda: with_layer("SCL", 4e-4, 9e-4), {"mask": "SCL"}),
    "a title that says clear": (lambda: with_layer("m", 1, 0, long_name="Clear sky mask"), {"mask": "m"}),
    "a probability of clear sky": (
        lambda: with_layer("probability", 0.9, 0.1, long_name="clear sky probability"),
        {"mask": "probability"},
    ),
    "an inverted mask with no sign of it": (lambda: with_layer("m", 1, 0), {"mask": "m"}),
    "a score in counts": (lambda: with_layer("cs", 9000, 2000).chunk(time=1), {"mask": "cs"}),
    "QA60 of 0 and 1": (lambda: with_layer("QA60", 0, 1).chunk(), {"mask": "QA60"}),
    "Fmask where 1 is clear": (lambda: with_layer("fmask", 1, 2), {"mask": "fmask"}),
    "VIIRS under the name of MODIS": (
        lambda: with_layer("pixel_reliability", 1, 9),
        {"mask": "pixel_reliability"},
    ),
    "classes under the name of bits": (lambda: with_layer("fmask", 1, 4), {"mask": "fmask"}),
    "the same, lazily": (lambda: with_layer("fmask", 1, 4).chunk(), {"mask": "fmask"}),
    "two dims of dates": (
        lambda: clean().rename(time="issued", band="valid").assign_coords(valid=clean().time.values[:4]),
        {},
    ),
    "classes with no meanings": (lambda: with_layer("fmask", 1, 5, flag_values=range(6)), {"mask": "fmask"}),
    "a legend with no cloud": (
        lambda: with_layer("f", 1, 4, flag_masks=[1, 2, 4], flag_meanings="sea land ice"),
        {"mask": "f"},
    ),
    "a mask by another name": (lambda: with_layer("SCL", 4, 9), {"mask": "clouds"}),
    "only a guessed quality layer": (lambda: clean()[:, 0].to_dataset(name="cloud_cover"), {}),
    "classes that nothing declares": (
        lambda: with_layer("zone", 1, 2, "uint8").assign(B02=clean()[:, 0].variable),
        {},
    ),
    "unnamed dims": (lambda: xr.DataArray(clean().values[:, 0]), {}),
    "codes that nothing declares": (
        lambda: (clean()[:, 0] // 30).clip(0, 100).fillna(250).astype("uint8").assign_attrs(nodata=255),
        {},
    ),
    "no nodata": (lambda: clean().fillna(0).astype("uint16"), {}),
    "a nodata of the wrong type": (lambda: clean()[:, :1].fillna(0).astype("uint16"), {"nodata": -9999}),
    "a nodata that reads two ways": (lambda: clean().fillna(0), {"nodata": [0, 0, 0, 0]}),
}


@pytest.mark.parametrize("case", KEYWORDS)
def test_each_keyword_that_is_offered_is_accepted_and_one_cures(case, recwarn):
    make, options = KEYWORDS[case]
    offered = cures(complaint(make(), **options))
    quiet = []
    for cure in offered:
        recwarn.clear()
        linear(make(), **{**options, **cure}).compute()
        quiet.append(not recwarn)
    assert any(quiet), offered


@pytest.mark.parametrize("case", [case for case in KEYWORDS if "SCL" not in case][1:12])
def test_the_first_rule_that_is_offered_hides_the_clouds(case):
    make, options = KEYWORDS[case]
    hidden = hidden_by(make(), cures(complaint(make(), **options))[0]["mask"])
    assert hidden[clouds()].all()
    assert hidden.mean() < 2 * clouds().mean()


@pytest.mark.parametrize(
    "order", [("time", "band", "y", "x"), ("time", "y", "x", "band"), ("y", "x", "time", "band")]
)
def test_the_dims_that_are_offered_take_the_longest_for_the_image(order):
    (cure,) = cures(complaint(xr.DataArray(clean().transpose(*order).values)))
    assert cure["dims"] == {role: f"dim_{order.index(role)}" for role in ("time", "y", "x")}


def with_nat():
    return clean().assign_coords(time=clean().time.where(np.arange(6) != 1))


EXPRESSIONS = {
    "a shifted mask": (clean, lambda: clouds().assign_coords(x=clouds().x + 5)),
    "a mask in another CRS": (clean, lambda: clouds().astype("uint8").rio.reproject(3034, nodata=1) > 0),
    "a mask short of a date": (clean, lambda: clouds()[[0, 0, 2, 3]]),
    "a mask of other dates": (
        clean,
        lambda: clouds().assign_coords(time=clouds().time + np.timedelta64(1, "h")),
    ),
    "a mask of one date": (clean, lambda: clouds()[2:3]),
    "a mask short of a band": (clean, lambda: clean().isnull()[:, :3]),
    "a mask with a foreign dim": (clean, lambda: clouds().expand_dims(model=2)),
    "a reindexed mask": (clean, lambda: clouds().astype(object)),
    "a fifth dim": (lambda: clean().expand_dims(member=2), None),
    "NaT": (with_nat, None),
}


@pytest.mark.filterwarnings("ignore:The mask.*(hides every|has no values)")
@pytest.mark.parametrize("case", EXPRESSIONS)
def test_each_expression_that_is_offered_cures(case):
    make_cube, make_mask = EXPRESSIONS[case]
    names = {"cube": make_cube(), "mask": make_mask and make_mask()}
    said = complaint(names["cube"], names["mask"])
    offered = re.findall(r"\b((cube|mask)\.\w+\(.*?\))(?=[.,;] |\.$| converts)", said)
    assert offered, said
    for expression, name in offered:
        cured = {**names, name: eval(expression, dict(names))}
        assert linear(cured["cube"], cured["mask"]).sizes["y"] == truth().sizes["y"]
