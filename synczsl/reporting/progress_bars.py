"""Showing progress, one stage at a time: bars on a terminal or in a notebook, and lines in a pipe."""

import logging
import sys
from time import monotonic

from tqdm import tqdm

from synczsl.runtime.progress import Progress

SECONDS_TO_FIRST_LINE = 5.0
SECONDS_BETWEEN_LINES = 15.0
SHOWN_VALUES = ("best likelihood", "best accuracy", "objective", "gap")
UNITS = {"tune": "fits", "extract": "images", "evaluate": "images", "heat maps": "images"}
UNITS |= {"download": "MB", "solve": "iterations"}
LOG_FILE_ONLY = {"log_file_only": True}  # the `extra` of a log record that the user has already been shown


class ProgressBars:
    """Shows on stderr what its `report` is told. `close` takes the last bar away.

    Parameters
    ----------
    lines : bool
        In a pipe or a file, where no bar can be drawn, write a line now and then.
    """

    def __init__(self, lines: bool = False) -> None:
        self.bar: tqdm | None = None
        self.stage = ""
        self.lines = _ProgressLines() if lines else None

    def report(self, progress: Progress) -> None:
        if _is_interactive():
            self._draw(progress)
        elif self.lines:
            self.lines.report(progress)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None

    def _draw(self, progress: Progress) -> None:
        if self.bar is None or progress.stage != self.stage:
            self.close()
            self.stage = progress.stage
            self.bar = tqdm(
                desc=progress.stage,
                initial=progress.step,
                unit=_unit(progress),
                leave=False,
                delay=0.3,
                miniters=0,  # Steps differ greatly in cost, so time alone decides when to redraw.
                smoothing=0.1,
            )
        self.bar.total = progress.total
        self.bar.set_postfix_str(", ".join(_values(progress)), refresh=False)
        self.bar.update(progress.step - self.bar.n)


class _ProgressLines:
    """The time left is estimated from the speed since the last line, or since the stage's first report."""

    def __init__(self) -> None:
        self.since = monotonic()
        self.due_at = self.since + SECONDS_TO_FIRST_LINE
        self.earlier = Progress("", 0)  # what was reported at the time `since`

    def report(self, progress: Progress) -> None:
        now = monotonic()
        if progress.stage != self.earlier.stage or progress.step < self.earlier.step:
            self.earlier, self.since = progress, now
        if now >= self.due_at:
            print(self._line(progress, now), file=sys.stderr, flush=True)
            self.earlier, self.since, self.due_at = progress, now, now + SECONDS_BETWEEN_LINES

    def _line(self, progress: Progress, now: float) -> str:
        step, total = progress.step, progress.total
        count = f"{step:,} of {total:,}" if total else f"{step:,}"
        parts = [f"{progress.stage}: {count}{_unit(progress)}"]
        if total and self.earlier.step < step < total:
            seconds_per_step = (now - self.since) / (step - self.earlier.step)
            parts.append(f"about {_duration((total - step) * seconds_per_step)} left")
        return ", ".join([*parts, *_values(progress)])


def _is_interactive() -> bool:
    """Whether stderr is a terminal or a notebook's cell. Both can redraw a line of text."""
    is_notebook = any(kind.__module__.startswith("ipykernel") for kind in type(sys.stderr).__mro__)
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def _unit(progress: Progress) -> str:
    return f" {UNITS[progress.stage]}" if progress.stage in UNITS else ""


def _values(progress: Progress) -> list[str]:
    return [f"{name} {value:.4g}" for name, value in progress.values.items() if name in SHOWN_VALUES]


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class AboveBars(logging.Handler):
    """Logs to the terminal without tearing a bar."""

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "log_file_only", False):
            return
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        tqdm.write(prefix + self.format(record), file=sys.stderr)
