"""`synczsl teach`: the command line. The work is in `lesson`, which is slow to import."""

from collections.abc import Sequence
from pathlib import Path

from synczsl.cli import options as shared
from synczsl.cli.exits import Parser
from synczsl.errors import InputError


def main(arguments: Sequence[str]) -> None:
    description = "Make a new model that has also learned from a few labelled examples."
    parser = Parser(prog="synczsl teach", description=description, allow_abbrev=False)
    add = parser.add_argument
    shared.add_run(parser)
    kinds = "a folder with each class's photos in a folder of its name, or with features.npy and labels.txt"
    add("examples", type=Path, metavar="EXAMPLES", help=f"{kinds}; or a feature file")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="NEW",
        help="the new model's folder, or a .safetensors file",
    )
    add("--labels", type=Path, metavar="FILE", help="each row's class, if EXAMPLES is a feature file")
    shared.add_classes(parser, "descriptions of classes that the model lacks; they are optional")
    shared.add_backbone(parser)
    shared.add_device(parser)
    options = parser.parse_intermixed_args(arguments)

    shared.check_classes(options)
    if options.out.suffix.lower() != ".safetensors":
        options.out = options.out / "model.safetensors"
    shared.check_not_read(options.out, options, [options.examples, options.labels])
    if options.out.name == "model.safetensors" and (options.out.parent / "results.json").exists():
        raise InputError(f"--out {options.out.parent} holds a finished run; choose another folder.")
    from synczsl.cli.lesson import give_lesson

    give_lesson(options)
