"""How far a run is: a bar in a terminal or a notebook, and plain lines in a log."""

from __future__ import annotations

import shutil
import sys
import time
from typing import Any

_REDRAW_SECONDS = 0.2
_LOG_SECONDS = 30.0
_BAR_WIDTH = 20


class Progress:
    """Counts windows. The time left follows from this run's own pace."""

    def __init__(self, total: int, done: int, shown: bool) -> None:
        self._total, self._done, self._failed = total, done, 0
        self._done_at_start, self._start = done, time.monotonic()
        self._display = _choose_display() if shown else None
        self._last_shown, self._last_counts = self._start, (-1, -1)
        self._show()

    def advance(self, failed: bool = False) -> None:
        self._done += not failed
        self._failed += failed
        self.tick()

    def tick(self) -> None:
        if self._display and time.monotonic() - self._last_shown >= self._display.interval:
            self._show()

    def note(self, text: str) -> None:
        if self._display:
            self._display.note(text)

    def close(self) -> None:
        if self._last_counts != (self._done, self._failed):
            self._show()
        if self._display:
            self._display.close()

    def _show(self) -> None:
        self._last_shown, self._last_counts = time.monotonic(), (self._done, self._failed)
        share = self._done / self._total if self._total else 1.0
        elapsed, left = self._last_shown - self._start, self._total - self._done - self._failed
        text = f"{self._done:,}/{self._total:,} windows ({int(100 * share)}%)"
        if self._failed:
            text += f", {self._failed:,} failed"
        text += f", {format_duration(elapsed)} elapsed"
        if left and (written := self._done - self._done_at_start):
            text += f", about {format_duration(elapsed * left / written)} left"
        if self._display:
            self._display.show(share, text)


def format_duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return (
        f"{hours} h {minutes} min" if hours else f"{minutes} min {seconds} s" if minutes else f"{seconds} s"
    )


class _Log:
    interval = _LOG_SECONDS

    def show(self, share: float, text: str) -> None:
        self.note(text)

    def note(self, text: str) -> None:
        print(time.strftime("%Y-%m-%d %H:%M:%S"), "xr-nllrtc:", text, file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


class _Terminal(_Log):
    interval = _REDRAW_SECONDS

    def show(self, share: float, text: str) -> None:
        bar = ("#" * int(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
        self._draw(f"[{bar}] {text}")

    def note(self, text: str) -> None:
        self._draw("")
        print(f"\r{text}", file=sys.stderr, flush=True)

    def close(self) -> None:
        print(file=sys.stderr, flush=True)

    def _draw(self, line: str) -> None:
        width = shutil.get_terminal_size().columns - 1
        print(f"\r{line:<{width}.{width}}", end="", file=sys.stderr, flush=True)


class _Notebook(_Log):
    interval = _REDRAW_SECONDS
    _handle: Any = None

    def show(self, share: float, text: str) -> None:
        from IPython.display import display

        bundle = {"text/html": f'<progress value="{share:.4f}"></progress> {text}', "text/plain": text}
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)


def _choose_display() -> _Log:
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return _Notebook()
    return _Terminal() if sys.stderr and sys.stderr.isatty() else _Log()
