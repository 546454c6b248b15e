"""One run: dataset → features → task → tune → train → model → evaluate → report."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from synczsl.cli import settings as configured
from synczsl.cli.inputs import Features, load_dataset, load_features
from synczsl.data.task import Task, describe, make_task
from synczsl.evaluation.components import components_for
from synczsl.evaluation.evaluate import evaluate
from synczsl.model.classifier import Model
from synczsl.pipeline.plan import Plan
from synczsl.pipeline.trainer import Stopwatch, Trained
from synczsl.reporting.outcome import Outcome
from synczsl.reporting.run_folder import RunFolder
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import Checkpoint
from synczsl.runtime.checkpoint_folder import CheckpointFolder
from synczsl.runtime.devices import choose_device
from synczsl.training.training_set import TrainingSet


def run(config: DictConfig, folder: Path, choices: Mapping[str, str]) -> dict[str, Any]:
    """Write the run's files in `folder`, and return what its results.json holds."""
    settings, folder, seconds = configured.plain_settings(config), ranks.agreed(folder), Stopwatch()
    device = choose_device(settings["device"])
    if device.type == "cuda":
        torch.cuda.set_device(device)
    trainer, context = configured.build_trainer(settings), configured.build_context(settings)
    trainer.method.stages(2, len(settings["semantic"]["sources"]))  # A bad value fails before any download.
    configured.warn_of_unused(settings, choices)
    labels = configured.labels(settings, choices)
    torch.manual_seed(context.seed)

    with RunFolder(folder) as output:
        with seconds.stage("data"):
            dataset = load_dataset(settings)
            task = make_task(
                dataset,
                describe(dataset, settings["semantic"]["sources"], settings["semantic"]["path"]),
                generalized=trainer.generalized,
                seed=context.seed,
                seen_count=settings["classes"]["seen"],
                unseen_count=settings["classes"]["unseen"],
            )
            plan = Plan(trainer, task, device)
        with seconds.stage("features"):
            features = load_features(dataset, settings, device, output.report)
            seen = plan.training_set(features.rows)

        identity = configured.identity(settings) | {"data": _digest(seen)}
        store = CheckpointFolder(folder / "checkpoint", identity, device)
        context = replace(context, report=output.report, checkpoint=Checkpoint(store))
        trained = trainer.train(seen, context, seconds)
        del seen
        model = plan.model(trained, features.rows.shape[1], labels["method"])
        model.backbone = features.backbone.to_dict() if features.backbone else None
        output.save_model(model)

        with seconds.stage("evaluate"):
            evaluation = evaluate(
                model, task, features.rows, dataset.hierarchy, dataset.scenarios, output.report
            )
        labels = {"dataset": dataset.name, **_task_labels(task, features), **labels}
        results = evaluation.results | _training_results(trained, model, task)
        results |= {"seconds": dict(seconds), "device": str(device), "run": labels, "config": settings}
        output.finish(Outcome(results, task, model, trained.selection.trials, evaluation, features.images))
    ranks.wait()
    store.remove()
    return results


def _digest(seen: TrainingSet) -> str:
    digest = hashlib.sha256(seen.rows.labels.tobytes())
    # In float32, so that another machine's rounding of the embeddings does not count as other data.
    digest.update(seen.embeddings.float().cpu().numpy().tobytes())
    for block in seen.rows.slices(seen.rows.width):
        digest.update(seen.rows.take(block)[0].cpu().numpy().data)
    return hashlib.sha256(b"".join(ranks.gather(digest.digest()))).hexdigest()


def _task_labels(task: Task, features: Features) -> dict[str, Any]:
    kinds = list(task.descriptions)
    return {
        "features": features.name,
        "semantic": "combined" if len(kinds) > 1 else kinds[0],
        "seen_classes": task.seen_count,
        "unseen_classes": len(task.classes) - task.seen_count,
    }


def _training_results(trained: Trained, model: Model, task: Task) -> dict[str, Any]:
    terms = dict(trained.fit.figures)
    certificate: dict[str, float] = {name: terms.pop(name) for name in ("objective", "gap") if name in terms}
    return {
        "cross_validation": trained.selection.score,
        "hyperparameters": trained.selection.hyperparameters,
        **certificate,
        "training": terms,
        "components_95": components_for(model.classifier(model.descriptions[: task.seen_count]).weight),
    }
