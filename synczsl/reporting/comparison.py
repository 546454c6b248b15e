"""Finding runs, and grouping those that differ in nothing but their split and seed."""

import json
import logging
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from synczsl.compat.moved_modules import with_current_targets
from synczsl.compat.old_files import earlier_defaults
from synczsl.errors import InputError
from synczsl.reporting.results import metrics, ranking_metrics, read_results
from synczsl.runtime.configs import flattened
from synczsl.runtime.files import RESULTS, UNFINISHED

log = logging.getLogger(__name__)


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

    def times(self, factor: float) -> "Estimate":
        return Estimate(factor * self.mean, None if self.deviation is None else factor * self.deviation)

    def __str__(self) -> str:
        return f"{self.mean:.1f}" + ("" if self.deviation is None else f" ± {self.deviation:.1f}")


@dataclass(frozen=True)
class Group:
    """Runs that differ only in split or seed: a row of a report's tables."""

    dataset: str
    # Those that a run changed, or that tell groups apart. One that does not apply is absent.
    settings: dict[str, Any]
    results: list[dict[str, Any]]
    defaults: dict[str, Any]

    @cached_property
    def scores(self) -> dict[str, Estimate]:
        """The headline percentages, by the names of `metrics`."""
        return estimates(map(metrics, self.results))

    @cached_property
    def rankings(self) -> dict[tuple[str, str], dict[str, Estimate]]:
        """Hit@K and precision@K, by the keys of `ranking_metrics`."""
        runs = [ranking_metrics(results) for results in self.results]
        return {part: estimates(run[part] for run in runs if part in run) for part in all_keys(runs)}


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
    """Every run under `folders`, once each. Of repeats with the same split and seed, the newest stays.

    Parameters
    ----------
    folders : sequence of Path
        Runs, sweeps, folders above them, or results.json files.
    default_config : callable
        From a run's results to the config that its choices give with no other override. That takes Hydra,
        so the command supplies it.
    """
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
        labels, defaults = results["run"], default_config(results)
        run = Run(path, results, _settings(results, defaults), _config_settings(defaults))
        draw = [labels.get("split"), labels.get("seed"), _flat(results["config"]).get("dataset.seed")]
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
    columns, groups = shown[1:], []  # A group holds its data set apart from the other settings.
    for same in _partition(runs, shown):
        first = same[0]
        settings = {key: first.settings[key] for key in columns if key in first.settings}
        results = [run.results for run in same]
        groups.append(Group(first.settings["dataset"], settings, results, first.defaults))
    return columns, groups


def changed_keys(run: Run) -> set[str]:
    """The settings that differ from the defaults of the release that made the run."""
    defaults = run.defaults | earlier_defaults(run.results)
    used = _config_settings(run.results["config"])
    changed = {
        SHOWN_BY_LABEL.get(key, key)
        for key, value in used.items()
        if defaults.get(key) not in (value, REQUIRED) and key not in NAMING_THE_DATASET
    }
    changed |= {key for key, default in DEFAULT_CHOICES.items() if run.settings.get(key, default) != default}
    if used.get("features.name", "auto") != "auto":
        changed = changed - {"features.name"} | {"features"}
    return changed


def setting_text(value: Any) -> str:
    """A value as it is typed on the command line, except that null reads "auto"."""
    if value is None:
        return "auto"
    return value if isinstance(value, str) else json.dumps(value)


def all_keys(mappings: Sequence[Mapping[Any, Any]]) -> list[Any]:
    """The keys of all `mappings`, the fullest one's first, so that the runs' order does not matter."""
    return list(dict.fromkeys(key for mapping in sorted(mappings, key=len, reverse=True) for key in mapping))


def _settings(results: dict[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    labels = results["run"]
    settings = {key: labels[key] for key in LABELS if labels.get(key) is not None}
    if labels.get("split") is None:  # Splits may differ in their counts, as SUN's do.
        settings |= {key: labels[key] for key in ("seen_classes", "unseen_classes")}
    unsaid = _config_settings(_completed(results["config"], defaults)) | earlier_defaults(results)
    config = unsaid | _config_settings(results["config"])
    return settings | {key: value for key, value in config.items() if key not in settings}


def _completed(config: Any, defaults: Any) -> Any:
    """`config`, with the default of each key that it lacks, as it does those that came after its release."""
    are_groups = isinstance(config, dict) and isinstance(defaults, dict)
    if not are_groups or defaults.get("_target_") == REQUIRED:  # A user's own class has keys of its own.
        return config
    return defaults | {key: _completed(value, defaults.get(key)) for key, value in config.items()}


def _config_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that a run with `config` uses, flat, by the keys that users type."""
    flat = with_current_targets(_flat(config))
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


def _flat(config: Mapping[str, Any]) -> dict[str, Any]:
    """Each dotted key with its value; 1.0 becomes 1, being the same setting."""
    return {key: int(x) if isinstance(x, float) and x.is_integer() else x for key, x in flattened(config)}


def _natural_order(path: Path) -> list[str]:
    """A sweep's job 2 comes before its job 10."""
    return [part.zfill(12) if part.isdigit() else part for part in path.parts]
