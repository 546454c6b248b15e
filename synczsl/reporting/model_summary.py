"""What `synczsl info` and `synczsl evaluate` say of a saved model."""

from typing import Any

from synczsl.data.names import listed
from synczsl.model.classifier import Model
from synczsl.reporting.tables import Cell, render

WEAKEST_SHOWN = 5


def model_facts(model: Model, format_version: int) -> dict[str, Any]:
    """What the model is, takes and knows, as plain data."""
    is_seen = model.seen.tolist()
    counts = model.updates.counts.tolist() if model.updates else [0] * len(is_seen)
    return {
        "format_version": format_version,
        "method": model.method,
        "hyperparameters": model.hyperparameters,
        "feature_width": model.feature_width,
        "feature_names": list(model.feature_names),
        "backbone": model.backbone,
        "descriptions": [
            {"kind": source.kind, "width": source.width, "columns": list(source.columns)}
            for source in model.space.sources
        ],
        "text_encoder": model.space.sources[-1].encoder,
        "seen_classes": [label for label, seen in zip(model.classes, is_seen, strict=True) if seen],
        "unseen_classes": [label for label, seen in zip(model.classes, is_seen, strict=True) if not seen],
        "candidates": [model.classes[place] for place in model.candidates()],
        "seen_offset": model.seen_offset,
        "taught": {str(label): round(n) for label, n in zip(model.classes, counts, strict=True) if n},
        "adapted": bool(model.updates and model.updates.shifts.any()),
        "has_probabilities": model.inverse_temperature is not None,
        "can_be_taught": model.prototype_space is not None,
    }


def facts_table(facts: dict[str, Any]) -> str:
    rows = [["takes", _counted(facts["feature_width"], "features", facts["feature_names"])]]
    if backbone := facts["backbone"]:
        sizes = " and ".join(map(str, backbone.get("sizes") or [backbone["crop"]]))
        power = f", to the power {backbone['power']}" if "power" in backbone else ""
        rows.append(
            ["or photos", f"through {backbone['target'] or backbone['name']}, at {sizes} pixels{power}"]
        )
        rows += [["weights", backbone["weights"]]] if backbone["weights"] else []
        rows += [["photos need", f"--backbone {backbone['target']}"]] if backbone["target"] else []
    for source in facts["descriptions"]:
        rows.append(
            ["described by", f"{source['kind']}, {_counted(source['width'], 'columns', source['columns'])}"]
        )
    if encoder := facts["text_encoder"]:
        rows.append(
            ["or by name", f"through {encoder['backbone']['name']}, as {listed(encoder['templates'], 2)}"]
        )
    for name, key in (
        ("seen", "seen_classes"),
        ("unseen", "unseen_classes"),
        ("chooses among", "candidates"),
    ):
        rows.append([name, _counted(len(facts[key]), "classes", facts[key])])
    if facts["seen_offset"]:
        rows.append(["calibrated stacking", f"{facts['seen_offset']:.4g} off the seen classes' scores"])
    if taught := facts["taught"]:
        rows.append(
            ["taught", f"{sum(taught.values()):,} examples of {_counted(len(taught), 'classes', taught)}"]
        )
    if facts["adapted"]:
        rows.append(["adapted", "to a batch of unlabelled inputs (transductive)"])
    if facts["hyperparameters"]:
        values = ", ".join(f"{name} {value:.4g}" for name, value in facts["hyperparameters"].items())
        rows.append(["hyper-parameters", values])
    can = ["predict", "export"]
    can += ["give probabilities"] if facts["has_probabilities"] else []
    can += ["flag unfamiliar inputs"] if facts["has_probabilities"] and len(facts["seen_classes"]) > 1 else []
    can += ["be taught", "adapt"] if facts["can_be_taught"] else []
    rows += [["can", ", ".join(can)], ["format version", str(facts["format_version"])]]
    return render(["method", facts["method"]], rows, "text")


def metrics_tables(metrics: dict[str, Any]) -> str:
    among = f"among {metrics['candidates']:,} candidates; chance is {100 / metrics['candidates']:.3g} %"
    rows = [["accuracy", f"{metrics['accuracy']:.2f} %, per class, {among}"]]
    *_, (k, within) = metrics["top_k_accuracy"].items()
    rows += [[f"top-{k} accuracy", f"{within:.2f} %"]] if 1 < int(k) < metrics["candidates"] else []
    for key in ("seen", "unseen", "harmonic_mean"):
        rows += [[key.replace("_", " "), f"{metrics[key]:.2f} %"]] if key in metrics else []
    if metrics["calibration_error"] is not None:
        rows.append(["calibration error", f"{metrics['calibration_error']:.1f} points (ECE)"])
        rows.append(["unfamiliar", f"{metrics['unfamiliar']:.1f} % of the examples (OOD)"])
    tables = [
        render(["examples", f"{metrics['examples']:,} of {metrics['classes']:,} classes"], rows, "text")
    ]

    ranked = sorted(metrics["per_class_accuracy"].items(), key=lambda pair: pair[1])
    if weakest := [[name, f"{accuracy:.1f}"] for name, accuracy in ranked[:WEAKEST_SHOWN] if accuracy < 100]:
        tables.append(render(["weakest class", "accuracy (%)"], weakest, "text"))
    if confusions := metrics["confusions"]:
        cells: list[list[Cell]] = [
            [x["class"], x["predicted"], x["count"], f"{x['share']:.1f}"] for x in confusions
        ]
        tables.append(render(["class", "mistaken for", "examples", "share (%)"], cells, "text"))
    return "\n".join(tables)


def _counted(count: int, noun: str, names: Any) -> str:
    return f"{count:,} {noun}" + (f": {listed(names, 4)}" if names else "")
