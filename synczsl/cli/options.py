"""The arguments that the commands on a trained model share. Parsing them imports no torch."""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from synczsl.errors import InputError

if TYPE_CHECKING:
    from synczsl.model.classifier import Candidates
    from synczsl.model.new_classes import ClassFiles
    from synczsl.predictor import Predictor

log = logging.getLogger(__name__)


def add_run(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run's folder, or its model.safetensors")


def add_classes(parser: ArgumentParser, purpose: str) -> None:
    add = parser.add_argument
    add("--classes", type=Path, metavar="FILE", help=purpose)
    add("--word-vectors", type=Path, metavar="FILE", help="vectors for the names in --classes")
    add("--descriptions", type=Path, metavar="FILE", help="their texts, for a model of attributes and prose")


def add_candidates(parser: ArgumentParser) -> None:
    add_classes(parser, "the classes to choose among, met before or not; for CLIP, a list of names will do")
    parser.add_argument(
        "--among", choices=("unseen", "all"), help="the model's own classes to include, even beside --classes"
    )


def add_examples(parser: ArgumentParser) -> None:
    kinds = "a folder with each class's photos in a folder of its name, or with features.npy and labels.txt"
    parser.add_argument("examples", type=Path, metavar="EXAMPLES", help=f"{kinds}; or a feature file")
    parser.add_argument(
        "--labels", type=Path, metavar="FILE", help="each example's class, if EXAMPLES lacks it"
    )


def add_adapt(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--adapt", action="store_true", help="transductive: first refine the classes on these inputs")
    add("--even", action="store_true", help="with --adapt: every class is about as frequent among the inputs")


def add_backbone(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--backbone",
        metavar="TARGET",
        help="agree to run the model's own backbone, by repeating its _target_",
    )
    add("--weights", type=Path, metavar="FILE", help="where the backbone's weights file is now")


def add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto, cpu, mps, cuda or cuda:N")


def check_flags(options: Namespace) -> None:
    """Refuse a flag that means nothing without another."""
    if getattr(options, "even", False) and not options.adapt:
        raise InputError("--even says how to adapt; give --adapt too.")
    if getattr(options, "top", 1) < 1:
        raise InputError(f"--top must be at least 1, not {options.top}.")
    for flag, file in (("--word-vectors", options.word_vectors), ("--descriptions", options.descriptions)):
        if file and not options.classes:
            raise InputError(f"{flag} describes the names in --classes FILE; give that too.")


def check_not_read(out: Path, options: Namespace, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse to write over a folder, or over any file that the command reads."""
    if not out.exists():
        return
    from synczsl.io.containers import file_of

    read = [options.run, options.run / "model.safetensors", options.run / "results.json", *inputs]
    read += [options.classes, options.word_vectors, options.descriptions, options.weights]
    files = [file_of(path) for path in read if path]
    if out.is_dir() or any(file.exists() and out.samefile(file) for file in files):
        raise InputError(f"--out {out} is a folder or one of the inputs; choose another file.")


def load_predictor(options: Namespace) -> "Predictor":
    from synczsl.predictor import Predictor

    return Predictor.load(options.run, options.device, options.backbone, options.weights, prints_lines=True)


def class_files(options: Namespace) -> "ClassFiles | None":
    from synczsl.model.new_classes import ClassFiles

    return options.classes and ClassFiles(options.classes, options.word_vectors, options.descriptions)


def candidates_of(predictor: "Predictor", options: Namespace) -> "Candidates":
    candidates = predictor.candidates(class_files(options), options.among)
    if not candidates.labels:
        raise InputError(f"{options.run} has no unseen classes; describe some with --classes FILE.")
    if len(candidates.labels) == 1:
        log.warning("%r is the only class to choose from; --among all adds the others.", *candidates.labels)
    return candidates
