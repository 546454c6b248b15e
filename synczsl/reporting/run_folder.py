"""Writing a run's files and showing its progress. On every rank but the first it does nothing."""

import logging
import os
from functools import cached_property
from pathlib import Path
from typing import Self

from synczsl.model import file as model_file
from synczsl.model.classifier import Model
from synczsl.reporting import board, results
from synczsl.reporting.board import CURVES, EventFile
from synczsl.reporting.figures import Outcome
from synczsl.reporting.progress_bars import LOG_FILE_ONLY, ProgressBars
from synczsl.reporting.summary import headline, summarize
from synczsl.reporting.tables import printable, show
from synczsl.runtime import ranks
from synczsl.runtime import run_files as run_replacement
from synczsl.runtime.files import atomic_path
from synczsl.runtime.progress import Progress
from synczsl.runtime.run_files import LOG, MODEL, RESULTS, UNFINISHED

log = logging.getLogger(__name__)


class RunFolder:
    """Where `home` holds a finished run, this one writes in `home/unfinished` until it is complete."""

    def __init__(self, home: Path, name: str = "") -> None:
        self.name = name
        self.home, self.writes, self.bars = home, ranks.index() == 0, ProgressBars(lines=True)
        if self.writes:
            run_replacement.finish_replacement(home)
        self.replaces_a_run = ranks.agreed(run_replacement.holds_a_run(home))
        self.folder = home / UNFINISHED if self.replaces_a_run else home
        self.board = self.folder / name  # TensorBoard names a run after the folder of its events.
        self.resumed = (home / "checkpoint").exists()

    def __enter__(self) -> Self:
        if self.writes and self.replaces_a_run:
            self.folder.mkdir(exist_ok=True)
            (self.folder / LOG).unlink(missing_ok=True)  # It may be another run's.
            run_replacement.redirect_log(self.home / LOG, self.folder / LOG)
        elif self.writes:
            run_replacement.move_up(self.home, (".hydra/*.yaml",))
        return self

    def __exit__(self, *exception: object) -> None:
        self.bars.close()

    @cached_property
    def events(self) -> EventFile:
        self.board.mkdir(exist_ok=True)
        run_replacement.remove_other_boards(self.folder, self.board)
        return EventFile(self.board, self.resumed)

    def report(self, progress: Progress) -> None:
        if not self.writes:
            return
        self.bars.report(progress)
        if progress.stage not in ("download", "extract"):  # Training has begun, so old curves must go.
            values = progress.values if progress.stage in CURVES else {}
            self.events.scalars({f"{progress.stage}/{name}": x for name, x in values.items()}, progress.step)

    def save_model(self, model: Model) -> None:
        """First delete an earlier model's results and figures, so that none is taken for the new one's."""
        if not self.writes:
            return
        run_replacement.remove(self.folder, run_replacement.DESCRIBING)
        model_file.save_model(model, self.folder / MODEL)

    def finish(self, outcome: Outcome) -> None:
        """Write the results, then the figures, so that a failure in drawing loses no result."""
        if not self.writes:
            return
        self.bars.close()
        results.write_results(outcome.results, self.folder)
        summary = summarize(outcome.results)
        show(f"\n{summary}")
        board.write_scores(self.events, outcome, str((self.home / self.name).resolve()))
        board.write_projector(self.board, outcome.model)
        drawn = self._write_figures(outcome)
        log.info("Summary:\n%s", summary.rstrip(), extra=LOG_FILE_ONLY)
        log.info("Result: %s", headline(outcome.results), extra=LOG_FILE_ONLY)
        if self.replaces_a_run:
            run_replacement.redirect_log(self.folder / LOG, self.home / LOG)
            run_replacement.replace_run(self.home)
        contents = f"{RESULTS}, {MODEL}, {'figures/, ' * drawn}TensorBoard events"
        show(f"\nSaved in {printable(str(self.home))}: {contents}\n")

    def withdraw(self) -> None:
        if self.writes:
            run_replacement.redirect_log(self.folder / LOG, Path(os.devnull))
            run_replacement.withdraw(self.home)

    def _write_figures(self, outcome: Outcome) -> bool:
        from synczsl.reporting.figures import draw_figures  # Only one rank pays for matplotlib.

        drawn = False
        for name, content in draw_figures(outcome):
            with atomic_path(self.folder / "figures" / name) as partial:
                partial.write_bytes(content)
            self.events.image(f"figures/{Path(name).stem}", content)
            drawn = True
        return drawn
