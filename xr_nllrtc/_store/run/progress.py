"""How far a run is: a bar in a terminal or a notebook, and plain lines in a log."""

from __future__ import annotations

import sys
import time
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from tqdm import tqdm

_LOG_SECONDS = 30.0
_COUNTS = "{n_fmt}/{total_fmt} windows ({percentage:.0f}%){postfix}, {elapsed} elapsed, {remaining} left"


class Progress:
    """Counts windows. The time left follows from this run's own pace."""

    def __init__(self, total: int, done: int, shown: bool) -> None:
        ipython = sys.modules.get("IPython")
        in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
        options: dict[str, Any] = {"bar_format": "{bar:20} " + _COUNTS}
        kind: Any = tqdm
        if in_notebook and find_spec("ipywidgets"):
            kind = import_module("tqdm.notebook").tqdm
            options = {"bar_format": "{bar}" + _COUNTS}
        elif not (in_notebook or (sys.stderr and sys.stderr.isatty())):
            kind, options = (
                _Log,
                {"bar_format": _COUNTS, "mininterval": _LOG_SECONDS, "maxinterval": _LOG_SECONDS},
            )
        self._bar = kind(total=total, initial=done, disable=not shown, smoothing=0, miniters=0, **options)
        self._failed = 0

    def advance(self, failed: bool = False) -> None:
        if failed:
            self._failed += 1
            self._bar.set_postfix_str(f"{self._failed:,} failed", refresh=False)
        self._bar.update(not failed)

    def tick(self) -> None:
        self._bar.update(0)

    def note(self, text: str) -> None:
        if not self._bar.disable:
            self._bar.write(text, file=sys.stderr)

    def close(self) -> None:
        self._bar.close()


class _Log(tqdm):
    """A log cannot redraw a line."""

    monitor_interval = 0

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        self.write(str(self))
        return True

    def close(self) -> None:
        if not self.disable:
            self.display()
        self.leave, self.delay = False, float("inf")  # so that tqdm adds no line of its own
        super().close()

    @classmethod
    def write(cls, s: str, file: Any = None, end: str = "\n", nolock: bool = False) -> None:
        print(time.strftime("%Y-%m-%d %H:%M:%S"), "xr-nllrtc:", s, file=sys.stderr, flush=True)


def note(text: str) -> None:
    """Say something before there is a bar."""
    _Log.write(text)


def format_duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return (
        f"{hours} h {minutes} min" if hours else f"{minutes} min {seconds} s" if minutes else f"{seconds} s"
    )
