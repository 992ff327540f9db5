"""Deciding how to read a layer as a mask. The user's rule outranks its legend, which outranks its name."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from xr_nllrtc._messages import option
from xr_nllrtc._schema.attrs import Attrs, Entry, read_legend, read_range, read_written_legend, title_of
from xr_nllrtc._schema.providers import rules_named, words
from xr_nllrtc._schema.rules import BINARY, Condition, MaskRule, read_rule

_LISTED_ENTRIES = 16


def _any_word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^_])(?:{'|'.join(pattern.split())})(?![^_])")


# What the words in a legend say of a pixel. The first that matches decides.
_VERDICTS = {
    "fill": _any_word("no_?data fill(_?value)? missing no_observation not_observed unobserved"),
    "clear": _any_word("(?<!not_)clear$"),
    "neutral": _any_word(
        "terrain topographic topo cast_shadows? dark (clouds?|cirrus)_low low_(cloud|probability) "
        "(no|not|non|without)_(high|cloud[a-z]*|shadows?|cirrus|saturated|adjacent|haze|dilated|masked) "
        "(clouds?|shadows?|cirrus)_(not?|none|free|absent) not$ (land|water|clear)_or_clouds?"
    ),
    "cloud": _any_word("clouds? cloudy cld[a-z]*"),
    "bad": _any_word(
        "shadows? cirrus haze hazy adjacent saturated defective invalid bad worst poor low_quality unusable "
        "masked not_(valid|clear|usable)"
    ),
    "ground": _any_word("clear valid good best usable land water vegetation snow"),
}
_DENIED_FILL = _any_word("(no_?data|fill)_not not_(no_?data|fill)")
_GOOD_NAME = _any_word("clear valid good usable keep data datamask cloud_?free (no|not|non)_?cloud[a-z]*")
_DENIED_GOOD_NAME = _any_word("(no|not|non|bad|missing)_(clear|valid|good|usable|data) data_gaps?")
_GOOD_MEANING = _any_word("clear valid good usable (no|not|non)_cloud[a-z]* cloud_?free")
_BAD_TITLE = _any_word("clouds?(?!_free) cloudy shadows? invalid bad no not non")


def choose_rule(label: str, names: Sequence[Hashable], attrs: Attrs, text: str, is_boolean: bool) -> MaskRule:
    """How to read the layer that the user called `label`, followed by a rule's `text`, if any."""
    legend = [] if is_boolean else _legend(attrs)
    known = None if is_boolean and not _hides_zero(names) else _from_table(names, attrs)
    if known and not is_boolean and contradicts(attrs, known):
        dilation, known = known.dilation, None
    else:
        dilation = 0
    conditions, asked_dilation = read_rule(text, {**(known.meanings if known else {}), **_numbers(legend)})
    if conditions:
        rule = _from_rule(conditions, known, dilation)
    else:
        says_good = not is_boolean and _calls_itself_good(attrs)  # a comparison keeps its operand's attrs
        if known and says_good and known.bad[0].above:
            raise ValueError(
                f"The attrs of the mask {label!r} say that it is high where a pixel is clear. "
                f"If it runs to 1, pass {option('mask', label + ':below=0.6')}. "
                f"If it runs to 100, pass {option('mask', label + ':below=60')}."
            )
        rule = known or _from_legend(label, legend, dilation) or _binary(label, says_good)
    return replace(rule, label=label, dilation=rule.dilation if asked_dilation is None else asked_dilation)


def contradicts(attrs: Attrs, rule: MaskRule) -> bool:
    """Whether a layer's own legend shows that it is not of this rule."""
    return bool(legend := _legend(attrs)) and not _agrees(rule, legend)


def _legend(attrs: Attrs) -> list[Entry]:
    listed = read_legend(attrs)
    return listed if any(entry.meaning for entry in listed) else read_written_legend(attrs) or listed


def _hides_zero(names: Sequence[Hashable]) -> bool:
    return any(rule.bad == (Condition((0,)),) for name in names for rule in rules_named(name))


def _from_table(names: Sequence[Hashable], attrs: Attrs) -> MaskRule | None:
    candidates = next(filter(None, map(rules_named, names)), [])
    text = " ".join(str(value) for value in (*names, *attrs.values()) if isinstance(value, str)).lower()
    declared = read_range(attrs)

    def rank(rule: MaskRule) -> tuple[bool, bool]:
        too_small = declared is not None and (rule.largest or 0) < declared.high < 100
        return too_small, not (rule.hint and re.search(rule.hint, text))

    return min(candidates, key=rank, default=None)


def _verdict(entry: Entry) -> str:
    has_levels = entry.bits.bit_count() > 1 and re.search("confidence|quality|level", entry.meaning)
    is_unset = entry.bits and not entry.value and entry.meaning.endswith(("_no", "_none", "_false", "_0"))
    denies = _DENIED_FILL.search(entry.meaning) or (
        entry.bits and re.search("not_clear|clear_not", entry.meaning)
    )
    if has_levels or is_unset or denies:
        return "neutral"
    verdict = next((name for name, pattern in _VERDICTS.items() if pattern.search(entry.meaning)), "neutral")
    return "ground" if verdict == "clear" else verdict


def _agrees(rule: MaskRule, legend: list[Entry]) -> bool:
    """Whether a rule hides what a legend calls cloud, and keeps what it calls ground."""
    if not any(entry.meaning for entry in legend):
        lists_classes = not legend[0].bits and {3, 5} & {entry.value for entry in legend}
        return not (rule.bitwise and lists_classes and len(legend) < _LISTED_ENTRIES)
    for entry in legend:
        verdict = _verdict(entry)
        if verdict in ("cloud", "ground") and (entry.value or not entry.bits):
            hidden = any(condition(np.array(entry.value)) for condition in rule.bad)
            optional = verdict == "cloud" and ("cirrus" in entry.meaning or (entry.bits and rule.bitwise))
            if hidden != (verdict == "cloud") and not (optional and entry.meaning != "cloud"):
                return False
    return True


def _numbers(legend: list[Entry]) -> dict[str, int]:
    """The names that a rule may use for classes, or for single bits."""
    return {
        entry.meaning: entry.bits.bit_length() - 1 if entry.bits else entry.value
        for entry in legend
        if entry.meaning and (not entry.bits or (entry.value == entry.bits and entry.bits.bit_count() == 1))
    }


def _from_rule(conditions: tuple[Condition, ...], known: MaskRule | None, dilation: int) -> MaskRule:
    fractions = any(condition.is_threshold for condition in conditions)
    given = MaskRule(
        "a layer of classes or bits", conditions, dilation=dilation, fractions=fractions, reason=""
    )
    if known is None:
        return given
    if known.bitwise != given.bitwise or fractions:
        return replace(given, dilation=known.dilation, nodata=known.nodata, nan_is_bad=known.nan_is_bad)
    changes = {"doubtful": (), "largest": None, "unused": (), "ambiguous": False, "reason": given.reason}
    return replace(known, bad=conditions, spares_ground=False, **changes)  # type: ignore[arg-type]


def _from_legend(label: str, legend: list[Entry], dilation: int) -> MaskRule | None:
    """None if there is no legend, or one of 0 and 1 that does not say which is bad."""
    verdicts = {entry: _verdict(entry) for entry in legend}
    bad = [entry for entry in legend if verdicts[entry] in ("cloud", "bad")]
    fills = [entry for entry in legend if verdicts[entry] == "fill"]
    others = [entry for entry in legend if entry not in fills]
    good = [entry for entry in others if _GOOD_MEANING.search(entry.meaning)]
    is_binary = all(entry.value in (0, 1) for entry in others)
    if not bad and is_binary:
        if [entry.value for entry in good] != [1] and 0 not in [entry.value for entry in fills]:
            return None
        bad = [Entry(0, 0, "")]
    if not bad:
        raise ValueError(_explain_legend(label, legend))
    by_bits: dict[int, list[int]] = {}
    for entry in bad + fills:
        by_bits.setdefault(entry.bits, []).append(entry.value)
    single = [bits for bits, values in by_bits.items() if values == [bits] and bits.bit_count() == 1]
    conditions = [Condition(tuple(values), bits) for bits, values in by_bits.items() if bits not in single]
    if single:
        conditions.append(Condition.any_bit(bits.bit_length() - 1 for bits in single))
    return MaskRule(
        "classes or bits",
        tuple(conditions),
        meanings=_numbers(legend),
        dilation=dilation,
        sharp=tuple(_numbers(fills).values()),
        fill=next((entry.value for entry in fills), None),
        spares_ground=not is_binary and "cloud" in verdicts.values(),
        reason="its attrs list them",
    )


def _explain_legend(label: str, legend: list[Entry]) -> str:
    listed = [f"{entry.condition} {entry.meaning}".strip() for entry in legend[:_LISTED_ENTRIES]]
    listed = [text.removeprefix("classes=") for text in listed]
    example = option("mask", f"{label}:{legend[-1].condition}")
    return (
        f"The attrs of the mask {label!r} list classes or bits, but do not say which are cloud: "
        f"{'; '.join(listed)}. Say which are bad, as in {example}."
    )


def _calls_itself_good(attrs: Attrs) -> bool:
    title = title_of(attrs).replace(" ", "_")
    return bool(_GOOD_MEANING.search(title) and not _BAD_TITLE.search(title))


def _binary(label: str, says_good: bool) -> MaskRule:
    name = "_".join(words(re.split(r"[/\\]", label)[-1]))
    if says_good or (_GOOD_NAME.search(name) and not _DENIED_GOOD_NAME.search(name)):
        raise ValueError(
            f"The mask {label!r} seems to mark the good pixels, but a mask is True where a value is bad. "
            f"If 0 is bad, pass {option('mask', label + ':classes=0')}. "
            f"If 1 is bad, pass {option('mask', label + ':classes=1')}."
        )
    return BINARY
