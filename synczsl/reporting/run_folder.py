"""All that a run shows and writes. On every rank but the first it does nothing."""

import os
from functools import cached_property
from pathlib import Path
from typing import Self

from synczsl.model import file as model_file
from synczsl.model.classifier import Model
from synczsl.reporting import board, results, succession
from synczsl.reporting.events import CURVES, EventFile
from synczsl.reporting.outcome import Outcome
from synczsl.reporting.progress_bars import ProgressBars
from synczsl.reporting.succession import LOG
from synczsl.reporting.summary import summarize
from synczsl.reporting.tables import printable, show
from synczsl.runtime import ranks
from synczsl.runtime.files import atomic_path
from synczsl.runtime.progress import Progress


class RunFolder:
    """Where `home` holds a finished run, this one writes in `home/unfinished` until it is complete."""

    def __init__(self, home: Path, name: str = "") -> None:
        self.name = name
        self.home, self.writes, self.bars = home, ranks.index() == 0, ProgressBars()
        if self.writes:
            succession.finish_succession(home)
        self.succeeds = ranks.agreed(succession.holds_a_run(home))
        self.folder = home / results.UNFINISHED if self.succeeds else home
        self.board = self.folder / name  # TensorBoard names a run after the folder of its events.
        self.resumed = (home / "checkpoint").exists()

    def __enter__(self) -> Self:
        if self.writes and self.succeeds:
            self.folder.mkdir(exist_ok=True)
            (self.folder / LOG).unlink(missing_ok=True)  # It may be another run's.
            succession.redirect_log(self.home / LOG, self.folder / LOG)
        elif self.writes:
            succession.move_up(self.home, (".hydra/*.yaml",))
        return self

    def __exit__(self, *exception: object) -> None:
        self.bars.close()

    @cached_property
    def events(self) -> EventFile:
        self.board.mkdir(exist_ok=True)
        succession.remove_other_boards(self.folder, self.board)
        return EventFile(self.board, self.resumed)

    def report(self, progress: Progress) -> None:
        if not self.writes:
            return
        self.bars.report(progress)
        if progress.stage not in ("download", "extract"):  # Training has begun, so old curves must go.
            values = progress.values if progress.stage in CURVES else {}
            self.events.scalars({f"{progress.stage}/{name}": x for name, x in values.items()}, progress.step)

    def save_model(self, model: Model) -> None:
        """What described an earlier model goes first, so that it never stands beside the new one."""
        if not self.writes:
            return
        succession.remove(self.folder, succession.DESCRIBING)
        model_file.save_model(model, self.folder / model_file.FILE_NAME)

    def finish(self, outcome: Outcome) -> None:
        """Results first: they are safe, and can be read, while the figures are drawn."""
        if not self.writes:
            return
        self.bars.close()
        results.write_results(outcome.results, self.folder)
        show(f"\n{summarize(outcome.results)}")
        board.write_scores(self.events, outcome, str((self.home / self.name).resolve()))
        board.write_projector(self.board, outcome.model)
        drawn = self._write_figures(outcome)
        if self.succeeds:
            succession.redirect_log(self.folder / LOG, self.home / LOG)
            succession.succeed(self.home)
        contents = f"{results.FILE_NAME}, {model_file.FILE_NAME}, {'figures/, ' * drawn}TensorBoard events"
        show(f"\nSaved in {printable(str(self.home))}: {contents}\n")

    def withdraw(self) -> None:
        if self.writes:
            succession.redirect_log(self.folder / LOG, Path(os.devnull))
            succession.withdraw(self.home)

    def _write_figures(self, outcome: Outcome) -> bool:
        from synczsl.reporting.figures import draw_figures  # Only one rank pays for matplotlib.

        drawn = False
        for name, content in draw_figures(outcome):
            with atomic_path(self.folder / "figures" / name) as partial:
                partial.write_bytes(content)
            self.events.image(f"figures/{Path(name).stem}", content)
            drawn = True
        return drawn
