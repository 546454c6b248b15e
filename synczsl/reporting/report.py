"""A report: the tables that compare groups of runs, written as files beside their plots."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from synczsl.compat.old_files import is_among_seen
from synczsl.reporting.comparison import Estimate, Group, all_keys, setting_text
from synczsl.reporting.report_plots import draw_plots
from synczsl.reporting.tables import Cell, render
from synczsl.runtime.files import write_bytes, write_text

HEADINGS = {
    "cross_validation": "cross-validation",
    "harmonic_mean": "harmonic mean",
    "base_accuracy": "base",
    "base_new_mean": "H of base and new",
    "uncalibrated_harmonic_mean": "without offset",
    "area": "area (AUSUC)",
    "components_percent": "PCA components",
}
RANKING_TITLES = {
    "scenarios": "Ranking by scenario (%)",
    "breakdown": "The widest scenario, by disjoint part (%)",
}
NOTE = "Where a row has several runs, a cell is their mean ± sample standard deviation over splits and seeds."
GENERALIZED_NOTE = (
    "The column accuracy is among the unseen (new) classes alone, and base among the seen classes alone. "
    "In unseen, seen and their harmonic mean, all classes compete."
)
MIXED_FOLDS_NOTE = (
    "Some rows were cross-validated on held-out classes, and others on held-out images of all seen classes, "
    "so that column does not rank them."
)


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[Cell]]

    def rendered(self, style: str) -> str:
        return render(self.header, self.rows, style)


def write_report(keys: Sequence[str], groups: Sequence[Group], folder: Path) -> list[str]:
    """Write the tables and plots, and delete an earlier report's stale plots.

    Parameters
    ----------
    keys : sequence of str
        The settings that get a column, from `group_runs`.
    groups : sequence of Group
        The rows, from `group_runs`.
    folder : Path
        Where to write.

    Returns
    -------
    list of str
        The names of the files written.
    """
    tables = readable_tables(keys, groups)
    sections = [f"## {table.title}\n\n{table.rendered('markdown')}" for table in tables]
    texts = {
        "report.md": "\n".join([*sections, *(f"{note}\n" for note in column_notes(groups))]),
        "report.csv": numeric_table(keys, groups).rendered("csv"),
        "report.tex": "\n".join(f"% {table.title}\n{table.rendered('latex')}" for table in tables),
    }
    for name, text in texts.items():
        write_text(folder / name, text)

    plots = draw_plots(groups)
    for name, content in plots.items():
        if content is None:
            (folder / name).unlink(missing_ok=True)
        else:
            write_bytes(folder / name, content)
    return [*texts, *filter(plots.get, plots)]


def readable_tables(keys: Sequence[str], groups: Sequence[Group]) -> list[Table]:
    """The tables for people, whose cells read "mean ± deviation"."""
    lams = {repr(group.settings["loss.lam"]) for group in groups if "loss.lam" in group.settings}
    names = all_keys([group.scores for group in groups])
    names = [name for name in names if name != "components_percent" or len(lams) > 1]
    rows = [[*_identity(keys, group), *_score_cells(names, group.scores)] for group in groups]
    header = ["dataset", *keys, "runs"]
    tables = [Table("Results (%)", [*header, *(HEADINGS.get(name, name) for name in names)], rows)]
    if len({group.dataset for group in groups}) > 1 and "accuracy" in names:
        tables.insert(0, _by_dataset(keys, groups))

    names = all_keys([scores for group in groups for scores in group.rankings.values()])
    for wanted, title in RANKING_TITLES.items():
        rows = [
            [*_identity(keys, group), part, *_score_cells(names, scores)]
            for group in groups
            for (kind, part), scores in group.rankings.items()
            if kind == wanted
        ]
        if rows:
            tables.append(Table(title, [*header, "classes", *names], rows))
    return tables


def numeric_table(keys: Sequence[str], groups: Sequence[Group]) -> Table:
    """For a spreadsheet: one row a group, with each metric's mean and deviation as unrounded numbers."""
    all_scores = [dict(group.scores) for group in groups]
    for group, scores in zip(groups, all_scores, strict=True):
        for (kind, part), ranking in group.rankings.items():
            scores.update({f"{kind}/{part}/{name}": estimate for name, estimate in ranking.items()})
    names, rows = all_keys(all_scores), []
    for group, scores in zip(groups, all_scores, strict=True):
        numbers = (number for name in names for number in scores.get(name, (None, None)))
        rows.append([*_identity(keys, group), *("" if number is None else number for number in numbers)])
    columns = (name + ending for name in names for ending in ("", "_std"))
    return Table("Results (%)", ["dataset", *keys, "runs", *columns], rows)


def column_notes(groups: Sequence[Group]) -> list[str]:
    """What a reader needs to know about columns that are easily mistaken."""
    runs = [results for group in groups for results in group.results]
    notes = [NOTE] if any(len(group.results) > 1 for group in groups) else []
    if any(results.get("generalized") for results in runs):
        notes.append(GENERALIZED_NOTE)
    if len({is_among_seen(results) for results in runs if results.get("validation")}) > 1:
        notes.append(MIXED_FOLDS_NOTE)
    return notes


def _by_dataset(keys: Sequence[str], groups: Sequence[Group]) -> Table:
    """A column for each data set. A data set's setting that all its runs share goes in its heading."""
    datasets = {group.dataset: group for group in groups}
    shared = [
        key
        for key in keys
        if key.startswith("dataset.")
        and all(group.settings.get(key) == datasets[group.dataset].settings.get(key) for group in groups)
    ]
    keys = [key for key in keys if key not in shared]
    headings = [_dataset_heading(group, shared) for group in datasets.values()]
    lines: dict[tuple[str, ...], dict[str, str]] = {}  # by settings, then by data set
    for group in groups:
        line = lines.setdefault(_setting_cells(keys, group), {})
        line[group.dataset] = str(group.scores.get("accuracy", ""))
    rows: list[list[Cell]] = [[*start, *(x.get(name, "") for name in datasets)] for start, x in lines.items()]
    return Table("Accuracy on unseen classes (%)", [*keys, *headings], rows)


def _dataset_heading(group: Group, keys: Sequence[str]) -> str:
    changes = [
        f"{key}={setting_text(value)}"
        for key, value in group.settings.items()
        if key in keys and value != group.defaults.get(key)
    ]
    return f"{group.dataset} ({', '.join(changes)})" if changes else group.dataset


def _identity(keys: Sequence[str], group: Group) -> list[Cell]:
    return [group.dataset, *_setting_cells(keys, group), len(group.results)]


def _score_cells(names: Sequence[str], scores: dict[str, Estimate]) -> list[str]:
    return [str(scores.get(name, "")) for name in names]


def _setting_cells(keys: Sequence[str], group: Group) -> tuple[str, ...]:
    return tuple(setting_text(group.settings[key]) if key in group.settings else "" for key in keys)
