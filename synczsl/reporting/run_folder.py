"""All that a run shows and writes. On every rank but the first it does nothing."""

from pathlib import Path
from typing import Self

from synczsl import ranks
from synczsl.model.classifier import Model
from synczsl.model.file import FILE_NAME, save_model
from synczsl.progress import Progress
from synczsl.reporting.outcome import Outcome
from synczsl.reporting.progress_bars import ProgressBars
from synczsl.reporting.results import write_results


class RunFolder:
    def __init__(self, folder: Path) -> None:
        self.folder, self.writes, self.bars = folder, ranks.index() == 0, ProgressBars()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.bars.close()

    def report(self, progress: Progress) -> None:
        if self.writes:
            self.bars.report(progress)

    def save_model(self, model: Model) -> None:
        if self.writes:
            save_model(model, self.folder / FILE_NAME)

    def finish(self, outcome: Outcome) -> None:
        if self.writes:
            self.bars.close()
            write_results(outcome.results, self.folder)
            print({key: outcome.results.get(key) for key in ("accuracy", "cross_validation", "seconds")})
