"""The short table that ends a run."""

from typing import Any

from synczsl.reporting.results import ranking_metrics
from synczsl.reporting.tables import render


def summarize(results: dict[str, Any]) -> str:
    run, accuracy, score = results["run"], results["accuracy"], results["cross_validation"]
    among = ", among the seen classes" if run["tune"] == "samplewise" else ""
    rows = [
        [
            "accuracy",
            "not measured: no unseen class has images"
            if accuracy is None
            else f"{accuracy:.2f} %, per class, among {run['unseen_classes']} unseen classes",
        ],
        ["cross-validation", "skipped" if score is None else f"{score:.2f} %{among}"],
    ]
    if generalized := results.get("generalized"):
        for name in ("calibrated", "uncalibrated"):
            rows.append([name, _listed(generalized[name], "{:.2f} %").replace("_", " ")])
        rows.append(["seen-unseen area", f"{generalized['area']:.2f} %"])
    if results["hyperparameters"]:
        rows.append(["hyper-parameters", _listed(results["hyperparameters"], "{:.4g}")])
    if results.get("objective") is not None:
        gap = "" if results.get("gap") is None else f", duality gap {results['gap']:.1e}"
        rows.append(["objective", f"{results['objective']:.6g}{gap}"])
    rows.append(["seconds", _listed(results["seconds"], "{:.1f}")])
    variant = ", ".join(str(run[name]) for name in ("loss", "phantom") if run.get(name))
    method = f"{run['method']} ({variant})" if variant else run["method"]
    return render(["run", f"{method} on {run['dataset']}"], rows, "text") + _ranking_table(results)


def _listed(values: dict[str, float], pattern: str) -> str:
    return ", ".join(f"{name} {pattern.format(value)}" for name, value in values.items())


def _ranking_table(results: dict[str, Any]) -> str:
    parts = {name: values for (kind, name), values in ranking_metrics(results).items() if kind == "scenarios"}
    if not parts:
        return ""
    rows = [[name, *(f"{value:.1f}" for value in values.values())] for name, values in parts.items()]
    return "\n" + render(["scenario", *next(iter(parts.values()))], rows, "text")
