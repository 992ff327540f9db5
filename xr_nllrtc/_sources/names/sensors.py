"""Telling when two names mean one band: across spellings, catalogues and sensors."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from xr_nllrtc._schema.providers import (
    SENSORS,
    Sensor,
    band_label,
    common_name,
    find_sensor,
    is_quality,
    known_rule,
    words,
)

SENTINEL_2 = SENSORS[0]
RESOLUTION = re.compile(r"R?[126]0m(?:bands)?")
"""Sentinel-2's resolutions, which differ within a scene."""

# ESA's and Earth Engine's names for an image of Sentinel-2 do not say so.
_GRANULE = re.compile(r"(?<![A-Za-z0-9])(T\d\d[A-Z]{3}_\d{8}T\d{6}_|(\d{8}T\d{6}_){2}T\d\d[A-Z]{3})")
_NUMBERED = re.compile(
    r"(?P<before>(?:.*_)?)(?P<letter>band_?|b)(?P<number>\d\d?a?)(?P<after>(?:_.*)?)", re.IGNORECASE
)
_THERMAL = {"lwir11": "TIRS1", "lwir12": "TIRS2"}
_NEAREST = {"nir": "nir08"}  # Landsat and MODIS have one band in the near infrared


def sensor_of(*texts: str) -> Sensor | None:
    """The sensor that the first telling one of some names gives."""
    for text in texts:
        if sensor := find_sensor(text) or (SENTINEL_2 if _GRANULE.search(text) else None):
            return sensor
    return None


def is_numbered(label: str) -> bool:
    return bool(_NUMBERED.fullmatch(label))


def match_bands(labels: Sequence[str], sensors: Sequence[Sensor | None]) -> list[str]:
    """One name for each wavelength. Where sensors are mixed, the first in the table lends its numbers."""
    pairs = list(dict.fromkeys(zip(labels, sensors, strict=True)))
    numbering = {sensor for label, sensor in pairs if sensor and is_numbered(label)}
    model = next((sensor for sensor in SENSORS if sensor in numbering), None)
    renamed = {pair: _renumber(*pair, model) for pair in pairs}
    first: dict[str, str] = {}
    for pair in sorted(pairs, key=lambda pair: pair[1] != model):
        first.setdefault(_spelling(renamed[pair]), renamed[pair])
    return [first[_spelling(renamed[pair])] for pair in zip(labels, sensors, strict=True)]


def provider(sensor: Sensor) -> str:
    """Such as "Landsat" or "HLS". One provider's sensors share their units and the form of their names."""
    return sensor.name.split()[0].rstrip(",")


def _renumber(label: str, sensor: Sensor | None, model: Sensor | None) -> str:
    parts = _NUMBERED.fullmatch(label)
    if not (parts and sensor and model) or sensor.bands == model.bands:
        return label
    common = common_name(label, sensor)
    if common is None:
        return f"{'_'.join(words(sensor.name))}_{label}"
    if (number := band_label(common, model)) is None:
        return _THERMAL.get(common, common) + parts["after"]
    if provider(sensor) != provider(model):
        return number + parts["after"]
    return f"{parts['before']}{parts['letter']}{number[1:]}{parts['after']}"


def _spelling(label: str) -> str:
    """The same for B4, b04 and band_4."""
    if parts := _NUMBERED.fullmatch(label):
        label = f"{parts['before']}b{parts['number'].lstrip('0')}{parts['after']}"
    return label.casefold()


def find_layer(asked: str, layers: Collection[str], sensor: Sensor | None = None) -> str | None:
    """The one layer that a name from the user means: "B4", "red" and "B04_10m" all find B04."""

    def plain(name: str) -> list[str]:
        return [_spelling(word) for word in words(name) if not RESOLUTION.fullmatch(word)]

    sought, common = plain(asked), None if is_quality(asked) else common_name(asked, sensor)
    commons = {layer: common_name(layer, sensor) for layer in layers}
    rules = (
        lambda layer: layer == asked,
        lambda layer: layer.casefold() == asked.casefold(),
        lambda layer: plain(layer) == sought,
        lambda layer: common is not None and commons[layer] == common and not is_quality(layer),
        lambda layer: common in _NEAREST and commons[layer] == _NEAREST[common],
        lambda layer: set(sought) <= set(plain(layer)) and not _names_another(plain(layer), sought),
        # Words that all the files share, such as "250m_16_days", are left out of a layer's name.
        lambda layer: set(plain(layer)) <= set(sought) and not _names_another(sought, plain(layer)),
    )
    for rule in rules if sought else rules[:1]:
        if found := [layer for layer in layers if rule(layer)]:
            return found[0] if len(found) == 1 else None
    return None


def find_mask(asked: str, layers: Collection[str], sensor: Sensor | None = None) -> str | None:
    """As `find_layer`, but of several, such as CLM_R1 and CLM_R2, the first whose meaning is known."""
    known = (layer for layer in layers if set(words(asked)) <= set(words(layer)) and known_rule(layer))
    return find_layer(asked, layers, sensor) or next(known, None)


def _names_another(longer: list[str], shorter: list[str]) -> bool:
    """Whether the extra words change the meaning, as "B04_mask" and "red_edge" do."""
    extra = [word for word in longer if word not in shorter]
    return "edge" in extra or (any(map(is_quality, extra)) and not is_quality("_".join(shorter)))


def known_fill(layer: str) -> int | None:
    """What the provider of a quality layer writes where there is no image."""
    scheme = known_rule(layer)
    return scheme.fill if scheme else None
