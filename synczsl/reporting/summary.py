"""The short table that ends a run."""

from typing import Any

from synczsl.reporting.results import is_among_seen, ranking_metrics
from synczsl.reporting.tables import render

LEARNED = ("sigma", "ridge", "beta_sparsity")


def summarize(results: dict[str, Any]) -> str:
    run = results["run"]
    rows = [["accuracy", _accuracy(results)], ["cross-validation", _cross_validation(results)]]
    if (base := results.get("base_accuracy")) is not None:
        rows.append(
            ["base accuracy", f"{base:.2f} %, of the seen classes' test images among the seen classes"]
        )
    if cosine := {name: x for name, x in results.get("cosine", {}).items() if x is not None}:
        scores = _listed(cosine, "{:.2f} %").replace("cross_", "cross-").replace("_", " ")
        rows.insert(1, ["plain CLIP", scores])
    if ties := results.get("ties"):
        groups = "; ".join(" = ".join(names) for names in ties[:5])
        rows.append(["ties", f"{groups}{'; …' * (len(ties) > 5)}: equal descriptions"])
    if (error := results.get("calibration_error")) is not None:
        rows.append(["calibration error", f"{error:.1f} points"])
    if few := results.get("few_shot"):
        taught = f"{results['few_shot_accuracy']:.2f} % after {few['shots']} of each class were taught"
        rows.append(["few-shot", f"{taught}; {few['untaught_accuracy']:.2f} % on the same images before"])
    if (adapted := results.get("transductive_accuracy")) is not None:
        rows.append(
            ["transductive", f"{adapted:.2f} %, after adapting to the test images without their labels"]
        )
    if generalized := results.get("generalized"):
        for name, title in (("calibrated", "generalized"), ("uncalibrated", "without offset")):
            rows.append([title, _listed(generalized[name], "{:.2f} %").replace("_", " ")])
        if (offset := generalized.get("seen_offset")) is not None:
            rows.append(["offset", f"{offset:.3g}, taken off the seen classes' scores (calibrated stacking)"])
        rows.append(["seen-unseen area", f"{generalized['area']:.2f} % (AUSUC)"])
    elif run.get("generalized"):
        rows.append(
            ["generalized", "the model chooses among all classes; measuring that needs unseen images"]
        )
    if results["hyperparameters"]:
        rows.append(["hyper-parameters", _listed(results["hyperparameters"], "{:.4g}")])
    if learned := {name: x for name, x in results["training"].items() if name in LEARNED}:
        rows.append(["learned", _listed(learned, "{:.3g}").replace("_", " ")])
    if results.get("objective") is not None:
        gap = "" if results.get("gap") is None else f", duality gap {results['gap']:.1e}"
        rows.append(["objective", f"{results['objective']:.6g}{gap}"])
    if results.get("gap_covers"):
        rows.append(["the gap covers", results["gap_covers"]])
    rows += _saved_model(results)
    rows.append(["seconds", _listed(results["seconds"], "{:.1f}")])
    variant = ", ".join(str(run[name]) for name in ("loss", "phantom") if run.get(name))
    method = f"{run['method']} ({variant})" if variant else run["method"]
    name = f": {results['name']}" if results.get("name") else ""
    return render(["run", f"{method} on {run['dataset']}{name}"], rows, "text") + _ranking_table(results)


def headline(results: dict[str, Any]) -> str:
    """The main result on one line."""
    line = f"accuracy {_accuracy(results)}"
    if generalized := results.get("generalized"):
        line += f"; generalized harmonic mean {generalized['calibrated']['harmonic_mean']:.2f} %"
    return line


def _saved_model(results: dict[str, Any]) -> list[list[str]]:
    """The table's lines that say what became of the seen classes' held-out images, if there are any."""
    images = results.get("seen_images")
    if not images or not images["held_out"] or results["run"]["method"] == "cosine":  # It learns nothing.
        return []
    held_out, total = images["held_out"], images["held_out"] + images["training"]
    if results.get("refit") is None:
        return [
            [
                "saved model",
                f"never saw {held_out:,} of the seen classes' {total:,} images, held out for testing",
            ],
            ["", "add refit=true to train it on those too, after measuring"],
        ]
    return [
        [
            "saved model",
            f"refitted on all {total:,} images of the seen classes, with the {held_out:,} held out",
        ],
        ["", "the results above were measured before the refit"],
    ]


def _accuracy(results: dict[str, Any]) -> str:
    accuracy, classes = results["accuracy"], results["run"]["unseen_classes"]
    if accuracy is None:
        return "not measured: " + (
            "there is one unseen class" if classes == 1 else "no unseen class has images"
        )
    return f"{accuracy:.2f} %, per class, among {classes} unseen classes; chance is {100 / classes:.3g} %"


def _cross_validation(results: dict[str, Any]) -> str:
    if not (validation := results.get("validation")):
        return "skipped"
    score = f"{validation['accuracy']:.2f} ± {validation['standard_error']:.2f} % (standard error)"
    among = ", among the seen classes" if is_among_seen(results) else ""
    return f"{score}{among}; chance is {validation['chance']:.3g} %"


def _listed(values: dict[str, float], pattern: str) -> str:
    return ", ".join(f"{name} {pattern.format(value)}" for name, value in values.items())


def _ranking_table(results: dict[str, Any]) -> str:
    parts = {name: values for (kind, name), values in ranking_metrics(results).items() if kind == "scenarios"}
    if not parts:
        return ""
    rows = [[name, *(f"{value:.1f}" for value in values.values())] for name, values in parts.items()]
    return "\n" + render(["scenario", *next(iter(parts.values()))], rows, "text")
