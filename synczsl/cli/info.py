"""`synczsl info`: what a saved model is, takes and knows."""

import json
from collections.abc import Sequence

from synczsl.cli import options as shared
from synczsl.cli.process import Parser
from synczsl.reporting.tables import show


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        prog="synczsl info", description="Say what a model is, takes and knows.", allow_abbrev=False
    )
    shared.add_run(parser)
    parser.add_argument("--format", choices=("table", "json"), default="table", help="json lists every name")
    parser.set_defaults(device="cpu", backbone=None, weights=None)
    options = parser.parse_args(arguments)
    from synczsl.model.file import format_version  # --help should not wait for torch.
    from synczsl.reporting.model_summary import facts_table, model_facts

    facts = model_facts(shared.load_predictor(options).model, format_version(options.run))
    show(json.dumps(facts, indent=2) + "\n" if options.format == "json" else facts_table(facts))
