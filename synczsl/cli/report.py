"""`synczsl report`: tables and plots from finished runs. It needs no torch."""

from collections.abc import Sequence
from pathlib import Path

from synczsl.cli.process import Parser
from synczsl.errors import InputError
from synczsl.reporting.comparison import find_runs, group_runs, readable_tables
from synczsl.reporting.tables import printable, render, show


def main(arguments: Sequence[str]) -> None:
    options = _parser().parse_intermixed_args(arguments)
    from synczsl.cli.configs import default_config  # --help need not wait for Hydra.
    from synczsl.reporting.report import column_notes, write_report

    keys, groups = group_runs(find_runs(options.folders, default_config))
    first = options.folders[0]
    out = options.out or (first.parent if first.is_file() else first) / "report"
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; name a folder for the report with --out.")
    try:
        for title, header, rows in readable_tables(keys, groups):
            show(f"{title}\n{render(header, rows, 'text')}\n")
        for note in column_notes(groups):
            show(f"{note}\n")
    finally:  # The files are due even if a reader such as `head` has left.
        written = write_report(keys, groups, out)
    show(f"Saved in {printable(str(out))}: {', '.join(written)}\n")


def _parser() -> Parser:
    parser = Parser(
        prog="synczsl report",
        description="Compare runs in Markdown, CSV and LaTeX tables, and draw the plots that they allow. "
        "A run is labelled by every setting that it changed. "
        "Runs that differ only in split or seed are averaged.",
    )
    parser.add_argument(
        "folders", metavar="FOLDER", nargs="+", type=_path, help="a run, a sweep, or any folder above them"
    )
    parser.add_argument(
        "--out", metavar="FOLDER", type=_path, help="where to write (default: report/ in the first FOLDER)"
    )
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser() if text.startswith("~/") else Path(text)
