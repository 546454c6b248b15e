import io
import sys

import pytest

from synczsl.reporting import progress_bars
from synczsl.reporting.progress_bars import ProgressBars
from synczsl.runtime.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


def tune(bars, monkeypatch):
    """Two seconds a fit, on a clock of our own."""
    for step in range(13):
        monkeypatch.setattr(progress_bars, "monotonic", lambda step=step: 2.0 * step)
        bars.report(Progress("tune", step, 50, {"best likelihood": 47.3}))
    bars.close()


@pytest.mark.parametrize("lines", [False, True])
def test_a_pipe_gets_a_line_now_and_then_only_if_asked(lines, monkeypatch, capsys):
    monkeypatch.setattr(progress_bars, "monotonic", lambda: 0.0)
    tune(ProgressBars(lines=lines), monkeypatch)
    expected = [
        "tune: 3 of 50 fits, about 2 min left, best likelihood 47.3",
        "tune: 11 of 50 fits, about 78 s left, best likelihood 47.3",
    ]
    out, err = capsys.readouterr()
    assert (out, err.splitlines()) == ("", expected * lines)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [Terminal, Cell])
def test_a_terminal_and_a_notebook_get_a_bar_with_a_total(kind, monkeypatch):
    tqdm = progress_bars.tqdm
    monkeypatch.setattr(progress_bars, "tqdm", lambda **given: tqdm(**given | {"delay": 0, "mininterval": 0}))
    monkeypatch.setattr(sys, "stderr", stream := kind())
    tune(ProgressBars(), monkeypatch)
    assert "| 12/50 [" in stream.getvalue()
