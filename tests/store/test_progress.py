"""Progress in a log, a terminal and a notebook."""

import re
import sys
from types import SimpleNamespace

import IPython
import pytest
import tqdm.std

from tests.store.cubes import LINEAR
from xr_nllrtc._store.run import progress


@pytest.fixture
def resume_for_a_minute(monkeypatch, capsys):
    """Of 100 windows, 40 were done before and 10 take a minute. Gives what was shown."""
    now = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(tqdm.std, "time", lambda: now.seconds)

    def run():
        shown = progress.Progress(100, 40, True)
        for _ in range(10):
            now.seconds += 6
            shown.advance()
        shown.close()
        return capsys.readouterr().err

    return run


def test_a_batch_job_gets_few_plain_lines(resume_for_a_minute):
    *lines, end = resume_for_a_minute().split("\n")
    assert len(lines) <= 4
    assert not end
    assert re.fullmatch(r"[\d: -]+ xr-nllrtc: 50/100 windows .50%., 01:00 elapsed, 05:00 left", lines[-1])


@pytest.mark.parametrize("where", ["terminal", "notebook without widgets"])
def test_a_person_gets_one_line_redrawn(resume_for_a_minute, monkeypatch, where):
    if where == "terminal":
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    else:
        monkeypatch.setattr(IPython, "get_ipython", lambda: SimpleNamespace(kernel=None))
        monkeypatch.setattr(progress, "find_spec", lambda name: None)
    said = resume_for_a_minute()
    assert said.count("\r") > 10
    assert said.count("\n") == 1
    assert "50/100 windows (50%), 01:00 elapsed, 05:00 left" in said


@pytest.mark.usefixtures("begun")
def test_a_run_counts_what_was_done_before_and_can_be_silent(cube, out, capsys):
    cube.nllrtc.fill_to_zarr(out, **LINEAR)
    counts = re.findall(r"(\d+)/12 windows", capsys.readouterr().err)
    assert (counts[0], counts[-1]) == ("4", "12")
    cube.nllrtc.fill_to_zarr(out, progress=False, **LINEAR)
    assert capsys.readouterr() == ("", "")
