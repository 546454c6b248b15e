"""The short tables that commands print: of a finished run, of a saved model, and of its evaluation."""

from collections.abc import Collection
from typing import Any

from synczsl.compat.old_files import is_among_seen
from synczsl.data.names import listed
from synczsl.model.classifier import Model
from synczsl.reporting.results import ranking_metrics
from synczsl.reporting.tables import render, render_facts

LEARNED = ("sigma", "ridge", "beta_sparsity")
TIES_SHOWN = 5
FEW_CLASSES = 20
WEAKEST_SHOWN = 5


def summarize(results: dict[str, Any]) -> str:
    """The table that ends a run, from what its results.json holds."""
    run = results["run"]
    variant = ", ".join(str(run[name]) for name in ("loss", "phantom") if run.get(name))
    method = f"{run['method']} ({variant})" if variant else run["method"]
    name = f": {results['name']}" if results.get("name") else ""
    facts = {"run": f"{method} on {run['dataset']}{name}"}
    facts |= _scores(results) | _generalized(results) | _training(results) | _saved_model(results)
    facts["seconds"] = _named(results["seconds"], "{:.1f}")
    return render_facts(facts.items()) + _ranking_table(results)


def expectations(expected: dict[str, Any]) -> str:
    """What ends `synczsl fit`: the accuracy to expect, what each source added, and the weakest classes."""
    sides = {"seen": "classes with photos", "unseen": "classes without photos"}
    if all(expected.get(side) is None for side in sides):
        return "\nThere are too few labelled photos to estimate the accuracy.\n"
    models = {"this model": expected}
    if "plain" in expected:
        models["plain text model"] = expected["plain"]
    rows = [
        [name, *("too little data" if x[side] is None else f"{x[side]:.1f}" for x in models.values())]
        for side, name in sides.items()
    ]
    origin = "These come from held-out photos and classes, with all classes as candidates."
    caveat = " With so few classes they are rough." if len(expected["by_seen_class"]) < FEW_CLASSES else ""
    parts = [render(["accuracy to expect (%)", *models], rows, "text") + f"{origin}{caveat}\n"]
    if added := expected["added"]:
        rows = [[source, f"{points:+.1f}"] for source, points in added.items()]
        parts.append(render(["source", "points that it adds to the others"], rows, "text"))
    return "\n" + "\n".join([*parts, *_weakest(expected["by_seen_class"])])


def _weakest(by_class: dict[str, float]) -> list[str]:
    """A table of the classes with the lowest accuracy, unless all are perfect."""
    ranked = sorted(by_class.items(), key=lambda pair: pair[1])
    rows = [[name, f"{accuracy:.1f}"] for name, accuracy in ranked[:WEAKEST_SHOWN] if accuracy < 100]
    return [render(["weakest class", "accuracy (%)"], rows, "text")] if rows else []


def headline(results: dict[str, Any]) -> str:
    """The main result on one line."""
    line = f"accuracy {_accuracy(results)}"
    if generalized := results.get("generalized"):
        line += f"; generalized harmonic mean {generalized['calibrated']['harmonic_mean']:.2f} %"
    return line


def _scores(results: dict[str, Any]) -> dict[str, str]:
    facts = {"accuracy": _accuracy(results)}
    if cosine := {name: x for name, x in results.get("cosine", {}).items() if x is not None}:
        facts["plain text model"] = _named(cosine, "{:.2f} %").replace("cross_", "cross-").replace("_", " ")
    facts["cross-validation"] = _cross_validation(results)
    if (base := results.get("base_accuracy")) is not None:
        facts["base accuracy"] = f"{base:.2f} %, of the seen classes' test images among the seen classes"
    if ties := results.get("ties"):
        more = "; …" if len(ties) > TIES_SHOWN else ""
        facts["ties"] = f"{'; '.join(map(' = '.join, ties[:TIES_SHOWN]))}{more}: equal descriptions"
    if (error := results.get("calibration_error")) is not None:
        facts["calibration error"] = f"{error:.1f} points"
    if few := results.get("few_shot"):
        taught = f"{results['few_shot_accuracy']:.2f} % after {few['shots']} of each class were taught"
        facts["few-shot"] = f"{taught}; {few['untaught_accuracy']:.2f} % on the same images before"
    if (adapted := results.get("transductive_accuracy")) is not None:
        facts["transductive"] = f"{adapted:.2f} %, after adapting to the test images without their labels"
    return facts


def _generalized(results: dict[str, Any]) -> dict[str, str]:
    facts = {}
    if generalized := results.get("generalized"):
        facts["generalized"] = _named(generalized["calibrated"], "{:.2f} %").replace("_", " ")
        facts["without offset"] = _named(generalized["uncalibrated"], "{:.2f} %").replace("_", " ")
        if (offset := generalized.get("seen_offset")) is not None:
            facts["offset"] = f"{offset:.3g}, taken off the seen classes' scores (calibrated stacking)"
        facts["seen-unseen area"] = f"{generalized['area']:.2f} % (AUSUC)"
    elif results["run"].get("generalized"):
        facts["generalized"] = "the model chooses among all classes; measuring that needs unseen images"
    return facts


def _training(results: dict[str, Any]) -> dict[str, str]:
    facts = {}
    if results["hyperparameters"]:
        facts["hyper-parameters"] = _named(results["hyperparameters"], "{:.4g}")
    if learned := {name: x for name, x in results["training"].items() if name in LEARNED}:
        facts["learned"] = _named(learned, "{:.3g}").replace("_", " ")
    if results.get("objective") is not None:
        gap = "" if results.get("gap") is None else f", duality gap {results['gap']:.1e}"
        facts["objective"] = f"{results['objective']:.6g}{gap}"
    if results.get("gap_covers"):
        facts["the gap covers"] = results["gap_covers"]
    return facts


def _saved_model(results: dict[str, Any]) -> dict[str, str]:
    """What became of the seen classes' held-out images, if there are any."""
    images = results.get("seen_images")
    if not images or not images["held_out"] or results["run"]["method"] == "cosine":  # It learns nothing.
        return {}
    held_out, total = images["held_out"], images["held_out"] + images["training"]
    if results.get("refit") is None:
        fate = f"never saw {held_out:,} of the seen classes' {total:,} images, held out for testing"
        return {"saved model": fate, "": "add refit=true to train it on those too, after measuring"}
    fate = f"refitted on all {total:,} images of the seen classes, with the {held_out:,} held out"
    return {"saved model": fate, "": "the results above were measured before the refit"}


def _accuracy(results: dict[str, Any]) -> str:
    accuracy, classes = results["accuracy"], results["run"]["unseen_classes"]
    if accuracy is None:
        cause = "there is one unseen class" if classes == 1 else "no unseen class has images"
        return f"not measured: {cause}"
    return f"{accuracy:.2f} %, per class, among {classes} unseen classes; chance is {100 / classes:.3g} %"


def _cross_validation(results: dict[str, Any]) -> str:
    if not (validation := results.get("validation")):
        return "skipped"
    score = f"{validation['accuracy']:.2f} ± {validation['standard_error']:.2f} % (standard error)"
    among = ", among the seen classes" if is_among_seen(results) else ""
    return f"{score}{among}; chance is {validation['chance']:.3g} %"


def _named(values: dict[str, float], pattern: str) -> str:
    return ", ".join(f"{name} {pattern.format(value)}" for name, value in values.items())


def _ranking_table(results: dict[str, Any]) -> str:
    parts = {name: values for (kind, name), values in ranking_metrics(results).items() if kind == "scenarios"}
    if not parts:
        return ""
    rows = [[name, *(f"{value:.1f}" for value in values.values())] for name, values in parts.items()]
    return "\n" + render(["scenario", *next(iter(parts.values()))], rows, "text")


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
        "can_be_taught": model.prototype_space is not None or model.is_plain_text_model,
    }


def facts_table(facts: dict[str, Any]) -> str:
    """What `synczsl info` prints of `model_facts`."""
    rows = [("takes", _counted(facts["feature_width"], "features", facts["feature_names"]))]
    for backbone in [facts["backbone"]] if isinstance(facts["backbone"], dict) else facts["backbone"] or ():
        network = backbone["target"] or backbone["name"]
        sizes = " and ".join(map(str, backbone.get("sizes") or [backbone["crop"]]))
        power = f", to the power {backbone['power']}" if "power" in backbone else ""
        rows.append(("or photos", f"through {network}, at {sizes} pixels{power}"))
        if backbone["weights"]:
            rows.append(("weights", backbone["weights"]))
        if backbone["target"]:
            rows.append(("photos need", f"--backbone {backbone['target']}"))
    for source in facts["descriptions"]:
        columns = _counted(source["width"], "columns", source["columns"])
        rows.append(("described by", f"{source['kind']}, {columns}"))
    if encoder := facts["text_encoder"]:
        templates = listed(encoder["templates"], 2)
        rows.append(("or by name", f"through {encoder['backbone']['name']}, as {templates}"))
    lists = {"seen": "seen_classes", "unseen": "unseen_classes", "chooses among": "candidates"}
    for name, key in lists.items():
        rows.append((name, _counted(len(facts[key]), "classes", facts[key])))
    if facts["seen_offset"]:
        rows.append(("calibrated stacking", f"{facts['seen_offset']:.4g} off the seen classes' scores"))
    if taught := facts["taught"]:
        classes = _counted(len(taught), "classes", taught)
        rows.append(("taught", f"{sum(taught.values()):,} examples of {classes}"))
    if facts["adapted"]:
        rows.append(("adapted", "to a batch of unlabelled inputs (transductive)"))
    if facts["hyperparameters"]:
        rows.append(("hyper-parameters", _named(facts["hyperparameters"], "{:.4g}")))
    can = ["predict", "export"]
    if facts["has_probabilities"]:
        can.append("give probabilities")
        if len(facts["seen_classes"]) > 1:
            can.append("flag unfamiliar inputs")
    if facts["can_be_taught"]:
        can += ["be taught", "adapt"]
    rows += [("can", ", ".join(can)), ("format version", str(facts["format_version"]))]
    return render_facts([("method", facts["method"]), *rows])


def metrics_tables(metrics: dict[str, Any]) -> str:
    """What `synczsl evaluate` prints: the scores, the weakest classes, and the commonest confusions."""
    facts = {"examples": f"{metrics['examples']:,} of {metrics['classes']:,} classes"}
    among = f"among {metrics['candidates']:,} candidates; chance is {100 / metrics['candidates']:.3g} %"
    facts["accuracy"] = f"{metrics['accuracy']:.2f} %, per class, {among}"
    k, within = list(metrics["top_k_accuracy"].items())[-1]
    if 1 < int(k) < metrics["candidates"]:
        facts[f"top-{k} accuracy"] = f"{within:.2f} %"
    for key in ("seen", "unseen", "harmonic_mean"):
        if key in metrics:
            facts[key.replace("_", " ")] = f"{metrics[key]:.2f} %"
    if metrics["calibration_error"] is not None:
        facts["calibration error"] = f"{metrics['calibration_error']:.1f} points (ECE)"
        facts["unfamiliar"] = f"{metrics['unfamiliar']:.1f} % of the examples (OOD)"
    tables = [render_facts(facts.items()), *_weakest(metrics["per_class_accuracy"])]
    if confusions := metrics["confusions"]:
        rows = [[x["class"], x["predicted"], x["count"], f"{x['share']:.1f}"] for x in confusions]
        tables.append(render(["class", "mistaken for", "examples", "share (%)"], rows, "text"))
    return "\n".join(tables)


def _counted(count: int, noun: str, names: Collection[Any]) -> str:
    return f"{count:,} {noun}" + (f": {listed(names, 4)}" if names else "")
