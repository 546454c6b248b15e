"""The arguments that the commands on a trained model share. Nothing here imports torch."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path

from synczsl.errors import InputError


def add_run(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run's folder, or its model.safetensors")


def add_classes(parser: ArgumentParser, purpose: str) -> None:
    add = parser.add_argument
    add("--classes", type=Path, metavar="FILE", help=purpose)
    add("--word-vectors", type=Path, metavar="FILE", help="vectors for the names in --classes")
    add("--descriptions", type=Path, metavar="FILE", help="their texts, for a model of attributes and prose")


def add_candidates(parser: ArgumentParser) -> None:
    add_classes(parser, "the classes to choose among, met before or not")
    parser.add_argument(
        "--among", choices=("unseen", "all"), help="the model's own classes to include, even beside --classes"
    )


def add_backbone(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--backbone",
        metavar="TARGET",
        help="agree to run the model's own backbone, by repeating its _target_",
    )
    add("--weights", type=Path, metavar="FILE", help="where the backbone's weights file is now")


def add_device(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")


def check_classes(options: Namespace) -> None:
    for flag, file in (("--word-vectors", options.word_vectors), ("--descriptions", options.descriptions)):
        if file and not options.classes:
            raise InputError(f"{flag} describes the names in --classes FILE; give that too.")


def check_not_read(out: Path, options: Namespace, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse to write over a folder, or over any file that the command reads."""
    read = [options.run, options.run / "model.safetensors", options.run / "results.json", *inputs]
    read += [options.classes, options.word_vectors, options.descriptions, options.weights]
    if out.exists() and (out.is_dir() or any(path and path.exists() and out.samefile(path) for path in read)):
        raise InputError(f"--out {out} is a folder or one of the inputs; choose another file.")
