"""The commands on a trained model: predict, evaluate, teach, info and export.

Each takes the words after its name on the command line, and has a `Predictor` do the work.
"""

import json
import logging
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from synczsl.cli.process import Parser, keep_freed_memory
from synczsl.errors import InputError
from synczsl.reporting.tables import printable, show, write_out
from synczsl.runtime.files import MODEL, RESULTS

if TYPE_CHECKING:
    from synczsl.model.classifier import Candidates
    from synczsl.predictor import Predictor
    from synczsl.semantics.source import ClassFiles

log = logging.getLogger(__name__)

FORMATS = {".txt": "table", ".csv": "csv", ".json": "json", ".html": "html"}
DEVICES = "auto, cpu, mps, cuda or cuda:N"


def predict(arguments: Sequence[str]) -> None:
    """Each input's best classes, as a table, CSV, JSON or a page."""
    options = _predict_options(arguments)
    from synczsl.data.photos import all_faults
    from synczsl.inputs.batches import count_of, ids_of
    from synczsl.inputs.discover import joined_files
    from synczsl.io.containers import file_of
    from synczsl.model.file import save_model
    from synczsl.model.updates import check_batch, choosing_among
    from synczsl.reporting.page import check_size
    from synczsl.reporting.predictions import formatted, naming_unfamiliar

    keep_freed_memory()
    predictor = load_predictor(options)
    candidates = _candidates(predictor, options)
    if not (options.classes or options.among or candidates.seen.any()) and predictor.model.seen.any():
        log.warning(
            "The %d classes that the model was trained on are no candidates, so their photos get wrong "
            "answers. --among all includes them; training with generalized=true also weighs them fairly.",
            predictor.model.seen.sum(),
        )
    named = [file for path in options.inputs for file in joined_files(path)]
    if absent := [path for path in named if not file_of(path).exists()]:
        raise InputError(f"{absent[0]} does not exist.")
    batches = predictor.batches(options.inputs)
    # Refuse what cannot work before the photos are read.
    if options.format == "html":
        check_size(count_of(batches))
    if options.format == "html" or options.details:
        predictor.model.checked_calibration()
    if options.adapt:
        check_batch(count_of(batches), predictor.model, len(candidates.labels))

    read = [predictor.readable(batch) for batch in batches]
    batches = [batch for batch, _ in read if batch.names]
    faults = [fault for _, unreadable in read for fault in unreadable]
    if not batches:
        raise InputError(all_faults(faults))
    if options.adapt:
        before, candidates = candidates, predictor.adapted(batches, candidates, options.even)
        if candidates is not before:
            log.info("These predictions are transductive: each depends on all %d inputs.", count_of(batches))
    if options.save:
        save_model(choosing_among(predictor.model, candidates), options.save)
        log.info("The adapted model is %s.", options.save)

    if options.format == "html":
        write_out([predictor.page(batches, candidates, options.top, options.heatmaps)], options.out)
    else:
        blocks = predictor.top_k(batches, candidates, options.top)
        blocks = blocks if options.details else naming_unfamiliar(blocks)
        with_ids = options.details and any(ids_of(batch.names) for batch in batches)
        pieces = formatted(blocks, candidates.labels, options.format, options.details, with_ids)
        write_out(pieces, options.out)
    if options.out:
        show(f"Wrote the predictions for {count_of(batches):,} inputs to {options.out}.\n")
    if faults:
        raise InputError(f"The other inputs were classified, but {all_faults(faults)}")


def _predict_options(arguments: Sequence[str]) -> Namespace:
    parser = _parser("predict", "Classify images or features.")
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="images, folders of images, or feature files")
    _add_candidates(parser)
    top = "how many classes to give for each input (default: 5)"
    add("--top", type=int, default=5, metavar="K", help=top)
    details = "add each class's probability and each row's id, and mark unfamiliar (OOD) inputs"
    add("--details", action="store_true", help=details)
    _add_adapt(parser)
    add("--save", type=Path, metavar="NEW", help="with --adapt: keep the adapted model, as for teach's --out")
    out = "write a .csv, .json, .txt or .html file instead of printing"
    add("--out", type=Path, metavar="FILE", help=out)
    add("--format", choices=FORMATS.values(), help="default: by the extension of --out, or else table")
    add("--heatmaps", action="store_true", help="on the page, show where the model looked in each photo")
    add_backbone(parser)
    add("--device", default="auto", help=DEVICES)
    options = _parsed(parser, arguments)

    if options.format is None:
        options.format = FORMATS.get(options.out.suffix.lower()) if options.out else "table"
    if options.format is None:
        raise InputError(f"--out {options.out}: end it in {', '.join(FORMATS)}, or give --format.")
    if options.heatmaps and options.format != "html":
        raise InputError("--heatmaps are shown on the page. Add --out FILE.html.")
    if options.out:
        _check_not_read(options, options.out, options.inputs)
    if options.save:
        if not options.adapt:
            raise InputError("--save keeps an adapted model; give --adapt too.")
        options.save = _new_model_path(options, options.save, options.inputs, "--save")
    return options


def evaluate(arguments: Sequence[str]) -> None:
    """A model's accuracy on labelled photos or features."""
    description = "Score a model on labelled examples: accuracy, top-k, calibration error and confusions."
    parser = _parser("evaluate", description)
    add = parser.add_argument
    _add_examples(parser)
    _add_candidates(parser)
    add("--top", type=int, default=5, metavar="K", help="the k of top-k accuracy (default: 5)")
    _add_adapt(parser)
    add("--format", choices=("table", "json"), default="table")
    add_backbone(parser)
    add("--device", default="auto", help=DEVICES)
    options = _parsed(parser, arguments)
    from synczsl.reporting.summary import metrics_tables

    predictor = load_predictor(options)
    candidates = _candidates(predictor, options)
    examples = predictor.labelled(options.examples, options.labels, candidates)
    metrics = predictor.evaluate(examples, candidates, options.top, options.adapt, options.even)
    show(json.dumps(metrics, indent=2) + "\n" if options.format == "json" else metrics_tables(metrics))


def teach(arguments: Sequence[str]) -> None:
    """A few-shot update, saved as a new model."""
    description = "Few-shot update: make a new model that has also learned from a few labelled examples."
    parser = _parser("teach", description)
    _add_examples(parser)
    out = "the new model's folder, or a .safetensors file"
    parser.add_argument("--out", type=Path, required=True, metavar="NEW", help=out)
    _add_classes(parser, "descriptions of classes that the model lacks; they are optional")
    add_backbone(parser)
    parser.add_argument("--device", default="auto", help=DEVICES)
    options = _parsed(parser, arguments)

    options.out = _new_model_path(options, options.out, [options.examples, options.labels])
    from synczsl.model.file import save_model

    predictor = load_predictor(options)
    taught, support = predictor.taught(options.examples, options.labels, _class_files(options))
    save_model(taught.model, options.out)
    counts = f"{len(support.labels):,} examples of {len(set(support.labels)):,} classes"
    show(f"Taught {counts}. The new model is {printable(str(options.out))}.\n")


def info(arguments: Sequence[str]) -> None:
    """What a model is, takes and knows."""
    parser = _parser("info", "Say what a model is, takes and knows.")
    parser.add_argument("--format", choices=("table", "json"), default="table", help="json lists every name")
    parser.set_defaults(device="cpu", backbone=None, weights=None)
    options = parser.parse_args(arguments)
    from synczsl.model.file import format_version
    from synczsl.reporting.summary import facts_table, model_facts

    facts = model_facts(load_predictor(options).model, format_version(options.run))
    show(json.dumps(facts, indent=2) + "\n" if options.format == "json" else facts_table(facts))


def export(arguments: Sequence[str]) -> None:
    """A model as one file that runs with no synczsl."""
    parser = _parser("export", "Write a model as ONNX, or as a torch.export program.")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="a .onnx or .pt2 file")
    parser.add_argument("--from-features", action="store_true", help="leave the backbone out")
    _add_candidates(parser)
    add_backbone(parser)
    parser.set_defaults(device="cpu")
    options = _parsed(parser, arguments)
    _check_not_read(options, options.out)

    predictor = load_predictor(options)
    facts = predictor.export(options.out, _candidates(predictor, options), options.from_features)
    inputs = facts.get("inputs", [facts["input"]])
    takes = " and ".join(f"{given['name']} ({', '.join(map(str, given['shape']))})" for given in inputs)
    gives = f"{', '.join(facts['outputs'])} for {len(facts['classes']):,} classes"
    show(f"Wrote {printable(str(options.out))}: from {takes} to {gives}.\n")


def _parser(command: str, description: str) -> Parser:
    """The parser of a command whose first argument is the model."""
    parser = Parser(command, description)
    parser.add_argument("run", type=Path, metavar="RUN", help="a run's folder, or its model.safetensors")
    return parser


def _add_classes(parser: Parser, purpose: str) -> None:
    add = parser.add_argument
    add("--classes", type=Path, metavar="FILE", help=purpose)
    add("--word-vectors", type=Path, metavar="FILE", help="vectors for the names in --classes")
    add("--descriptions", type=Path, metavar="FILE", help="their texts, for a model of attributes and prose")


def _add_candidates(parser: Parser) -> None:
    _add_classes(parser, "the classes to choose among, met before or not; for a text model, names will do")
    among = "the model's own classes to include, even beside --classes"
    parser.add_argument("--among", choices=("unseen", "all"), help=among)
    offset = "take this off the seen classes' scores, in place of the model's own offset; they then compete"
    parser.add_argument("--seen-offset", type=float, metavar="NUMBER", help=offset)


def _add_examples(parser: Parser) -> None:
    kinds = "a folder with each class's photos in a folder of its name, or with features.npy and labels.txt"
    add = parser.add_argument
    add("examples", type=Path, metavar="EXAMPLES", help=f"{kinds}; or a feature file")
    add("--labels", type=Path, metavar="FILE", help="each example's class, if EXAMPLES lacks it")


def _add_adapt(parser: Parser) -> None:
    add = parser.add_argument
    add("--adapt", action="store_true", help="transductive: first refine the classes on these inputs")
    add("--even", action="store_true", help="with --adapt: every class is about as frequent among the inputs")


def add_backbone(parser: Parser) -> None:
    agreement = "agree to run the model's own backbone, by repeating its _target_"
    parser.add_argument("--backbone", metavar="TARGET", help=agreement)
    weights = "where the backbone's weights file is now"
    parser.add_argument("--weights", type=Path, metavar="FILE", help=weights)


def _parsed(parser: Parser, arguments: Sequence[str]) -> Namespace:
    """The options. A flag that means nothing without another is refused."""
    options = parser.parse_intermixed_args(arguments)
    if getattr(options, "even", False) and not options.adapt:
        raise InputError("--even says how to adapt; give --adapt too.")
    if getattr(options, "top", 1) < 1:
        raise InputError(f"--top must be at least 1, not {options.top}.")
    for flag, file in (("--word-vectors", options.word_vectors), ("--descriptions", options.descriptions)):
        if file and not options.classes:
            raise InputError(f"{flag} describes the names in --classes FILE; give that too.")
    return options


def _new_model_path(
    options: Namespace, out: Path, inputs: Iterable[Path | None], flag: str = "--out"
) -> Path:
    """The file for a new model, from the folder or the file that `flag` names."""
    path = out if out.suffix.lower() == ".safetensors" else out / MODEL
    _check_not_read(options, path, inputs, flag)
    if path.name == MODEL and (path.parent / RESULTS).exists():
        raise InputError(f"{flag} {path.parent} holds a finished run; choose another folder.")
    return path


def _check_not_read(
    options: Namespace, out: Path, inputs: Iterable[Path | None] = (), flag: str = "--out"
) -> None:
    """Refuse an `out` that is a folder, or any file that the command reads."""
    if not out.exists():
        return
    from synczsl.inputs.discover import joined_files
    from synczsl.io.containers import file_of

    read = [options.run, options.run / MODEL, options.run / RESULTS, *inputs]
    read += [options.classes, options.word_vectors, options.descriptions, options.weights]
    files = [file_of(file) for path in read if path for file in joined_files(path)]
    if out.is_dir() or any(file.exists() and out.samefile(file) for file in files):
        raise InputError(f"{flag} {out} is a folder or one of the inputs; choose another file.")


def load_predictor(options: Namespace) -> "Predictor":
    from synczsl.predictor import Predictor

    predictor = Predictor.load(
        options.run, options.device, options.backbone, options.weights, prints_lines=True
    )
    return predictor.with_seen_offset(getattr(options, "seen_offset", None))


def _class_files(options: Namespace) -> "ClassFiles | None":
    from synczsl.semantics.source import ClassFiles

    if options.classes is None:
        return None
    return ClassFiles(options.classes, options.word_vectors, options.descriptions)


def _candidates(predictor: "Predictor", options: Namespace) -> "Candidates":
    candidates = predictor.candidates(_class_files(options), options.among)
    if not candidates.labels:
        raise InputError(f"{options.run} has no unseen classes; describe some with --classes FILE.")
    if len(candidates.labels) == 1:
        log.warning("%r is the only class to choose from; --among all adds the others.", *candidates.labels)
    return candidates
