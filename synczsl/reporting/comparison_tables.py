"""The tables of a report."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from synczsl.reporting.comparison import Estimate, Group, estimates
from synczsl.reporting.results import metrics, ranking_metrics
from synczsl.reporting.tables import Cell

HEADINGS = {
    "cross_validation": "cross-validation",
    "harmonic_mean": "harmonic mean",
    "base_accuracy": "base",
    "base_new_mean": "H of base and new",
    "uncalibrated_harmonic_mean": "without offset",
    "area": "area (AUSUC)",
    "components_percent": "PCA components",
}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[Cell]]


def readable_tables(keys: Sequence[str], groups: Sequence[Group]) -> list[Table]:
    """Cells read "mean ± deviation"."""
    scores = [estimates(map(metrics, group.results)) for group in groups]
    lam_varies = (
        len({repr(group.settings["loss.lam"]) for group in groups if "loss.lam" in group.settings}) > 1
    )
    names = [name for name in _union(scores) if name != "components_percent" or lam_varies]
    rows = [
        [*_identity(keys, group), *(str(own.get(name, "")) for name in names)]
        for group, own in zip(groups, scores, strict=True)
    ]
    header = ["dataset", *keys, "runs"]
    tables = [Table("Results (%)", [*header, *(HEADINGS.get(name, name) for name in names)], rows)]
    if len({group.dataset for group in groups}) > 1 and "accuracy" in names:
        tables.insert(0, _by_dataset(keys, groups, scores))

    titles = {
        "scenarios": "Ranking by scenario (%)",
        "breakdown": "The widest scenario, by disjoint part (%)",
    }
    ranked = [(group, *part, own) for group in groups for part, own in ranking_estimates(group).items()]
    names = _union([own for *_, own in ranked])
    for wanted, title in titles.items():
        rows = [
            [*_identity(keys, group), part, *(str(own.get(name, "")) for name in names)]
            for group, kind, part, own in ranked
            if kind == wanted
        ]
        if rows:
            tables.append(Table(title, [*header, "classes", *names], rows))
    return tables


def numeric_table(keys: Sequence[str], groups: Sequence[Group]) -> Table:
    """For a spreadsheet: one row a group, with each metric's mean and deviation as unrounded numbers."""
    scores = [
        estimates(map(metrics, group.results))
        | {
            f"{kind}/{part}/{name}": estimate
            for (kind, part), own in ranking_estimates(group).items()
            for name, estimate in own.items()
        }
        for group in groups
    ]
    names, rows = _union(scores), []
    for group, own in zip(groups, scores, strict=True):
        numbers = (number for name in names for number in own.get(name, (None, None)))
        rows.append([*_identity(keys, group), *("" if number is None else number for number in numbers)])
    columns = (name + ending for name in names for ending in ("", "_std"))
    return Table("Results (%)", ["dataset", *keys, "runs", *columns], rows)


def ranking_estimates(group: Group) -> dict[tuple[str, str], dict[str, Estimate]]:
    runs = [ranking_metrics(results) for results in group.results]
    return {part: estimates(run[part] for run in runs if part in run) for part in _union(runs)}


def setting_text(value: Any) -> str:
    """A value as it is typed on the command line, except that null reads "auto"."""
    return "auto" if value is None else value if isinstance(value, str) else json.dumps(value)


def _by_dataset(keys: Sequence[str], groups: Sequence[Group], scores: Sequence[dict[str, Estimate]]) -> Table:
    """A column for each data set. A data set's own setting that all its runs share goes in its heading."""
    datasets = {group.dataset: group for group in groups}
    shared = [
        key
        for key in keys
        if key.startswith("dataset.")
        and all(group.settings.get(key) == datasets[group.dataset].settings.get(key) for group in groups)
    ]
    keys = [key for key in keys if key not in shared]
    headings = [_dataset_heading(group, shared) for group in datasets.values()]
    cells: dict[tuple[str, ...], dict[str, str]] = {}
    for group, own in zip(groups, scores, strict=True):
        cells.setdefault(_setting_cells(keys, group), {})[group.dataset] = str(own.get("accuracy", ""))
    rows: list[list[Cell]] = [[*row, *(own.get(name, "") for name in datasets)] for row, own in cells.items()]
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


def _setting_cells(keys: Sequence[str], group: Group) -> tuple[str, ...]:
    return tuple(setting_text(group.settings[key]) if key in group.settings else "" for key in keys)


def _union(mappings: Sequence[Mapping[Any, Any]]) -> list[Any]:
    """All keys, the fullest mapping's first, so that their order does not depend on the runs'."""
    return list(dict.fromkeys(key for mapping in sorted(mappings, key=len, reverse=True) for key in mapping))
