"""Signs that a mask is misread, absent, or hides everything."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_nllrtc._cube.checks.sample import Sample, date_labels, list_dates
from xr_nllrtc._cube.cube import Cube
from xr_nllrtc._cube.mask.flags import flag, is_absent
from xr_nllrtc._cube.mask.layers import MaskLayer
from xr_nllrtc._schema.rules import BINARY, Condition, MaskRule

HIDES_EVERYTHING = "hides every observation"

_LEAST_SHARE_KEPT = 0.01
_FEWEST_PIXELS = 16
_MOST_CLASSES = 5
_SPARSER = 0.2  # how much more rarely the land of a product of the sea is observed, at most


def mask_problems(sample: Sample, may_compute: bool) -> Iterator[str]:
    """What a sample shows to be wrong with the mask. Numbers that it cannot hold are refused."""
    cube, sees_bands = sample.cube, sample.sees_bands(may_compute)
    parts = [part for mask in cube.masks for part in mask.parts]
    hidden = []
    for part in parts:
        rule = part.rule and replace(part.rule, dilation=0)
        values = (
            part.sample(sample.rows, sample.columns) if may_compute or part.variable.chunks is None else None
        )
        if rule:
            yield from _outage(cube, part, rule, values)
        if values is None:
            continue
        if rule:
            hidden.append(flag(xr.Variable(("time", "y", "x"), values), rule, ("y", "x"), part.name).values)
            yield from other_product(rule, values)
            if sees_bands or rule.absence_reads_as_clear:
                yield from _absent_dates(sample, part, rule, values, sees_bands)
        else:
            hidden.append(values)
    if hidden and len(hidden) == len(parts):
        yield from _nothing_left(sample, hidden, sees_bands)


def hides_everything(cube: Cube, where: str = "") -> str:
    """The warning for a mask that leaves no observation."""
    part = cube.masks[0]
    rule = part.rule or BINARY
    what = "The mask" if part.name is None else f"The mask {part.name!r}"
    if rule.label is None and part.rule is None:
        cure = "A mask is True where a value is bad. If yours marks the good pixels, invert it."
    elif rule.label is None:
        cure = "A mask is 1 or NaN where a value is bad. If yours marks the good pixels, pass mask != 1."
    elif not rule.reason:
        cure = "Check your rule. NaN in the layer is hidden too. In Python, replace it with fillna."
    elif rule.bad == BINARY.bad:
        cure = f"It is read as 1 where a value is bad. If 1 is good, pass mask={rule.label + ':good=1'!r}."
    else:
        cure = f"It is read as {rule.title}. Say what is good in it, as in mask={rule.label + ':good=0'!r}."
    return f"{what} {HIDES_EVERYTHING}{where}, which leaves nothing to fill from. {cure}"


def explain_absence(part: MaskLayer, rule: MaskRule, values: np.ndarray, dates: str) -> str:
    """The warning for a mask whose `values` say nothing of some dates."""
    as_clear = not rule.nan_is_bad or bool(np.isin(values, rule.never).any())
    what = "The mask" if part.name is None else f"The mask {part.name!r}"
    effect = "Clouds there are taken for ground" if as_clear else "Those images are hidden whole, and filled"
    return (
        f"{what} has no values on {dates}, although the bands have. {effect}. "
        "Use another mask, or leave those dates out."
    )


def _outage(cube: Cube, part: MaskLayer, rule: MaskRule, values: np.ndarray | None) -> Iterator[str]:
    dates = date_labels(cube)
    if not rule.outage or dates.dtype.kind != "M":
        return
    days, (first, last) = dates.astype("datetime64[D]"), np.array(rule.outage, "datetime64[D]")
    inside = (days >= first) & (days <= last)
    # Exports write the missing layer as 0, which also means clear. NaN is reported date by date.
    if inside.any() and (values is None or (len(values) == len(days) and not values[inside].any())):
        yield (
            f"The mask {part.name!r} may be empty on {list_dates(cube, inside)}: {rule.title} is known "
            f"to be missing from {first} to {last}. Clouds there are taken for ground. Use another mask."
        )


def _absent_dates(
    sample: Sample, part: MaskLayer, rule: MaskRule, values: np.ndarray, sees_bands: bool
) -> Iterator[str]:
    if not (rule.nan_is_bad or rule.outage):
        return  # NaN is its value for clear ground
    absent = is_absent(values, rule)
    if not absent.any():
        return
    observed = sample.observed if sees_bands else np.ones((sample.cube.shape[0], *absent.shape[1:]), bool)
    enough = observed.sum((1, 2)) >= min(_FEWEST_PIXELS, observed[0].size)
    lacking = enough & ~(observed & ~absent).any((1, 2))
    if sees_bands:  # an image of one value is an undeclared nodata
        lacking &= np.array([len(np.unique(image)) > 1 for image in sample.first_band])
    if lacking.any():
        yield explain_absence(
            part, rule, values[lacking] if len(values) > 1 else values, list_dates(sample.cube, lacking)
        )


def other_product(rule: MaskRule, values: np.ndarray) -> Iterator[str]:
    """Signs that a layer shares its name, but not its numbers, with a row of the table."""
    if not (rule.ambiguous or rule.unused) or rule.label is None:
        return
    present = values[~is_absent(values, rule) & np.isfinite(values)]
    if not present.size or present.max() > _MOST_CLASSES:
        return
    impossible = Condition.any_bit(rule.unused)(present.astype(int)).mean() if rule.unused else 0
    if impossible:
        # Fmask 4 has 0 for land, 2 for shadow and 4 for cloud. Where 1 is clear, 2 is cloud and 3 is shadow.
        classes = "2,3" if impossible > 0.5 else "2,4" if rule.nan_is_bad else "1,2"
        problem = (
            f"The mask {rule.label!r} has the name of {rule.title}, which holds bits, but its values "
            "look like classes. If they are, say which are bad, as in "
            f"mask={f'{rule.label}:classes={classes}'!r}. "
            f"If not, pass mask={f'{rule.label}:{rule.bad[0]}'!r}."
        )
        if impossible > 0.5:
            raise ValueError(problem)
        yield problem
    elif present.max() == 1 and (rule.bad[0].above or 0) > 1:
        yield (
            f"The mask {rule.label!r} is read as {rule.title}, but it holds nothing above 1. If it runs "
            f"from 0 to 1, pass mask={rule.label + ':above=0.4'!r}."
        )


def _nothing_left(sample: Sample, hidden: list[np.ndarray], sees_bands: bool) -> Iterator[str]:
    cube = sample.cube
    count = len(hidden) // len(cube.masks)
    by_band = [hidden[start : start + count] for start in range(0, len(hidden), count)]
    everywhere = np.logical_and.reduce(
        np.broadcast_arrays(*(np.logical_or.reduce(np.broadcast_arrays(*own)) for own in by_band))
    )
    observed = sample.observed if sees_bands else np.ones(everywhere.shape, bool)
    if observed.any() and (where := _how_much(cube, observed, everywhere)) is not None:
        is_whole = observed[0].size == cube.shape[2] * cube.shape[3]
        yield hides_everything(cube, where + ("" if is_whole else " in a sample of the cube"))


def _how_much(cube: Cube, observed: np.ndarray, hidden: np.ndarray) -> str | None:
    """The words that qualify "every observation", or None if the mask leaves enough."""
    kept = observed & ~hidden
    if not kept.any():
        return ""
    parts = cube.masks[0].parts
    is_ambiguous = any(part.rule and part.rule.ambiguous for part in parts)
    if is_ambiguous and kept.sum() <= _LEAST_SHARE_KEPT * observed.sum():
        return " but a few"
    lost = 1 - kept.any(0).sum() / observed.any(0).sum()
    if len(hidden) == 1:  # it hides the place that the product is of, and shows the one that it leaves out
        shown = np.broadcast_to(~hidden[0], observed.shape[1:])
        is_wrong = lost > 0.5 and observed[:, shown].mean() < _SPARSER * observed[:, ~shown].mean()
    else:  # clouds move, so one that was read by a guess was read wrongly
        is_wrong = lost > 0.5 and len(parts) == 1 and bool(parts[0].rule and parts[0].rule.reason)
        is_wrong = is_wrong and parts[0].is_named and bool((hidden != hidden[0]).any())
    return f" of {lost:.0%} of the pixels" if is_wrong else None
