"""Text files, however an editor or a shell saved them."""

from __future__ import annotations

import json
import locale
from pathlib import Path


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else a Windows code page."""
    raw = path.read_bytes()
    for encoding in (json.detect_encoding(raw), locale.getencoding(), "cp1252"):
        try:
            text = raw.decode(encoding)
            break
        except UnicodeDecodeError:
            continue
    else:
        text = raw.decode("latin-1")
    # Files that were joined end to end keep a mark each, and DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def looks_like_json(start: bytes) -> bool:
    return start.translate(None, b"\0\xef\xbb\xbf\xff\xfe\x1e").lstrip()[:1] in (b"{", b"[")
