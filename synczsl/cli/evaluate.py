"""`synczsl evaluate`: a saved model's accuracy on labelled photos or features."""

import json
from collections.abc import Sequence

from synczsl.cli import options as shared
from synczsl.cli.process import Parser
from synczsl.reporting.tables import show


def main(arguments: Sequence[str]) -> None:
    description = "Score a model on labelled examples: accuracy, top-k, calibration error and confusions."
    parser = Parser(prog="synczsl evaluate", description=description, allow_abbrev=False)
    shared.add_run(parser)
    shared.add_examples(parser)
    shared.add_candidates(parser)
    parser.add_argument(
        "--top", type=int, default=5, metavar="K", help="the k of top-k accuracy (default: 5)"
    )
    shared.add_adapt(parser)
    parser.add_argument("--format", choices=("table", "json"), default="table")
    shared.add_backbone(parser)
    shared.add_device(parser)
    options = parser.parse_intermixed_args(arguments)
    shared.check_flags(options)
    from synczsl.reporting.model_summary import metrics_tables  # --help should not wait for torch.

    predictor = shared.load_predictor(options)
    candidates = shared.candidates_of(predictor, options)
    examples = predictor.labelled(options.examples, options.labels, candidates)
    metrics = predictor.evaluate(examples, candidates, options.top, options.adapt, options.even)
    show(json.dumps(metrics, indent=2) + "\n" if options.format == "json" else metrics_tables(metrics))
