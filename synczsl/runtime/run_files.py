"""Replacing a finished run atomically: the new one writes in `unfinished/`, and moves up once complete."""

import logging
import shutil
from contextlib import suppress
from pathlib import Path

# MERGED:
# The names of the files in a run's folder.

MODEL = "model.safetensors"
RESULTS = "results.json"
LOG = "train.log"
EVENTS_PREFIX = "events.out.tfevents."
PROJECTOR_FILES = ("projector_config.pbtxt", "projector/vectors.tsv", "projector/labels.tsv")
UNFINISHED = "unfinished"  # the folder in which a run writes while its own holds a finished one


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


def holds_a_run(folder: Path) -> bool:
    """Whether `folder` has a finished run, or a model that no checkpoint could rebuild."""
    return (folder / RESULTS).exists() or ((folder / MODEL).exists() and not (folder / "checkpoint").exists())


def remove(folder: Path, patterns: tuple[str, ...]) -> None:
    for pattern in patterns:
        for path in folder.glob(pattern):
            path.unlink()


def remove_other_boards(folder: Path, own: Path) -> None:
    """Delete TensorBoard events under other names than `own`, which would show as extra runs."""
    for path in [path for pattern in _EVENTS for path in folder.glob(pattern) if path.parent != own]:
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


def withdraw(folder: Path) -> None:
    """Delete the files of a run that was skipped because its results exist."""
    shutil.rmtree(folder / UNFINISHED / ".hydra", ignore_errors=True)
    (folder / UNFINISHED / LOG).unlink(missing_ok=True)
    _prune(folder / UNFINISHED)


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
