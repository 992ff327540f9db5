"""The command `xr-nllrtc`. See docs/cli.md."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Sequence

from xr_nllrtc._cli.arguments import PROGRAM, parse_arguments
from xr_nllrtc._messages import for_the_shell

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        # A pipe on Windows has a code page, which may lack a letter of a path or of a band's name.
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings(), for_the_shell():
            warnings.showwarning = _Warner()
            warnings.simplefilter("always", UserWarning)
            for for_developers in (DeprecationWarning, PendingDeprecationWarning):
                warnings.simplefilter("ignore", for_developers)
            # Rasterio warps through a dataset in memory, and its own filter of this fails under threads.
            warnings.filterwarnings("ignore", "Dataset has no geotransform")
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


class _Warner:
    """Prints each warning once."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in self._said:
            self._said.add(str(message))
            _say(f"warning: {message}")


def _say(text: str) -> None:
    print(f"{PROGRAM}: {' '.join(text.split())}", file=sys.stderr)
