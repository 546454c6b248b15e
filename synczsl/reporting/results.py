"""What a run found: `Outcome` in memory, and results.json, with all that a report relies on checked."""

import json
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from synczsl.errors import InputError
from synczsl.runtime.files import RESULTS, write_text

if TYPE_CHECKING:  # A report reads results with no torch.
    from synczsl.data.dataset import Images
    from synczsl.data.task import Task
    from synczsl.evaluation.evaluate import Evaluation
    from synczsl.model.classifier import Model
    from synczsl.tuning.search import Trial

FORMAT_VERSION = 1

_LABEL_TYPES = {"dataset": str, "method": str, "seen_classes": int, "unseen_classes": int}


@dataclass(frozen=True)
class Outcome:
    """Everything that a finished run can show."""

    results: dict[str, Any]  # what results.json holds
    task: "Task"
    model: "Model"
    trials: Sequence["Trial"]
    evaluation: "Evaluation"
    images: "Images | None"  # only if the features were extracted from them
    criterion: str = "likelihood"  # what the trials' scores are


def write_results(results: dict[str, Any], folder: Path) -> None:
    """Write `results`, which is plain data, as `folder/results.json`."""
    text = json.dumps(_finite({"format_version": FORMAT_VERSION, **results}), indent=2, ensure_ascii=False)
    # A name from a file system may hold undecodable bytes; these escapes are also JSON's own.
    write_text(folder / RESULTS, text.encode(errors="backslashreplace").decode() + "\n")


def read_results(path: Path) -> dict[str, Any]:
    """The content of the results.json at `path`. A foreign, newer or damaged file raises InputError."""
    try:
        results = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(results, dict) or "format_version" not in results:
        raise InputError(
            f"{path} has no format_version, so synczsl did not write it. Name only runs' folders."
        )
    if (version := results["format_version"]) != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version!r}, not {FORMAT_VERSION}; upgrade synczsl.")
    try:
        for name, kind in _LABEL_TYPES.items():
            if not isinstance(results["run"][name], kind):
                raise ValueError(f"run.{name} is {results['run'][name]!r}")
        if not isinstance(results["config"], dict) or not isinstance(results["config"]["method"], dict):
            raise ValueError("config is not a run's settings")
        for group in ("dataset", "features", "tune"):
            if not isinstance(results["config"].get(group, {}), dict):
                raise ValueError(f"config.{group} is not a group of settings")
        # These refuse a score that is absent or no number.
        metrics(results)
        ranking_metrics(results)
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks the key {error}. Repeat the run.") from None
    except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{path} is damaged: {error}. Repeat the run.") from None
    return results


def metrics(results: dict[str, Any]) -> dict[str, float]:
    """The run's headline percentages, by the names that tables and TensorBoard give them."""
    found = {"accuracy": results["accuracy"], "cross_validation": results.get("cross_validation")}
    found |= {name: results.get(name) for name in ("few_shot_accuracy", "transductive_accuracy")}
    if generalized := results.get("generalized"):
        found |= {name: generalized["calibrated"][name] for name in ("unseen", "seen", "harmonic_mean")}
        found["uncalibrated_harmonic_mean"] = generalized["uncalibrated"]["harmonic_mean"]
        found["base_accuracy"] = base = results.get("base_accuracy")
        if base and results["accuracy"]:  # the H of the base-to-new protocol, where the two never compete
            found["base_new_mean"] = statistics.harmonic_mean([base, results["accuracy"]])
        found["area"] = generalized["area"]
    if (components := results.get("components_95")) is not None:
        found["components_percent"] = 100 * components / results["run"]["seen_classes"]
    return _numbers(found)


def ranking_metrics(results: dict[str, Any]) -> dict[tuple[str, str], dict[str, float]]:
    """Hit@K and precision@K for each ("scenarios" or "breakdown", name) that has test images."""
    return {
        (kind, name): _numbers(
            {f"hit@{int(k)}": value for k, value in part["flat_hit"].items()}
            | {f"precision@{int(k)}": value for k, value in part["hierarchical_precision"].items()}
        )
        for kind, parts in results.get("ranking", {}).items()
        for name, part in parts.items()
        if part["rows"]
    }


def _numbers(values: dict[str, Any]) -> dict[str, float]:
    for name, value in values.items():
        is_number = type(value) is not bool and isinstance(value, int | float) and math.isfinite(value)
        if value is not None and not is_number:
            raise ValueError(f"{name} is {value!r}, not a number")
    return {name: float(value) for name, value in values.items() if value is not None}


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
