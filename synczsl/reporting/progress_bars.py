"""Progress bars, one stage at a time. They show only on a terminal."""

import logging
import sys

from tqdm import tqdm

from synczsl.runtime.progress import Progress


class ProgressBars:
    def __init__(self) -> None:
        self.bar: tqdm | None = None
        self.stage = ""

    def report(self, progress: Progress) -> None:
        if self.bar is None or progress.stage != self.stage:
            self.close()
            self.stage = progress.stage
            self.bar = tqdm(desc=progress.stage, leave=False, disable=None, delay=0.3, unit="")
        self.bar.total = progress.total
        shown = {
            name: f"{value:.4g}"
            for name, value in progress.values.items()
            if name in ("best", "objective", "gap")
        }
        self.bar.set_postfix(shown, refresh=False)
        self.bar.update(progress.step - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None


class AboveBars(logging.Handler):
    """Logs to the terminal without tearing a bar."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        tqdm.write(prefix + self.format(record), file=sys.stderr)
