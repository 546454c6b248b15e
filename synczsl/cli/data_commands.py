"""The commands on data and on finished runs: fit, check, extract and report.

Each takes the words after its name on the command line. `check` and `report` need no torch.
"""

import logging
from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from synczsl.cli.model_commands import DEVICES, add_backbone, load_predictor
from synczsl.cli.process import Parser, typed_path
from synczsl.errors import InputError
from synczsl.reporting.tables import printable, render_facts, show
from synczsl.runtime.files import MODEL, RESULTS

CLIP_KINDS = {"clip": ["clip"], "combined_clip": ["attributes", "clip"]}


def fit(arguments: Sequence[str]) -> None:
    """Train on a folder, with every choice made for the user."""
    parser = Parser("fit", "Train the best model for a folder: a fusion of its names, attributes and prose.")
    holds = "photos or features with their labels, and the classes' names, attributes or prose"
    parser.add_argument("folder", type=typed_path, metavar="FOLDER", help=holds)
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model's folder")
    keys = "settings that win over the choices, as for train: dataset.label_file=FILE, features=NAME, …"
    parser.add_argument("keys", nargs="*", metavar="KEY=VALUE", help=keys)
    options = parser.parse_intermixed_args(arguments)
    if odd := [text for text in options.keys if "=" not in text]:
        raise InputError(f"{odd[0]} is no setting. Give one FOLDER, and then KEY=VALUE.")

    from synczsl.cli import train
    from synczsl.cli.arguments import for_shell
    from synczsl.pipeline.choices import choose
    from synczsl.reporting.results import read_results
    from synczsl.reporting.summary import expectations

    typed = dict(text.split("=", 1) for text in options.keys)
    given = {key: _as_value(text) for key, text in typed.items()}
    logging.disable(logging.WARNING)  # Training reads the folder in earnest, and says the same.
    try:
        overrides, facts = choose(options.folder, given)
    finally:
        logging.disable(logging.NOTSET)
    words = [f"{key}={typed.get(key) or _as_override(value)}" for key, value in overrides.items()]
    command = [str(options.folder), *words, "--out", options.out]
    show(render_facts([*facts, ("the same as", for_shell("synczsl", "train", *command))]) + "\n")
    train.main(command)
    show(expectations(read_results(typed_path(options.out) / RESULTS).get("expected", {})))


def _as_value(text: str) -> object:
    """What an override's `text` stands for, as far as the choices depend on it."""
    if text.startswith("["):
        return [_as_value(item.strip()) for item in text[1:-1].split(",")]
    return {"null": None, "true": True, "false": False}.get(text, text.strip("'\""))


def _as_override(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(value)}]"
    return str(value).lower() if isinstance(value, bool) else str(value)


def check(arguments: Sequence[str]) -> None:
    """What a folder of the user's own holds, and all that is wrong with it."""
    description = "Say what was understood of a folder, and every problem, without training."
    parser = Parser("check", description)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="what dataset.path would name")
    keys = "files with other names, as for train: dataset.label_file=FILE, features.path=FILE, …"
    keys += "; dataset.label_column=NAME and dataset.split_column=NAME; semantic.standardize=true"
    keys += "; and semantic=clip or semantic=combined_clip, to check the folder for a text model"
    parser.add_argument("keys", nargs="*", metavar="KEY=FILE", help=keys)
    options = parser.parse_args(arguments)

    from synczsl.inputs.discover import USUAL_NAMES
    from synczsl.reporting import folder_check

    known = {f"dataset.{key}": key for key in (*USUAL_NAMES, "label_column", "split_column")}
    known |= {"features.path": "feature_file", "semantic.path": "described_in"}
    known |= {"semantic.variable": "variable"}
    files, clip_kinds, standardize = {}, None, False
    for key, _, file in (text.partition("=") for text in options.keys):
        if key == "semantic" and file in CLIP_KINDS:
            clip_kinds = CLIP_KINDS[file]
        elif key == "semantic.standardize" and file in ("true", "false"):
            standardize = file == "true"
        elif key in known and file:
            files[known[key]] = file
        else:
            raise InputError(f"{key} names no file. Give KEY=FILE, with a key from {', '.join(known)}.")
    folder_check.check(options.folder, files, clip_kinds, standardize)


def extract(arguments: Sequence[str]) -> None:
    """Features for other code."""
    description = "Write features for other code: a data set's, or those of photos under a model's backbone."
    parser = Parser("extract", description)
    sources = "a FOLDER or overrides, as for train (dataset=cub features=resnet101); or a RUN, then photos"
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help=sources)
    outs = "X.npy, with X_labels.txt beside it; or X.mat, with att_splits.mat, as in xlsa17"
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help=outs)
    add_backbone(parser)
    parser.add_argument("--device", help=DEVICES)
    options = parser.parse_intermixed_args(arguments)
    from synczsl.reporting.feature_export import check_destination

    check_destination(options.out)
    first = Path(options.sources[0])
    is_run = first.suffix == ".safetensors" or (first / MODEL).exists()
    written = _extract_by_model(options) if is_run else _extract_dataset(options)
    show(f"Wrote {', '.join(printable(str(path)) for path in written)}.\n")


def _extract_by_model(options: Namespace) -> list[Path]:
    from synczsl.reporting.feature_export import write_npy

    run, *inputs = map(Path, options.sources)
    if not inputs or options.out.suffix.lower() != ".npy":
        raise InputError(
            f"With a model, name photos and a .npy file: synczsl extract {run} PHOTOS --out X.npy"
        )
    options.run, options.device = run, options.device or "auto"
    predictor = load_predictor(options)
    batches = predictor.batches(inputs)
    files = [name for batch in batches for name in batch.names]
    return write_npy(options.out, [predictor.features(batch) for batch in batches], [], files)


def _extract_dataset(options: Namespace) -> list[Path]:
    from synczsl.cli.arguments import for_hydra, with_folders_as_overrides
    from synczsl.cli.hydra_configs import composed
    from synczsl.cli.settings import plain_settings
    from synczsl.pipeline.loading import build_dataset, load_features, load_task
    from synczsl.reporting.feature_export import write_npy, write_xlsa17
    from synczsl.reporting.progress_bars import ProgressBars
    from synczsl.runtime.devices import choose_device, choose_feature_device

    if options.backbone or options.weights:
        raise InputError("--backbone and --weights go with a model. For a data set, set features=… instead.")
    settings = plain_settings(composed(for_hydra(with_folders_as_overrides(options.sources))))
    device, dataset = choose_feature_device(options.device or settings["device"]), build_dataset(settings)
    task = load_task(dataset, settings, choose_device(device))
    with closing(ProgressBars(lines=True)) as bars:
        features = load_features(dataset, task, settings, device, bars.report)
    files = list(map(str, getattr(features.images, "paths", ())))
    if options.out.suffix.lower() == ".mat":
        return write_xlsa17(options.out, dataset, task, features.rows, files, settings["seed"])
    labels = [dataset.classes[label] for label in dataset.labels]
    return write_npy(options.out, [features.rows], labels, files)


def report(arguments: Sequence[str]) -> None:
    """Tables and plots from finished runs."""
    description = (
        "Compare runs in Markdown, CSV and LaTeX tables, and draw the plots that they allow. "
        "A run is labelled by every setting that it changed. "
        "Runs that differ only in split or seed are averaged."
    )
    parser = Parser("report", description, allow_abbrev=True)
    folders = "a run, a sweep, or any folder above them"
    parser.add_argument("folders", metavar="FOLDER", nargs="+", type=typed_path, help=folders)
    where = "where to write (default: report/ in the first FOLDER)"
    parser.add_argument("--out", metavar="FOLDER", type=typed_path, help=where)
    options = parser.parse_intermixed_args(arguments)
    from synczsl.cli.hydra_configs import default_config
    from synczsl.reporting.comparison import find_runs, group_runs
    from synczsl.reporting.report import column_notes, readable_tables, write_report

    keys, groups = group_runs(find_runs(options.folders, default_config))
    first = options.folders[0]
    out = options.out or (first.parent if first.is_file() else first) / "report"
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; name a folder for the report with --out.")
    try:
        for table in readable_tables(keys, groups):
            show(f"{table.title}\n{table.rendered('text')}\n")
        for note in column_notes(groups):
            show(f"{note}\n")
    finally:  # The files are due even if a reader such as `head` has left.
        written = write_report(keys, groups, out)
    show(f"Saved in {printable(str(out))}: {', '.join(written)}\n")
