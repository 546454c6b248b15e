"""What `synczsl check` does: each step that `train` takes to read a folder, though others fail. No torch."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.dataset import Dataset, FeatureRows, block_widths, is_prose
from synczsl.data.digests import warn_of_copies
from synczsl.data.findings import Attempt, Findings, say_once, warn_once
from synczsl.data.names import listed
from synczsl.data.photos import photo_faults
from synczsl.data.task import Task
from synczsl.datasets.folder import Folder
from synczsl.errors import InputError
from synczsl.inputs.class_files import holds_matrix
from synczsl.inputs.named_columns import names_of
from synczsl.inputs.read import FolderParts
from synczsl.inputs.screening import screened
from synczsl.pipeline.make_task import make_task
from synczsl.reporting.tables import printable, render, show
from synczsl.semantics.attributes import warn_of_scales
from synczsl.semantics.kinds import describe, described_in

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


def check(
    path: Path, files: Mapping[str, Any], clip_kinds: Sequence[str] | None = None, standardize: bool = False
) -> None:
    """Print what was understood of a folder, and every finding. Any problem ends in an `InputError`.

    Parameters
    ----------
    path, files
        As for `load_folder`.
    clip_kinds
        The sources of `semantic=clip` or `combined_clip`, if the run is to use one.
    standardize
        `semantic.standardize`, with which the attributes' scales need no warning.
    """
    folder, report = Folder(FolderParts(path, **files)), Findings()
    with report.collecting():
        # If that cannot be told, a later step reports why.
        if not clip_kinds and Attempt(lambda: _has_names_alone(folder)).value:
            clip_kinds = ["clip"]
            say_once("The classes have only names, so train with features=clip semantic=clip.")
        folder.parts.names_suffice = bool(clip_kinds)
        if not folder.is_xlsa17:
            _check_parts(folder, report)
        report.run(lambda: _check_whole(folder, clip_kinds, standardize, report))

    used = [[ROLES[role], _within(file, folder.files.folder)] for file, role in folder.files.used.items()]
    if others := folder.files.passed_over():
        used.append(["passed over", ", ".join(others)])
    show(render(["folder", str(path)], used + report.facts, "text"))
    for kind in ("Note", "Warning", "Problem"):
        if messages := report.of_kind(kind):
            show("\n" + "".join(f"{kind}: {printable(message)}\n" for message in messages))
    if problems := report.of_kind("Problem"):
        raise InputError(f"{path} has {_counted(problems, 'problem')}.")
    if warnings := report.of_kind("Warning"):
        show(f"\nThe folder can be read, with {_counted(warnings, 'warning')}.\n")
    else:
        show("\nNo problem was found.\n")


def _counted(messages: Sequence[str], noun: str) -> str:
    return f"1 {noun}" if len(messages) == 1 else f"{len(messages)} {noun}s"


def _within(file: Path, folder: Path) -> str:
    return file.relative_to(folder).as_posix() if file.is_relative_to(folder) else file.name


def _has_names_alone(folder: Folder) -> bool:
    """Whether nothing describes the classes, not even a file that was passed over, and CLIP could."""
    parts, files = folder.parts, folder.files
    if parts.described_in or files.prose or files.vectors or folder.is_xlsa17 or files.find("attribute_file"):
        return False
    has_names = parts.described_names if parts.samples.has_no_labels else folder.examples.photos
    return bool(has_names) and not files.passed_over()


def _check_parts(folder: Folder, report: Findings) -> None:
    report.run(folder.check_attributes)
    report.run(lambda: folder.examples)
    report.run(lambda: folder.unseen_list)
    report.run(lambda: folder.attributes)
    report.run(lambda: folder.labels)
    report.run(lambda: folder.unseen)
    report.run(folder.check_split)
    examples = folder.parts.examples.value
    if examples and examples.photos:
        _check_photos(examples.photos, report)
    if examples and (features := examples.features):
        report.run(lambda: _check_features(features(), report))


def _check_photos(photos: Sequence[Path], report: Findings) -> None:
    is_large = sum(photo.stat().st_size for photo in photos if photo.exists()) > MOST_BYTES
    part = "; only their headers were read" if is_large else ""
    report.facts.append(["rows", f"{len(photos):,} photos{part}"])
    for fault in photo_faults(photos, headers_only=is_large):
        report.add_problem(fault)


def _check_features(features: FeatureRows, report: Findings) -> None:
    count, width = features.shape
    rows = np.arange(min(count, MOST_NUMBERS // width))
    names = _first(names_of(features))
    part = f"; only the first {len(rows):,} were read" if len(rows) < count else ""
    widths = " + ".join(f"{each:,}" for each in block_widths(features))
    report.facts += [["rows", f"{count:,}{part}"], ["columns", f"{widths} features{names}"]]
    for block in np.array_split(rows, len(rows) * width // 2**22 + 1):
        features[block]  # Reading refuses what is not finite.


def _check_whole(
    folder: Folder, clip_kinds: Sequence[str] | None, standardize: bool, report: Findings
) -> None:
    dataset = folder.dataset
    if folder.is_xlsa17 and dataset.stored_features:
        report.facts.append(["form", "xlsa17"])
        _check_features(dataset.stored_features(), report)
    if len(dataset.labels) and not (dataset.stored_features or dataset.images):
        hint = folder.files.hint("features.path")
        report.add_problem(f"{folder.files.folder} has no features or photos.{hint}")
    if clip_kinds:
        path = described_in(dataset, clip_kinds, folder.parts.described_in, folder.parts.variable)
        task = make_task(dataset, describe(dataset, clip_kinds, path))
    else:
        _check_other_descriptions(dataset, report)
        task = make_task(dataset, _descriptions(folder, dataset))
    _tell_of(task, report)
    if not standardize:
        warn_of_scales(task)
    if dataset.stored_features:
        warn_of_copies(task, screened(dataset.stored_features(), task, f"{dataset.name}'s features"), None)
    elif dataset.images:
        warn_of_copies(task, None, dataset.images())


def _check_other_descriptions(dataset: Dataset, report: Findings) -> None:
    for kind, file in (("text", dataset.prose), ("word_vectors", dataset.word_vectors)):
        if not (file and dataset.attributes and file != dataset.attributes.file):
            continue
        if kind == "text" or file.stat().st_size < MOST_BYTES:
            report.run(partial(describe, dataset, [kind]))


def _descriptions(folder: Folder, dataset: Dataset) -> Mapping[str, Any]:
    """As the default `semantic` would take them; or where that leaves semantic.path unused, as `combined`."""
    path = folder.parts.described_in
    is_second = path and dataset.attributes and not holds_matrix(path)
    kinds = ["attributes", "word_vectors"] if is_second else ["attributes"]
    return describe(dataset, kinds, described_in(dataset, kinds, path, folder.parts.variable))


def _tell_of(task: Task, report: Findings) -> None:
    seen, unseen = task.classes[: task.seen_count], task.classes[task.seen_count :]
    report.facts += [
        ["seen", f"{len(seen):,} classes with {len(task.train_rows):,} training rows{_first(seen)}"],
        ["unseen", f"{len(unseen):,} classes with {len(task.test_rows):,} test rows{_first(unseen)}"],
    ]
    for kind, source in task.descriptions.items():
        columns = f"{source.values.shape[1]:,} columns{_first(source.columns)}"
        content = "names and any prose" if is_prose(source) else columns
        report.facts.append(["described by", f"{kind}, {content}"])
    if "clip" in task.descriptions:
        if len(seen) < 2:
            say_once("Fewer than two classes have training rows, so the model is the plain text model.")
    elif len(seen) < 2:
        report.add_problem(f"Training needs 2 seen classes or more, not {len(seen)}.")
    elif len(seen) < FEWEST_SEEN:
        way = f"tune.folds={len(seen) // 2}" if len(seen) > 3 else "tune=samplewise"
        warn_once(f"{len(seen)} seen classes suit fit, but are too few for five folds: train with {way}.")


def _first(names: Sequence[str]) -> str:
    return f": {listed(names, 4)}" if len(names) else ""
