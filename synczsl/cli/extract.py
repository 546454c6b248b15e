"""`synczsl extract`: features for other code."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from synczsl.cli import options as shared
from synczsl.cli.arguments import for_hydra, with_folders_as_overrides
from synczsl.cli.configs import composed
from synczsl.cli.process import Parser
from synczsl.errors import InputError
from synczsl.reporting.tables import printable, show
from synczsl.runtime.run_files import MODEL


def main(arguments: Sequence[str]) -> None:
    description = "Write features for other code: a data set's, or those of photos under a model's backbone."
    parser = Parser(prog="synczsl extract", description=description, allow_abbrev=False)
    sources = "a FOLDER or overrides, as for train (dataset=cub features=resnet101); or a RUN, then photos"
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help=sources)
    outs = "X.npy, with X_labels.txt beside it; or X.mat, with att_splits.mat, as in xlsa17"
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help=outs)
    shared.add_backbone(parser)
    parser.add_argument("--device", help="auto, cpu, mps, cuda or cuda:N")
    options = parser.parse_intermixed_args(arguments)
    from synczsl.reporting.feature_export import check_destination

    check_destination(options.out)
    first = Path(options.sources[0])
    is_run = first.suffix == ".safetensors" or (first / MODEL).exists()
    written = _by_a_model(options) if is_run else _of_a_dataset(options)
    show(f"Wrote {', '.join(printable(str(path)) for path in written)}.\n")


def _by_a_model(options: Namespace) -> list[Path]:
    from synczsl.predictor import Predictor
    from synczsl.reporting.feature_export import write_npy

    run, *inputs = map(Path, options.sources)
    if not inputs or options.out.suffix.lower() != ".npy":
        raise InputError(
            f"With a model, name photos and a .npy file: synczsl extract {run} PHOTOS --out X.npy"
        )
    predictor = Predictor.load(
        run, options.device or "auto", options.backbone, options.weights, prints_lines=True
    )
    batches = predictor.batches(inputs)
    files = [name for batch in batches for name in batch.names]
    return write_npy(options.out, [predictor.features(batch) for batch in batches], [], files)


def _of_a_dataset(options: Namespace) -> list[Path]:
    from synczsl.cli.settings import plain_settings
    from synczsl.pipeline.sources import build_dataset, load_features, load_task
    from synczsl.reporting.feature_export import write_npy, write_xlsa17
    from synczsl.reporting.progress_bars import ProgressBars
    from synczsl.runtime.devices import choose_device, choose_feature_device

    if options.backbone or options.weights:
        raise InputError("--backbone and --weights go with a model. For a data set, set features=… instead.")
    settings = plain_settings(composed(for_hydra(with_folders_as_overrides(options.sources))))
    device, dataset = choose_feature_device(options.device or settings["device"]), build_dataset(settings)
    task = load_task(dataset, settings, settings["generalized"], settings["seed"], choose_device(device))
    with closing(ProgressBars(lines=True)) as bars:
        features = load_features(dataset, task, settings, device, bars.report)
    files = list(map(str, getattr(features.images, "paths", ())))
    if options.out.suffix.lower() == ".mat":
        return write_xlsa17(options.out, dataset, task, features.rows, files, settings["seed"])
    return write_npy(
        options.out, [features.rows], [dataset.classes[label] for label in dataset.labels], files
    )
