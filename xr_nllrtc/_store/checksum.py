"""A checksum of a source's observed values and gaps.

Stores record it, so its definition is part of their format (docs/store-format.md) and must never change.
"""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from xr_nllrtc._encoding import Encoding, find_gaps
from xr_nllrtc._store.ledger import Record


def checksum(
    values: Any, mask: Any, encodings: Sequence[Encoding], dates: Any, corner: Sequence[int], sparse: bool
) -> Record:
    """Of some `dates` of the block at a `corner` of the store. If `sparse`, empty dates do not count."""
    parts = []
    for index, date in enumerate(dates.tolist()):
        one = slice(index, index + 1)
        gaps = find_gaps(values[one], None if mask is None else mask[one], encodings)
        if (observed := gaps.size - int(np.count_nonzero(gaps))) or not sparse:
            image = values[one].astype(values.dtype.newbyteorder("<"), order="C")
            np.copyto(image, 0, where=gaps)
            digest = hashlib.sha256(struct.pack("<3q", date, *corner))
            digest.update(image.data)
            digest.update(np.packbits(gaps).data)
            parts.append(Record(int.from_bytes(digest.digest()[:8], "little"), observed))
    return Record.total(parts)
