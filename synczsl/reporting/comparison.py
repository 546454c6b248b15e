"""The tables of a report."""

import json
import logging
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from synczsl.compat.moved_modules import with_current_targets
from synczsl.errors import InputError
from synczsl.reporting.results import metrics, ranking_metrics, read_results
from synczsl.reporting.tables import Cell
from synczsl.runtime.run_files import RESULTS, UNFINISHED

log = logging.getLogger(__name__)


# MERGED:
# Finding runs, and grouping those that differ in nothing but their split and seed.


LABELS = ("dataset", "method", "loss", "phantom", "features", "semantic", "tune", "generalized")
# Either averaged over, or of no consequence to a result.
IGNORED = re.compile(
    r"(dataset\.)?(seed|split)|device|data_root|dataset\.root|features\.(batch_size|workers)"
)
# Shown only if changed, or if nothing else tells two runs apart: a label usually says the same.
LAST_RESORTS = re.compile(r".*_target_|tune\.scheme|semantic\.sources|(un)?seen_classes")
# A method's config holds the settings that it uses; they are shown by the keys that users type.
SHARED = {"method.lam": "loss.lam", "method.sigma": "semantic.sigma", "method.weight": "semantic.weight"}
# The `dataset` label says what these say.
NAMING_THE_DATASET = ("dataset.path", "dataset.name")
# Keys whose change is shown by a label.
SHOWN_BY_LABEL = {"tune.scheme": "tune", "semantic.sources": "semantic"}
DEFAULT_CHOICES = {"loss": "ovo", "phantom": "fixed"}
REQUIRED = "???"  # in place of a default: the value, such as a backbone's name, is then the run's label
# What a run did before each of these keys existed.
BEFORE_THE_KEY = {"calibrate": True, "shots": None, "transductive": False, "refit": False}
FIRST_RELEASE_DEFAULTS = {"tune.criterion": "accuracy", "tune.repeats": 2}

# From a run's results to the config that it would have had with the same choices and no other override.
DefaultConfig = Callable[[Mapping[str, Any]], Mapping[str, Any]]


class Run(NamedTuple):
    path: Path
    results: dict[str, Any]
    settings: dict[str, Any]  # flat; all that may tell it apart from another run
    defaults: dict[str, Any]  # this release's, by the same keys


class Estimate(NamedTuple):
    mean: float
    deviation: float | None  # the sample's; None for a single run

    def __str__(self) -> str:
        return f"{self.mean:.1f}" + ("" if self.deviation is None else f" ± {self.deviation:.1f}")


@dataclass(frozen=True)
class Group:
    dataset: str
    settings: dict[
        str, Any
    ]  # those that a run changed, or that tell groups apart; absent if it does not apply
    results: list[dict[str, Any]]
    defaults: dict[str, Any]


def estimates(runs: Iterable[Mapping[str, float]]) -> dict[str, Estimate]:
    """Each metric over the runs that have it."""
    samples = defaultdict(list)
    for run in runs:
        for name, value in run.items():
            samples[name].append(value)
    return {
        name: Estimate(statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None)
        for name, values in samples.items()
    }


def find_runs(folders: Sequence[Path], default_config: DefaultConfig) -> list[Run]:
    """Every run under `folders`, once each. Of repeats with the same split and seed, the newest stays."""
    paths: dict[Path, Path] = {}
    for folder in folders:
        if not folder.exists():
            raise InputError(f"{folder} does not exist; name a run's or a sweep's folder.")
        found = [folder] if folder.is_file() else sorted(folder.rglob(RESULTS), key=_natural_order)
        found = [path for path in found if path.parent.name != UNFINISHED or path.parent == folder]
        if not found:
            raise InputError(f"{folder} holds no {RESULTS}, so no run has finished there.")
        paths |= {path.resolve(): path for path in found}
    runs: dict[str, Run] = {}
    for path in paths.values():
        results = read_results(path)
        labels, defaults = results["run"], _config_settings(default_config(results))
        run = Run(path, results, _settings(results), defaults)
        draw = [labels.get("split"), labels.get("seed"), dict(_flat(results["config"])).get("dataset.seed")]
        identity = json.dumps([run.settings, draw], sort_keys=True)
        if identity in runs:
            older, run = sorted([runs[identity], run], key=lambda twin: twin.path.stat().st_mtime_ns)
            log.warning("%s is left out: %s is newer, with the same settings and seed.", older.path, run.path)
        runs[identity] = run
    return list(runs.values())


def group_runs(runs: Sequence[Run]) -> tuple[list[str], list[Group]]:
    """The keys that a run changed or that tell runs apart, and a group for each set of their values."""
    keys = list(dict.fromkeys([*LABELS, *(key for run in runs for key in run.settings)]))
    shown = ["dataset", "method"]
    changed = {key for run in runs for key in changed_keys(run)}
    for key in keys:
        having = [run for run in runs if key in run.settings]
        differs = not LAST_RESORTS.fullmatch(key) and _varies(key, having, _scope(key))
        if key not in shown and (key in changed or differs):
            shown.append(key)
    for key in keys:  # Whatever still differs within a group splits it.
        if _varies(key, runs, shown):
            shown.append(key)
    return shown[1:], [
        Group(
            same[0].settings["dataset"],
            {key: same[0].settings[key] for key in shown[1:] if key in same[0].settings},
            [run.results for run in same],
            same[0].defaults,
        )
        for same in _partition(runs, shown)
    ]


def changed_keys(run: Run) -> set[str]:
    """The settings that differ from the defaults of the release that made the run."""
    defaults = run.defaults | (FIRST_RELEASE_DEFAULTS if _is_from_first_release(run.results) else {})
    own = _config_settings(run.results["config"])
    changed = {
        SHOWN_BY_LABEL.get(key, key)
        for key, value in own.items()
        if defaults.get(key) not in (value, REQUIRED) and key not in NAMING_THE_DATASET
    }
    changed |= {key for key, default in DEFAULT_CHOICES.items() if run.settings.get(key, default) != default}
    if own.get("features.name", "auto") != "auto":
        changed = changed - {"features.name"} | {"features"}
    return changed


def _is_from_first_release(results: Mapping[str, Any]) -> bool:
    """Its configs do not tell, since a later release can run them."""
    return "validation" not in results and "criterion" not in results["config"].get("tune", {})


def _settings(results: dict[str, Any]) -> dict[str, Any]:
    labels = results["run"]
    settings = {key: labels[key] for key in LABELS if labels.get(key) is not None}
    if labels.get("split") is None:  # Splits may differ in their counts, as SUN's do.
        settings |= {key: labels[key] for key in ("seen_classes", "unseen_classes")}
    config = _config_settings(results["config"])
    if "tune.scheme" in config:
        config.setdefault("tune.criterion", "accuracy" if _is_from_first_release(results) else "likelihood")
    return settings | {key: value for key, value in config.items() if key not in settings}


def _config_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that a run with `config` uses, flat, by the keys that users type."""
    flat = BEFORE_THE_KEY | with_current_targets(dict(_flat(config)))
    settings: dict[str, Any] = {}
    if (split := flat.get("dataset.split")) is not None:
        # A published split is not one more draw among the rotating ones.
        settings["dataset.splits"] = split if isinstance(split, str) else "rotating"
    for key, value in flat.items():
        is_copy = key.startswith(("loss.", "phantom.")) or key in (*SHARED.values(), "method.loss.lam")
        if not is_copy and not IGNORED.fullmatch(key):
            settings.setdefault(SHARED.get(key, re.sub(r"^method\.(?=(loss|phantom)\.)", "", key)), value)
    return settings


def _scope(key: str) -> list[str]:
    """The settings within which `key` must vary to get a column: features may differ between data sets."""
    if key.startswith("features."):
        return ["dataset", "features"]
    return ["dataset"] if key == "features" or key.startswith("dataset.") else []


def _varies(key: str, runs: Sequence[Run], within: Sequence[str]) -> bool:
    return len(_partition(runs, [*within, key])) > len(_partition(runs, within))


def _partition(runs: Sequence[Run], keys: Sequence[str]) -> list[list[Run]]:
    parts = defaultdict(list)
    for run in runs:
        parts[tuple(repr(run.settings[key]) if key in run.settings else None for key in keys)].append(run)
    return list(parts.values())


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key with its value; 1.0 becomes 1, being the same setting."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, int(value) if isinstance(value, float) and value.is_integer() else value


def _natural_order(path: Path) -> list[str]:
    """A sweep's job 2 comes before its job 10."""
    return [part.zfill(12) if part.isdigit() else part for part in path.parts]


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
