"""A report: the tables and plots that compare runs, as files."""

from collections.abc import Sequence
from pathlib import Path

from synczsl.reporting.comparison import Group
from synczsl.reporting.comparison_tables import numeric_table, readable_tables
from synczsl.reporting.results import is_among_seen
from synczsl.reporting.tables import render
from synczsl.runtime.files import atomic_path, write_text

NOTE = "Where a row has several runs, a cell is their mean ± sample standard deviation over splits and seeds."
GENERALIZED_NOTE = (
    "The column accuracy is among the unseen (new) classes alone, and base among the seen classes alone. "
    "In unseen, seen and their harmonic mean, all classes compete."
)
MIXED_FOLDS_NOTE = (
    "Some rows were cross-validated on held-out classes, and others on held-out images of all seen classes, "
    "so that column does not rank them."
)


def column_notes(groups: Sequence[Group]) -> list[str]:
    """What a reader needs to know about columns that are easily mistaken."""
    runs = [results for group in groups for results in group.results]
    notes = [NOTE] if any(len(group.results) > 1 for group in groups) else []
    if any(results.get("generalized") for results in runs):
        notes.append(GENERALIZED_NOTE)
    if len({is_among_seen(results) for results in runs if results.get("validation")}) > 1:
        notes.append(MIXED_FOLDS_NOTE)
    return notes


def write_report(keys: Sequence[str], groups: Sequence[Group], folder: Path) -> list[str]:
    """Write the tables and plots, delete an earlier report's stale plots, and return the files' names."""
    tables = readable_tables(keys, groups)
    sections = [f"## {title}\n\n{render(header, rows, 'markdown')}" for title, header, rows in tables]
    _, header, rows = numeric_table(keys, groups)
    texts = {
        "report.md": "\n".join([*sections, *(f"{note}\n" for note in column_notes(groups))]),
        "report.csv": render(header, rows, "csv"),
        "report.tex": "\n".join(
            f"% {title}\n{render(header, rows, 'latex')}" for title, header, rows in tables
        ),
    }
    for name, text in texts.items():
        write_text(folder / name, text)

    from synczsl.reporting.plots import draw_plots  # The tables need not wait for matplotlib.

    plots = draw_plots(groups)
    for name, content in plots.items():
        if content is None:
            (folder / name).unlink(missing_ok=True)
        else:
            with atomic_path(folder / name) as partial:
                partial.write_bytes(content)
    return [*texts, *filter(plots.get, plots)]
