"""`synczsl predict`: the command line. The work is in `classify`, which is slow to import."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from synczsl.cli import options as shared
from synczsl.cli.allocator import keep_freed_memory
from synczsl.cli.exits import Parser
from synczsl.errors import InputError

FORMATS = {".txt": "table", ".csv": "csv", ".json": "json", ".html": "html"}


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = Parser(prog="synczsl predict", description="Classify images or features.", allow_abbrev=False)
    add = parser.add_argument
    shared.add_run(parser)
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="images, folders of images, or feature files")
    shared.add_candidates(parser)
    add(
        "--top", type=int, default=5, metavar="K", help="how many classes to give for each input (default: 5)"
    )
    add("--details", action="store_true", help="add each class's probability, and mark unfamiliar inputs")
    add("--adapt", action="store_true", help="first refine the classes on these inputs, without labels")
    add("--even", action="store_true", help="with --adapt: every class is about as frequent among the inputs")
    add(
        "--out", type=Path, metavar="FILE", help="write a .csv, .json, .txt or .html file instead of printing"
    )
    add("--format", choices=FORMATS.values(), help="default: by the extension of --out, or else table")
    shared.add_backbone(parser)
    shared.add_device(parser)
    options = parser.parse_intermixed_args(arguments)

    if options.top < 1:
        raise InputError(f"--top must be at least 1, not {options.top}.")
    if options.even and not options.adapt:
        raise InputError("--even says how to adapt; give --adapt too.")
    shared.check_classes(options)
    options.format = options.format or (FORMATS.get(options.out.suffix.lower()) if options.out else "table")
    if options.format is None:
        raise InputError(f"--out {options.out}: end it in {', '.join(FORMATS)}, or give --format.")
    if options.out:
        shared.check_not_read(options.out, options, options.inputs)
    return options


def main(arguments: Sequence[str]) -> None:
    options = parse(arguments)
    from synczsl.cli.classify import classify

    keep_freed_memory()
    classify(options)
