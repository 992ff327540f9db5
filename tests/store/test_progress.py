"""Progress in a log, a terminal and a notebook."""

import re
import sys
from types import SimpleNamespace

import IPython
import IPython.display
import pytest

from tests.store.cubes import LINEAR
from xr_nllrtc._store import progress


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(seconds=0.0, strftime=progress.time.strftime)
    now.monotonic = lambda: now.seconds
    monkeypatch.setattr(progress, "time", now)
    return now


def resume_for_a_minute(clock):
    """Of 100 windows, 40 were done before and 10 take a minute."""
    shown = progress.Progress(100, 40, True)
    for _ in range(10):
        clock.seconds += 6
        shown.advance()
    shown.close()


def test_a_batch_job_gets_few_plain_lines(clock, capsys):
    resume_for_a_minute(clock)
    lines = capsys.readouterr().err.split("\n")
    assert len(lines) == 4
    assert re.fullmatch(
        r"[\d: -]+ xr-nllrtc: 50/100 windows .50%., 1 min 0 s elapsed, about 5 min 0 s left", lines[2]
    )


def test_a_terminal_gets_one_line_redrawn(clock, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "100")
    resume_for_a_minute(clock)
    said = capsys.readouterr().err
    assert (said.count("\r"), said.count("\n")) == (11, 1)
    assert "[##########----------] 50/100 windows (50%), 1 min 0 s elapsed, about 5 min 0 s left" in said


def test_a_notebook_gets_one_display_updated(clock, capsys, monkeypatch):
    updates = []
    handle = SimpleNamespace(update=lambda bundle, raw: updates.append(bundle))
    monkeypatch.setattr(IPython, "get_ipython", lambda: SimpleNamespace(kernel=None))
    monkeypatch.setattr(IPython.display, "display", lambda bundle, raw, display_id: handle)
    resume_for_a_minute(clock)
    assert len(updates) == 10
    assert re.match(r'<progress value="0.5000">.*5 min 0 s left', updates[-1]["text/html"])
    assert capsys.readouterr().err == ""


@pytest.mark.usefixtures("begun")
def test_a_run_counts_what_was_done_before_and_can_be_silent(cube, out, capsys):
    cube.nllrtc.fill_to_zarr(out, **LINEAR)
    counts = re.findall(r"(\d+)/12 windows", capsys.readouterr().err)
    assert (counts[0], counts[-1]) == ("4", "12")
    cube.nllrtc.fill_to_zarr(out, progress=False, **LINEAR)
    assert capsys.readouterr() == ("", "")
