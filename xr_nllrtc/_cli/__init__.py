"""The command `xr-nllrtc`. See docs/cli.md."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from xr_nllrtc._cli.arguments import PROGRAM, make_parser

_INTERRUPTED = 130
_KEYWORD = re.compile(
    r"\b(mask|method|search_radius|nodata|max_gap|dims|bands|block_size|memory_budget|zarr_format|chunks|shards"
    r"|region|part|retries)=|\b(memory_budget)\b|\b(overwrite)=True"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            for for_developers in (DeprecationWarning, PendingDeprecationWarning):
                warnings.simplefilter("ignore", for_developers)
            from xr_nllrtc._cli import commands

            getattr(commands, arguments.command)(arguments)
    except KeyboardInterrupt:
        _say("interrupted" + (". The same command resumes." if arguments.command == "fill" else ""))
        return _INTERRUPTED
    except Exception as error:
        if arguments.traceback:
            raise
        expected = isinstance(error, ValueError | TypeError | OSError | RuntimeError | ImportError)
        _say(f"error: {error}" if expected and str(error) else f"error: {error!r}. Add --traceback for more.")
        return 1
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say(f"warning: {message}")


def _say(text: str) -> None:
    """Print one line, with Python's keywords spelled as flags."""

    def as_flag(match: re.Match[str]) -> str:
        return "--" + match[match.lastindex or 0].replace("_", "-") + ("=" if match[1] else "")

    print(f"{PROGRAM}: {_KEYWORD.sub(as_flag, ' '.join(text.split()))}", file=sys.stderr)
