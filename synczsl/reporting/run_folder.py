"""A run's folder: writing its files, and replacing a finished run atomically.

Where the folder holds a finished run, the new one writes in `unfinished/`, and moves up once it is complete.
"""

import logging
import os
import shutil
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Self

from synczsl.model import file as model_file
from synczsl.model.classifier import Model
from synczsl.reporting import board, results
from synczsl.reporting.board import CURVES, EVENTS_PREFIX, PROJECTOR_FILES, EventFile
from synczsl.reporting.progress_bars import LOG_FILE_ONLY, ProgressBars
from synczsl.reporting.results import Outcome
from synczsl.reporting.summary import headline, summarize
from synczsl.reporting.tables import printable, show
from synczsl.runtime import ranks
from synczsl.runtime.files import MODEL, RESULTS, UNFINISHED, write_bytes
from synczsl.runtime.progress import Progress

log = logging.getLogger(__name__)


LOG = "train.log"
COMPLETE = ".complete"  # marks a new run that has only to be moved; the next command finishes the move
FIGURES = (
    "cross_validation.png",
    "confusion.png",
    "seen_unseen.png",
    "synthesis_weights.png",
    "top_images_[0-9].jpg",
    "nearest_seen_[0-9].jpg",
)
_BOARDS = ("", "*=*/")  # A sweep's run keeps TensorBoard's files in a folder that says what was swept.
_PROJECTOR = tuple(board + name for board in _BOARDS for name in PROJECTOR_FILES)
_EVENTS = tuple(f"{board}{EVENTS_PREFIX}*.synczsl" for board in _BOARDS)
# What describes a model, and must never stand beside another.
DESCRIBING = (RESULTS, *_PROJECTOR, *(f"figures/{name}" for name in FIGURES))
_MOVED = (".hydra/*.yaml", LOG, *_EVENTS, MODEL, *reversed(DESCRIBING))  # The results come last.


class RunFolder:
    """Writes a run's files and shows its progress, as a context manager. Only the first rank does either.

    Parameters
    ----------
    home : Path
        The run's folder.
    name : str, optional
        In a sweep, what was swept, such as `loss=ovo,seed=1`. TensorBoard shows the run under it.
    """

    def __init__(self, home: Path, name: str = "") -> None:
        self.home, self.name = home, name
        self.writes = ranks.index() == 0
        self.bars = ProgressBars(lines=True)
        if self.writes:
            finish_replacement(home)
        self.replaces_a_run = ranks.agreed(holds_a_run(home))
        self.folder = home / UNFINISHED if self.replaces_a_run else home
        self.board = self.folder / name  # TensorBoard names a run after the folder of its events.
        self.resumed = (home / "checkpoint").exists()

    def __enter__(self) -> Self:
        if self.writes and self.replaces_a_run:
            self.folder.mkdir(exist_ok=True)
            (self.folder / LOG).unlink(missing_ok=True)  # It may be another run's.
            redirect_log(self.home / LOG, self.folder / LOG)
        elif self.writes:
            move_up(self.home, (".hydra/*.yaml",))
        return self

    def __exit__(self, *exception: object) -> None:
        self.bars.close()

    @cached_property
    def events(self) -> EventFile:
        self.board.mkdir(exist_ok=True)
        for path in [path for pattern in _EVENTS for path in self.folder.glob(pattern)]:
            if path.parent != self.board:  # Events under another name would show as an extra run.
                path.unlink()
        return EventFile(self.board, self.resumed)

    def report(self, progress: Progress) -> None:
        """Show `progress`, and add its values to TensorBoard's curves."""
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
        remove(self.folder, DESCRIBING)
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
            redirect_log(self.folder / LOG, self.home / LOG)
            replace_run(self.home)
        figures = "figures/, " if drawn else ""
        show(f"\nSaved in {printable(str(self.home))}: {RESULTS}, {MODEL}, {figures}TensorBoard events\n")

    def withdraw(self) -> None:
        """Delete the files of a run that was skipped because its results exist."""
        if self.writes:
            redirect_log(self.folder / LOG, Path(os.devnull))
            shutil.rmtree(self.home / UNFINISHED / ".hydra", ignore_errors=True)
            (self.home / UNFINISHED / LOG).unlink(missing_ok=True)
            _prune(self.home / UNFINISHED)

    def _write_figures(self, outcome: Outcome) -> bool:
        from synczsl.reporting.figures import draw_figures  # Only one rank pays for matplotlib.

        drawn = False
        for name, content in draw_figures(outcome):
            write_bytes(self.folder / "figures" / name, content)
            self.events.image(f"figures/{Path(name).stem}", content)
            drawn = True
        return drawn


def holds_a_run(folder: Path) -> bool:
    """Whether `folder` has a finished run, or a model that no checkpoint could rebuild."""
    return (folder / RESULTS).exists() or ((folder / MODEL).exists() and not (folder / "checkpoint").exists())


def remove(folder: Path, patterns: tuple[str, ...]) -> None:
    for pattern in patterns:
        for path in folder.glob(pattern):
            path.unlink()


def move_up(folder: Path, patterns: tuple[str, ...] = _MOVED) -> None:
    """Move the files that match `patterns` out of `unfinished/`, and remove it once it is empty."""
    aside = folder / UNFINISHED
    for pattern in patterns:
        for path in sorted(aside.glob(pattern)):
            target = folder / path.relative_to(aside)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
    _prune(aside)


def replace_run(folder: Path) -> None:
    """Put the complete run in `unfinished/` in the earlier one's place."""
    (folder / UNFINISHED / COMPLETE).write_text("")
    finish_replacement(folder)


def finish_replacement(folder: Path) -> None:
    """Complete a replacement that has begun. It is safe to repeat after a kill at any point."""
    mark = folder / UNFINISHED / COMPLETE
    if not mark.exists():
        return
    if not mark.read_text():
        remove(folder, (*DESCRIBING, *_EVENTS))
        mark.write_text("cleared")
    move_up(folder)
    mark.unlink()
    _prune(mark.parent)


def redirect_log(old: Path, new: Path) -> None:
    """Point the log's handlers from `old` to `new`. Each reopens its file at the next message."""
    for handler in logging.getLogger().handlers:
        if isinstance(handler, logging.FileHandler) and Path(handler.baseFilename) == old.absolute():
            if stream := handler.setStream(None):  # type: ignore[arg-type]
                stream.close()
            handler.baseFilename = str(new.absolute())


def _prune(aside: Path) -> None:
    """Remove the folders that are left empty: those in `aside`, and an earlier run's board."""
    boards = [path.parent for home in (aside, aside.parent) for path in home.glob("*=*/projector")]
    inner = [aside / ".hydra", aside / "figures", *(board / "projector" for board in (aside, *boards))]
    for empty in (*inner, *boards, aside):
        with suppress(OSError):
            empty.rmdir()
