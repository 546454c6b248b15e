"""`synczsl predict`: the command line. The work is in `classify`, which is slow to import."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from synczsl.cli.exits import Parser
from synczsl.errors import InputError

FORMATS = {".txt": "table", ".csv": "csv", ".json": "json"}


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = Parser(prog="synczsl predict", description="Classify images or features.", allow_abbrev=False)
    add = parser.add_argument
    add("run", type=Path, metavar="RUN", help="a run's folder, or its model.safetensors")
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="images, folders of images, or feature files")
    add("--classes", type=Path, metavar="FILE", help="the classes to choose among, met before or not")
    add("--word-vectors", type=Path, metavar="FILE", help="vectors for the names in --classes")
    add(
        "--among", choices=("unseen", "all"), help="the model's own classes to include, even beside --classes"
    )
    add(
        "--top", type=int, default=5, metavar="K", help="how many classes to give for each input (default: 5)"
    )
    add("--out", type=Path, metavar="FILE", help="write a .csv, .json or .txt file instead of printing")
    add("--format", choices=FORMATS.values(), help="default: by the extension of --out, or else table")
    add(
        "--backbone",
        metavar="TARGET",
        help="agree to run the model's own backbone, by repeating its _target_",
    )
    add("--weights", type=Path, metavar="FILE", help="where the backbone's weights file is now")
    add("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    options = parser.parse_intermixed_args(arguments)

    if options.top < 1:
        raise InputError(f"--top must be at least 1, not {options.top}.")
    if options.word_vectors and not options.classes:
        raise InputError("--word-vectors describes the names in --classes FILE; give that too.")
    options.format = options.format or (FORMATS.get(options.out.suffix.lower()) if options.out else "table")
    if options.format is None:
        raise InputError(f"--out {options.out}: end it in {', '.join(FORMATS)}, or give --format.")
    if options.out and options.out.exists():
        read = [options.run, options.run / "model.safetensors", options.run / "results.json"]
        read += [*options.inputs, options.classes, options.word_vectors, options.weights]
        if options.out.is_dir() or any(
            path and path.exists() and options.out.samefile(path) for path in read
        ):
            raise InputError(f"--out {options.out} is a folder or one of the inputs; choose another file.")
    return options


def main(arguments: Sequence[str]) -> None:
    options = parse(arguments)
    from synczsl.cli.classify import classify

    classify(options)
