"""`synczsl export`: a model as one file that runs with no synczsl."""

from collections.abc import Sequence
from pathlib import Path

from synczsl.cli import options as shared
from synczsl.cli.process import Parser
from synczsl.reporting.tables import printable, show


def main(arguments: Sequence[str]) -> None:
    description = "Write a model as ONNX, or as a torch.export program."
    parser = Parser(prog="synczsl export", description=description, allow_abbrev=False)
    shared.add_run(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="a .onnx or .pt2 file")
    parser.add_argument("--from-features", action="store_true", help="leave the backbone out")
    shared.add_candidates(parser)
    shared.add_backbone(parser)
    parser.set_defaults(device="cpu")
    options = parser.parse_intermixed_args(arguments)
    shared.check_flags(options)
    shared.check_not_read(options.out, options)

    predictor = shared.load_predictor(options)
    facts = predictor.export(options.out, shared.candidates_of(predictor, options), options.from_features)
    takes = f"{facts['input']['name']} ({', '.join(map(str, facts['input']['shape']))})"
    gives = f"{', '.join(facts['outputs'])} for {len(facts['classes']):,} classes"
    show(f"Wrote {printable(str(options.out))}: from {takes} to {gives}.\n")
