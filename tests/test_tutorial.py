"""The tutorial's code runs, and prints what the page shows."""

import re

import matplotlib
import matplotlib.pyplot as plt
import pytest

from benchmarks.pictures import DOCS, run_tutorial

MEASURED = re.compile(r"\d+\.\d+%?|\d+%")


def agrees(shown, printed):
    """Scores differ a little between processors, so they may be off by 3%, or by 1 in their last digit."""
    if MEASURED.sub("#", shown).split() != MEASURED.sub("#", printed).split():
        return False
    pairs = zip(*(MEASURED.findall(line) for line in (shown, printed)), strict=True)
    return all(
        float(got) == pytest.approx(float(wanted), rel=0.03, abs=1.01 / 10 ** len(wanted.partition(".")[2]))
        for wanted, got in ((first.rstrip("%"), second.rstrip("%")) for first, second in pairs)
    )


def test_the_tutorial_runs_as_it_is_shown(tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    figures = run_tutorial()
    plt.close("all")
    assert figures
    assert all((DOCS / "pictures" / f"{name}.png").exists() for name in figures)

    printed = capsys.readouterr().out.splitlines()
    for block in re.findall(r"```text\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.DOTALL):
        for line in set(block.splitlines()) - {"..."}:
            assert any(agrees(line, other) for other in printed), f"{line!r} is not among {printed}"


@pytest.mark.parametrize(
    ("printed", "expected"),
    [("B04  101.5 of 16, 4%", True), ("B04 110.0 of 16, 3%", False), ("B04 100.0 of 17, 3%", False)],
)
def test_a_wrong_number_is_noticed(printed, expected):
    assert agrees("B04 100.0 of 16, 3%", printed) == expected
