"""What a cube means, as one plain value, and that value as JSON."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_nllrtc._encoding import Encoding
from xr_nllrtc._schema.dates import Timeline, read_times
from xr_nllrtc._schema.dims import Dims
from xr_nllrtc._schema.layers import Layer, layer_names, list_layers
from xr_nllrtc._schema.rules import Condition, MaskRule

Json = dict[str, Any]

# A label may be a path, and a store records none. The first date is among the dates that it records.
_NOT_RECORDED = ("label", "first")


@dataclass(frozen=True)
class Mask:
    """How to read one entry of `mask=`."""

    rule: MaskRule | None = None  # None if True, 1 and NaN are bad
    variable: Hashable | None = None  # that holds a named layer; None for a band of a DataArray
    pick: tuple[Hashable, int] | None = None  # a dim of bands, and where the layer lies along it

    def as_given(self) -> Mask:
        """The same mask, which hides all that it flags."""
        return replace(self, rule=self.rule and replace(self.rule, spares_ground=False))


@dataclass(frozen=True, eq=False)
class Schema:
    """Every guess about a cube. docs/store-format.md describes its JSON."""

    dims: Dims
    bands: tuple[Layer, ...]  # the layers to fill, in the order in which they are stacked
    encodings: tuple[Encoding, ...]  # one for each band
    masks: tuple[Mask, ...]  # one for each entry of `mask=`
    dates: Timeline
    reasons: Mapping[str, str]  # why each layer is filled or not
    inputs: str  # a digest of the arguments and metadata that it was worked out from

    @property
    def band_names(self) -> tuple[Hashable, ...]:
        return layer_names(self.bands)

    @property
    def is_doubtful(self) -> bool:
        """Whether it rests on a guess that is worth checking before a long run."""
        is_ambiguous = any(mask.rule and mask.rule.ambiguous for mask in self.masks)
        return is_ambiguous or any(encoding.valid for encoding in self.encodings)

    def in_order(self, names: Sequence[str]) -> Schema:
        """With a Dataset's variables stacked in the order of these bands, if they are its own."""
        ours = [str(name) for name in self.band_names]
        if ours == list(names) or sorted(ours) != sorted(names):
            return self
        places: dict[Hashable, int] = {}
        for band, name in zip(self.bands, ours, strict=True):
            places.setdefault(band.variable, names.index(name))
        pairs = sorted(
            zip(self.bands, self.encodings, strict=True), key=lambda pair: places[pair[0].variable]
        )
        return replace(
            self, bands=tuple(pair[0] for pair in pairs), encodings=tuple(pair[1] for pair in pairs)
        )

    def to_json(self) -> Json:
        return _to_json(self)

    @classmethod
    def from_json(cls, data: Json, obj: xr.DataArray | xr.Dataset) -> Schema:
        """A recorded schema, for a cube with the same layers. Its dates may be others."""
        known = [*obj.dims, *obj.coords, *(obj.data_vars if isinstance(obj, xr.Dataset) else ())]
        key = partial(_name_among, known)
        dims = Dims(**{role: key(name) for role, name in data["dims"].items()})
        layers = {(layer.variable, layer.index): layer for layer in list_layers(obj, dims)}
        bands = []
        for band in data["bands"]:
            layer = layers[key(band["variable"]), band["index"]]
            bands.append(
                replace(layer, names=tuple(_name_among(layer.names, name) for name in band["names"]))
            )
        masks = [
            Mask(
                mask["rule"] and _rule(mask["rule"]),
                key(mask["variable"]),
                mask["pick"] and (key(mask["pick"][0]), mask["pick"][1]),
            )
            for mask in data["masks"]
        ]
        return cls(
            dims,
            tuple(bands),
            tuple(map(_encoding, data["encodings"])),
            tuple(masks),
            read_times(obj, dims.time, key(data["dates"]["coord"])),
            data["reasons"],
            data["inputs"],
        )


def differences(then: Json, now: Json) -> Iterator[str]:
    """What two schemas of the same bands would fill differently, beyond their nodata and their dates."""
    spared = [
        [mask["rule"]["title"] for mask in held["masks"] if (mask["rule"] or {}).get("spares_ground")]
        for held in (then, now)
    ]
    if spared[0] != spared[1]:  # no checksum would tell: they cover the mask as it is flagged
        layers = [" and ".join(titles) or "no known quality layer" for titles in spared]
        yield "another mask ({} in the store, {} now)".format(*layers)
    for band, old, new in zip(then["bands"], then["encodings"], now["encodings"], strict=True):
        if old["valid"] != new["valid"]:
            name = band["names"][0]
            yield f"another valid range of {name} ({old['valid']} in the store, {new['valid']} now)"
            return


def _to_json(value: Any) -> Any:
    if is_dataclass(value):
        names = (field.name for field in fields(value) if field.name not in _NOT_RECORDED)
        return {name: _to_json(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {str(key): _to_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list | np.ndarray):
        return [_to_json(item) for item in value]
    value = value.item() if isinstance(value, np.number) else value
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(value)  # "nan" and "inf" too, which strict JSON lacks


def _name_among(names: Iterable[Hashable], recorded: Any) -> Any:
    """The name that JSON holds in this form, since a name need not be text."""
    return next((name for name in names if _to_json(name) == recorded), recorded)


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_numbers, value))
    return float(value) if value in ("nan", "inf", "-inf") else value


def _encoding(data: Json) -> Encoding:
    held = {key: _numbers(value) for key, value in data.items()}
    return replace(Encoding(**held), packed=_encoding(data["packed"]) if data["packed"] else None)


def _rule(data: Json) -> MaskRule:
    bad = tuple(Condition(**{key: _numbers(value) for key, value in test.items()}) for test in data["bad"])
    return replace(MaskRule(**{key: _numbers(value) for key, value in data.items()}), bad=bad)
