"""Measure a finished run's probabilities, teaching and adapting, on its own unseen classes.

python scripts/updates.py RUN...
"""

import argparse
import json
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import recall_score

from synczsl import ZeroShotClassifier
from synczsl.evaluation.evaluate import UpdateEvaluation
from synczsl.model.file import load_model
from synczsl.pipeline.loading import build_dataset, load_features
from synczsl.pipeline.make_task import make_task
from synczsl.reporting.tables import Cell, render
from synczsl.runtime.progress import silent
from synczsl.semantics.kinds import describe

CPU = torch.device("cpu")
DRAWS = 20


def uneven_batches(labels: np.ndarray, random: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    classes = [random.permutation(np.flatnonzero(labels == c)) for c in random.permutation(np.unique(labels))]
    by_rank = (own[: max(1, len(own) // rank)] for rank, own in enumerate(classes, 1))
    yield "long-tailed", np.concatenate(list(by_rank))
    yield "a fifth", np.concatenate(classes[::5])
    yield "five rows", np.concatenate([own[:5] for own in classes])


def gain_of_adapting(model: ZeroShotClassifier, rows: np.ndarray, truth: np.ndarray) -> float:
    present = np.unique(truth)
    before, after = (each.predict(rows) for each in (model, model.adapt(rows)))
    accuracies = [recall_score(truth, found, labels=present, average="macro") for found in (before, after)]
    return 100 * (accuracies[1] - accuracies[0])


def measure(run: Path) -> dict[str, Cell]:
    results = json.loads((run / "results.json").read_text(encoding="utf-8"))
    settings, model, estimator = results["config"], load_model(run, CPU), ZeroShotClassifier.load(run, "cpu")
    dataset, semantic = build_dataset(settings), settings["semantic"]
    task = make_task(dataset, describe(dataset, semantic["sources"], semantic["path"]))
    features = load_features(dataset, task, settings, CPU, silent).rows
    rows, truth = features[task.test_rows], np.array(task.classes)[task.labels[task.test_rows]]

    row: dict[str, Cell] = {"run": f"{results['run']['method']} on {dataset.name}"}
    row |= {"accuracy": results["accuracy"], "calibration error": results["calibration_error"]}
    row["unfamiliar"] = 100 * float(estimator.is_unfamiliar(rows).mean())
    for shots in (1, 5):
        taught = UpdateEvaluation(shots).measure(model, task, features, seed=0)
        row[f"teach {shots}"] = taught["few_shot_accuracy"] - taught["few_shot"]["untaught_accuracy"]
    for name, how in (("adapt", True), ("told even", "even")):
        adapted = UpdateEvaluation(transductive=how).measure(model, task, features, seed=0)
        row[name] = adapted["transductive_accuracy"] - results["accuracy"]
    gains: dict[str, list[float]] = {}
    for draw in range(DRAWS):
        for kind, batch in uneven_batches(truth, np.random.default_rng(draw)):
            gains.setdefault(kind, []).append(gain_of_adapting(estimator, rows[batch], truth[batch]))
    return row | {kind: float(np.mean(own)) for kind, own in gains.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN")
    logging.disable(logging.WARNING)
    table = [measure(run) for run in parser.parse_args().runs]
    print(render(list(table[0]), [list(row.values()) for row in table], "text"))
