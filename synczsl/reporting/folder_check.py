"""What `synczsl check` does: every step of reading a folder, whether or not the others fail. No torch."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.dataset import Dataset, FeatureRows, is_prose
from synczsl.data.findings import each_once
from synczsl.data.names import listed
from synczsl.data.photos import photo_faults
from synczsl.data.task import Task
from synczsl.datasets.folder import Folder
from synczsl.errors import InputError
from synczsl.inputs.class_files import holds_matrix
from synczsl.inputs.join import has_no_labels
from synczsl.inputs.named_columns import names_of
from synczsl.inputs.screening import screened
from synczsl.reporting.tables import printable, render, show
from synczsl.semantics.attributes import warn_of_scales
from synczsl.semantics.kinds import describe, describe_for_clip, described_in
from synczsl.semantics.make import make_task

# Past these, only a part is looked at, to stay quick.
MOST_BYTES = 100e6
MOST_NUMBERS = 2**27
FEWEST_SEEN = 10  # two classes for each of five folds

ROLES = {
    "attribute_file": "attributes",
    "class_file": "class names",
    "column_file": "attribute names",
    "unseen_file": "unseen classes",
    "label_file": "labels",
    "feature_file": "features",
    "image_folder": "photos",
    "prose": "texts",
    "vectors": "vectors",
    "described_in": "descriptions",
}


class FolderReport(logging.Handler):
    """What was understood, and what is wrong. A step that needs a failed one fails in the same words."""

    def __init__(self) -> None:
        super().__init__()
        self.facts: list[list[str]] = []
        self.remarks: dict[str, str] = {}  # each once, with its kind

    def emit(self, record: logging.LogRecord) -> None:
        self.remarks.setdefault(
            record.getMessage(), "Warning" if record.levelno >= logging.WARNING else "Note"
        )

    def problem(self, message: str) -> None:
        self.remarks[message] = "Problem"

    @contextmanager
    def step(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problem(str(error))

    @contextmanager
    def listening(self) -> Iterator[None]:
        logger = logging.getLogger("synczsl")
        logger.addHandler(self)
        logger.propagate = False
        try:
            yield
        finally:
            logger.removeHandler(self)
            logger.propagate = True


def check(
    path: Path, files: Mapping[str, Any], clip_kinds: Sequence[str] | None = None, standardize: bool = False
) -> None:
    """`clip_kinds` are the sources of `semantic=clip` or `combined_clip`, if the run is to use one."""
    folder, report = Folder(path, **files), FolderReport()
    with report.listening(), each_once():
        if not clip_kinds and _has_names_alone(folder):
            clip_kinds = ["clip"]
            advice = "The classes have only names, so train with features=clip semantic=clip."
            report.remarks[advice] = "Note"
        if clip_kinds:
            folder = Folder(path, names_suffice=True, **files)
        if not folder.is_xlsa17:
            _check_parts(folder, report)
        with report.step():
            _check_whole(folder, clip_kinds, standardize, report)

    used = [[ROLES[role], _within(file, folder.files.folder)] for file, role in folder.files.used.items()]
    if others := folder.files.passed_over():
        used.append(["passed over", ", ".join(others)])
    show(render(["folder", str(path)], used + report.facts, "text"))
    for kind in ("Note", "Warning", "Problem"):
        lines = [f"{kind}: {printable(text)}\n" for text, own in report.remarks.items() if own == kind]
        show("\n" * bool(lines) + "".join(lines))
    if problems := list(report.remarks.values()).count("Problem"):
        raise InputError(f"{path} has {problems} problem{'s' * (problems > 1)}.")
    if warnings := list(report.remarks.values()).count("Warning"):
        show(f"\nThe folder can be read, with {warnings} warning{'s' * (warnings > 1)}.\n")
    else:
        show("\nNo problem was found.\n")


def _within(file: Path, folder: Path) -> str:
    return file.relative_to(folder).as_posix() if file.is_relative_to(folder) else file.name


def _has_names_alone(folder: Folder) -> bool:
    """Whether nothing describes the classes, not even a file that was passed over, and CLIP could."""
    files = folder.files
    if folder.described_in or files.prose or files.vectors or folder.is_xlsa17:
        return False
    try:
        if files.find("attribute_file"):
            return False
        has_names = folder.plain_class_list if has_no_labels(files) else folder.examples.photos
    except InputError:  # A later step reports it.
        return False
    return bool(has_names) and not files.passed_over()


def _check_parts(folder: Folder, report: FolderReport) -> None:
    with report.step():
        if folder.matrix and folder.matrix.fault:
            raise InputError(folder.matrix.fault)
    for part in ("examples", "unseen_list", "attributes", "labels", "unseen"):
        with report.step():
            getattr(folder, part)
    with report.step():
        folder.check_split()
    with report.step():
        if folder.examples.photos:
            _check_photos(folder.examples.photos, report)
    with report.step():
        if folder.examples.features:
            _check_features(folder.examples.features(), report)


def _check_photos(photos: Sequence[Path], report: FolderReport) -> None:
    is_large = sum(photo.stat().st_size for photo in photos if photo.exists()) > MOST_BYTES
    report.facts.append(["rows", f"{len(photos):,} photos" + "; only their headers were read" * is_large])
    for fault in photo_faults(photos, headers_only=is_large):
        report.problem(fault)


def _check_features(features: FeatureRows, report: FolderReport) -> None:
    count, width = features.shape
    rows = np.arange(min(count, MOST_NUMBERS // width))
    names = _first(names_of(features))
    part = f"; only the first {len(rows):,} were read" * (len(rows) < count)
    report.facts += [["rows", f"{count:,}{part}"], ["columns", f"{width:,} features{names}"]]
    for block in np.array_split(rows, len(rows) * width // 2**22 + 1):
        features[block]  # Reading refuses what is not finite.


def _check_whole(
    folder: Folder, clip_kinds: Sequence[str] | None, standardize: bool, report: FolderReport
) -> None:
    dataset = folder.dataset
    if folder.is_xlsa17 and dataset.stored_features:
        report.facts.append(["form", "xlsa17"])
        _check_features(dataset.stored_features(), report)
    if len(dataset.labels) and not (dataset.stored_features or dataset.images):
        report.problem(
            f"{folder.files.folder} has no features or photos.{folder.files.hint('features.path')}"
        )
    if clip_kinds:
        path = described_in(dataset, clip_kinds, folder.described_in, folder.variable)
        task = make_task(dataset, describe_for_clip(dataset, clip_kinds, path))
    else:
        _check_other_descriptions(dataset, report)
        task = make_task(dataset, _descriptions(folder, dataset))
    _tell_of(task, report)
    if not standardize:
        warn_of_scales(task)
    if dataset.stored_features:
        screened(dataset.stored_features(), task, f"{dataset.name}'s features")


def _check_other_descriptions(dataset: Dataset, report: FolderReport) -> None:
    for kind, file in (("text", dataset.prose), ("word_vectors", dataset.word_vectors)):
        if (
            file
            and dataset.attributes
            and file != dataset.attributes.file
            and (kind == "text" or file.stat().st_size < MOST_BYTES)
        ):
            with report.step():
                describe(dataset, [kind])


def _descriptions(folder: Folder, dataset: Dataset) -> Mapping[str, Any]:
    """As the default `semantic` would take them; or where that leaves semantic.path unused, as `combined`."""
    path = folder.described_in
    is_second = path and dataset.attributes and not holds_matrix(path)
    kinds = ["attributes", "word_vectors"] if is_second else ["attributes"]
    return describe(dataset, kinds, described_in(dataset, kinds, path, folder.variable))


def _tell_of(task: Task, report: FolderReport) -> None:
    seen, unseen = task.classes[: task.seen_count], task.classes[task.seen_count :]
    report.facts += [
        ["seen", f"{len(seen):,} classes with {len(task.train_rows):,} training rows{_first(seen)}"],
        ["unseen", f"{len(unseen):,} classes with {len(task.test_rows):,} test rows{_first(unseen)}"],
    ]
    for kind, source in task.descriptions.items():
        columns = f"{source.values.shape[1]:,} columns{_first(source.columns)}"
        report.facts.append(
            ["described by", f"{kind}, {'names and any prose' if is_prose(source) else columns}"]
        )
    if "clip" in task.descriptions:
        if len(seen) < 2:
            report.remarks["Fewer than two classes have training rows, so the model is plain CLIP."] = "Note"
    elif len(seen) < 2:
        report.problem(f"Training needs 2 seen classes or more, not {len(seen)}.")
    elif len(seen) < FEWEST_SEEN:
        way = f"tune.folds={len(seen) // 2}" if len(seen) > 3 else "tune=samplewise"
        report.remarks[f"{len(seen)} seen classes are too few for five folds; train with {way}."] = "Warning"


def _first(names: Sequence[str]) -> str:
    return f": {listed(names, 4)}" if len(names) else ""
