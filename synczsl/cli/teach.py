"""`synczsl teach`: a few-shot update, saved as a new model."""

from collections.abc import Sequence
from pathlib import Path

from synczsl.cli import options as shared
from synczsl.cli.process import Parser
from synczsl.errors import InputError
from synczsl.reporting.tables import printable, show


def main(arguments: Sequence[str]) -> None:
    description = "Few-shot update: make a new model that has also learned from a few labelled examples."
    parser = Parser(prog="synczsl teach", description=description, allow_abbrev=False)
    add = parser.add_argument
    shared.add_run(parser)
    shared.add_examples(parser)
    add(
        "--out",
        type=Path,
        required=True,
        metavar="NEW",
        help="the new model's folder, or a .safetensors file",
    )
    shared.add_classes(parser, "descriptions of classes that the model lacks; they are optional")
    shared.add_backbone(parser)
    shared.add_device(parser)
    options = parser.parse_intermixed_args(arguments)

    shared.check_flags(options)
    if options.out.suffix.lower() != ".safetensors":
        options.out = options.out / "model.safetensors"
    shared.check_not_read(options.out, options, [options.examples, options.labels])
    if options.out.name == "model.safetensors" and (options.out.parent / "results.json").exists():
        raise InputError(f"--out {options.out.parent} holds a finished run; choose another folder.")
    from synczsl.model.file import save_model  # It imports torch, which --help should not wait for.

    predictor = shared.load_predictor(options)
    taught, support = predictor.taught(options.examples, options.labels, shared.class_files(options))
    save_model(taught.model, options.out)
    counts = f"{len(support.labels):,} examples of {len(set(support.labels)):,} classes"
    show(f"Taught {counts}. The new model is {printable(str(options.out))}.\n")
