"""Telling measurements from quality and ancillary layers, by the names that providers give them."""

from __future__ import annotations

import re
from collections.abc import Hashable

_QUALITY_WORDS = re.compile(
    "scl|qa|qc|qa[126]0|bqa|pixelqa|c?fmask|quality|masks?|msk|flags?|cld|clm|clp|snw|cldprb|snwprb|cloudmask"
    "|datamask|udm2?|radsat|reliability|classification|class|classes|landcover|labels?|alpha|state"
)
# These also occur in the names of measurements, such as "snow_depth" or "cloud_free_red".
_QUALITY_NAMES = re.compile(
    r"(is_)?(clouds?|cloudy|shadows?|cloud_shadow|snow|clear|valid|invalid|bad|gaps?|missing|nodata)"
    r"(_(prob|probability|score|cover|conf|confidence))?|cs|cs_cdf|land_cover|fill_(source|uncertainty)"
)
_ANCILLARY_WORDS = re.compile(
    "aot|wvp|opacity|angles?|azimuth|zenith|sza|saa|vza|vaa|raa|elevation|altitude|dem|dsm|slope|aspect"
    "|agera5|era5|meteo|sigma0|gamma0|vv|vh|hh|hv|cdist|doy|visual|tci"
)


def words(name: Hashable) -> list[str]:
    """The lower-case words of a name such as "SR_CLOUD_QA" or "sunZenithAngles"."""
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).lower())


def is_quality(name: Hashable) -> bool:
    """Whether a layer of this name holds classes or flags, which cannot be averaged."""
    parts = words(name)
    return any(map(_QUALITY_WORDS.fullmatch, parts)) or bool(_QUALITY_NAMES.fullmatch("_".join(parts)))


def is_ancillary(name: Hashable) -> bool:
    """Whether a layer of this name rides along with optical bands: angles, terrain, weather or radar."""
    return any(map(_ANCILLARY_WORDS.fullmatch, words(name)))
