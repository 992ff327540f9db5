"""Signs that a mask is misread, absent, inverted, or hides everything."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from xr_nllrtc._cube.checks.sample import Kind, Problem, Sample
from xr_nllrtc._cube.mask.flags import is_absent
from xr_nllrtc._cube.mask.layers import MaskLayer
from xr_nllrtc._messages import phrase
from xr_nllrtc._schema.rules import BINARY, Condition, MaskRule

_LEAST_SHARE_KEPT = 0.01
_FEWEST_PIXELS = 16
_MOST_CLASSES = 5
_FEWEST_ONES = 0.01
_SPARSER = 0.2  # how much more rarely the land of a product of the sea is observed, at most
_LEAST_SHARE_HIDDEN = 0.2
# How well the pattern of an image repeats on other dates, from 0 to 1. In real scenes it is 0.05 to 0.8
# for ground, and under half of the ground's for what their masks hide.
_LEAST_FOR_GROUND = 0.04
_FEWEST_PLACES = 200


def mask_problems(sample: Sample) -> Iterator[Problem]:
    """What a sample shows to be wrong with the mask."""
    for mask, codes in zip(sample.masks, sample.codes, strict=True):
        if mask.rule:
            yield from _outage(sample, mask, mask.rule, codes)
        if mask.rule and codes is not None:
            yield from _other_product(sample, mask.rule, codes)
            yield from _absent_dates(sample, mask, mask.rule, codes)
    if sample.hidden is None:
        return
    if (extent := _extent_of_loss(sample, sample.hidden)) is not None:
        yield Problem(Kind.ALL_MASKED, hides_everything(sample.masks, extent))
    elif sample.bands and _hides_the_ground(sample.bands[0], sample.observed, sample.hidden):
        yield Problem(
            Kind.MASK_INVERTED,
            f"{sample.masks[0].title} seems to be inverted: what it hides repeats from date to date, as "
            "ground does, and what it keeps does not. So clouds would be filled in over the ground. "
            + _how_to_invert(sample.masks),
        )


def hides_everything(masks: Sequence[MaskLayer], extent: str = "") -> str:
    """The warning for a mask that leaves no observation."""
    return (
        f"{masks[0].title} hides every observation{extent}, which leaves nothing to fill from. "
        + _how_to_invert(masks)
    )


def _how_to_invert(masks: Sequence[MaskLayer]) -> str:
    rule = masks[0].rule
    if rule is None:
        how = phrase("invert it, as in mask=~mask", "invert it")
        return f"A mask is True where a value is bad. If yours marks the good pixels, {how}."
    if rule.label is None:
        how = phrase("pass mask != 1", "invert it")
        return f"A mask is 1 or NaN where a value is bad. If yours marks the good pixels, {how}."
    if not rule.reason:
        return "Check your rule. NaN in the layer is hidden too." + phrase(" Replace it with fillna.")
    if rule.bad == BINARY.bad:
        return f"It is read as 1 where a value is bad. If 1 is good, pass {rule.as_option('good=1')}."
    return f"It is read as {rule.title}. Say what is good in it, as in {rule.as_option('good=0')}."


def _hides_the_ground(band: np.ndarray, observed: np.ndarray, hidden: np.ndarray) -> bool:
    """Ground has a pattern that lasts, and cloud has none, in any band or index and in any units.

    The pattern is which of two pixels side by side is the higher. Only places that are hidden on some dates
    and kept on others count, since a mask of the land may well keep a sea that has no pattern.
    """
    hidden, kept = observed & hidden, observed & ~hidden
    if hidden.sum() < _LEAST_SHARE_HIDDEN * observed.sum():
        return False
    hidden, kept = (chosen[..., :-1] & chosen[..., 1:] for chosen in (hidden, kept))
    places = (hidden.sum(0) > 1) & kept.any(0)
    if places.sum() < _FEWEST_PLACES:
        return False
    left, right = band[..., :-1][:, places], band[..., 1:][:, places]
    signs = (right > left).astype(np.int8) - (right < left)
    hidden, kept = hidden[:, places], kept[:, places]

    def agreement(first: np.ndarray, second: np.ndarray) -> float:
        """The mean product of a place's signs on two different dates, one from each set."""
        products = ((signs * first).sum(0) * (signs * second).sum(0)).sum()
        pairs, same = (first.sum(0) * second.sum(0)).sum(), first & second
        return (products - np.count_nonzero(signs * same)) / max(pairs - same.sum(), _FEWEST_PLACES)

    chance = 4 / np.sqrt(places.sum() * np.median(hidden.sum(0) - 1))
    with_kept = max(agreement(kept, kept), abs(agreement(hidden, kept)))
    return bool(agreement(hidden, hidden) > max(_LEAST_FOR_GROUND, chance, 2 * with_kept))


def _outage(sample: Sample, mask: MaskLayer, rule: MaskRule, codes: np.ndarray | None) -> Iterator[Problem]:
    if not rule.outage or sample.dates.dtype.kind != "M":
        return
    days, (first, last) = sample.dates.astype("datetime64[D]"), np.array(rule.outage, "datetime64[D]")
    inside = (days >= first) & (days <= last)
    # Exports write the missing layer as 0, which also means clear. NaN is reported date by date.
    if inside.any() and (codes is None or (len(codes) == len(days) and not codes[inside].any())):
        yield Problem(
            Kind.MASK_ABSENT,
            f"{mask.title} may be empty on {sample.list_dates(inside)}: {rule.title} is known to be missing "
            f"from {first} to {last}. Clouds there are taken for ground. Use another mask.",
        )


def _absent_dates(sample: Sample, mask: MaskLayer, rule: MaskRule, codes: np.ndarray) -> Iterator[Problem]:
    if not (rule.nan_is_bad or rule.outage):
        return  # NaN is its value for clear ground
    if not (sample.bands or rule.absence_reads_as_clear) or not (absent := is_absent(codes, rule)).any():
        return
    observed = sample.observed if sample.bands else np.ones((len(sample.dates), *absent.shape[1:]), bool)
    enough = observed.sum((1, 2)) >= min(_FEWEST_PIXELS, observed[0].size)
    lacking = enough & ~(observed & ~absent).any((1, 2))
    for date in np.flatnonzero(lacking) if sample.bands else ():
        lacking[date] = len(np.unique(sample.bands[0][date])) > 1  # one value is an undeclared nodata
    if lacking.any():
        as_clear = (
            not rule.nan_is_bad or np.isin(codes[lacking] if len(codes) > 1 else codes, rule.never).any()
        )
        effect = (
            "Clouds there are taken for ground" if as_clear else "Those images are hidden whole, and filled"
        )
        yield Problem(
            Kind.MASK_ABSENT,
            f"{mask.title} has no values on {sample.list_dates(lacking)}, although the bands have. {effect}. "
            "Use another mask, or leave those dates out.",
        )


def _other_product(sample: Sample, rule: MaskRule, codes: np.ndarray) -> Iterator[Problem]:
    """Signs that a layer shares its name, but not its numbers, with a row of the table."""
    if not (rule.ambiguous or rule.unused) or rule.label is None:
        return
    present = codes[~is_absent(codes, rule) & np.isfinite(codes)]
    if not present.size or present.max() > _MOST_CLASSES:
        return
    impossible = Condition.any_bit(rule.unused)(present.astype(int)).mean() if rule.unused else 0
    if impossible:
        # Fmask 4 has 0 for land, 2 for shadow and 4 for cloud. Where 1 is clear, 2 is cloud and 3 is shadow.
        classes = "2,3" if impossible > 0.5 else "2,4" if rule.nan_is_bad else "1,2"
        message = (
            f"The mask {rule.label!r} has the name of {rule.title}, which holds bits, but its values look "
            f"like classes. If they are, say which are bad, as in {rule.as_option(f'classes={classes}')}. "
            f"If not, pass {rule.as_option(rule.bad[0])}."
        )
        if impossible > 0.5:
            raise ValueError(message)
        yield Problem(Kind.MASK_OF_OTHER_PRODUCT, message)
    # One patch of a percentage may well hold nothing above 1, but then it is nearly all 0.
    elif (
        present.max() == 1
        and (rule.bad[0].above or 0) > 1
        and (present == 1).mean() > _FEWEST_ONES * sample.is_local
    ):
        yield Problem(
            Kind.MASK_OF_OTHER_PRODUCT,
            f"The mask {rule.label!r} is read as {rule.title}, but it holds nothing above 1. If it runs "
            f"from 0 to 1, pass {rule.as_option('above=0.4')}.",
        )


def _extent_of_loss(sample: Sample, hidden: np.ndarray) -> str | None:
    """The words that qualify "every observation", or None if the mask leaves enough."""
    observed = sample.observed if sample.bands else np.ones(hidden.shape, bool)
    first, kept = sample.masks[0], observed & ~hidden
    if not observed.any():
        return None
    if sample.is_local:  # it may lie under a mask of the land, but then it shows no place that is never seen
        return None if kept.any() or hidden.all() else " in part or all of the cube"
    where = "" if observed[0].size == sample.scene_pixels else " in a sample of the cube"
    if not kept.any():
        return where
    is_ambiguous = any(mask.rule and mask.rule.ambiguous for mask in sample.masks)
    if is_ambiguous and kept.sum() <= _LEAST_SHARE_KEPT * observed.sum():
        return " but a few" + where
    lost = 1 - kept.any(0).sum() / observed.any(0).sum()
    if lost <= 0.5:
        return None
    if len(hidden) == 1 or (hidden == hidden[0]).all():
        # It hides the place that the product is of, and shows the one that it leaves out.
        shown = np.broadcast_to(~hidden[0], observed.shape[1:])
        is_wrong = observed[:, shown].mean() < _SPARSER * observed[:, ~shown].mean()
    else:  # clouds move, so one that was read by a guess was read wrongly
        is_wrong = len(sample.masks) == 1 and first.is_named and bool(first.rule and first.rule.reason)
    return f" of {lost:.0%} of the pixels{where}" if is_wrong else None
