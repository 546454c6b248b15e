"""One run: dataset → features → task → tune → train → model → evaluate → report."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from synczsl.cli import settings as configured
from synczsl.cli.resuming import (
    RunCheckpoint,
    features_as_begun,
    finished_results,
    refit_digest,
    run_digest,
    training_digest,
)
from synczsl.cli.settings import Settings
from synczsl.data.findings import each_once
from synczsl.data.task import Task
from synczsl.evaluation.evaluate import evaluate
from synczsl.evaluation.metrics import components_for
from synczsl.model.classifier import Model
from synczsl.pipeline.loading import Features
from synczsl.pipeline.steps import cosine_results, expected_results, held_out_rows, load, refit, train
from synczsl.pipeline.trainer import Stopwatch, Trained
from synczsl.reporting.results import Outcome
from synczsl.reporting.run_folder import RunFolder
from synczsl.runtime import ranks
from synczsl.runtime.devices import choose_device

log = logging.getLogger(__name__)


def run(
    config: DictConfig, folder: Path, choices: Mapping[str, str], name: str | None = None
) -> dict[str, Any]:
    """Write the run's files in `folder`, and return its results. `name` is given only in a sweep."""
    with RunFolder(ranks.agreed(folder), name or "") as output, each_once():
        return _run(configured.plain_settings(config), output, choices, in_sweep=name is not None)


def _run(settings: Settings, output: RunFolder, choices: Mapping[str, str], in_sweep: bool) -> dict[str, Any]:
    device, seconds = choose_device(settings["device"]), Stopwatch()
    if device.type == "cuda":
        torch.cuda.set_device(device)
    trainer, context = configured.build_trainer(settings), configured.build_context(settings)
    context = replace(context, report=output.report)
    trainer.method.stages(2, len(settings["semantic"]["sources"]))  # A bad value fails before any download.
    after_training = configured.build_update_evaluation(settings, trainer)
    refits = configured.wants_refit(settings)
    configured.warn_of_unused(settings, choices)
    labels = configured.labels(settings, choices)
    torch.manual_seed(context.seed)

    as_begun = settings | {"features": ranks.agreed(features_as_begun(output.home, settings["features"]))}
    dataset, plan, features = load(as_begun, trainer, output.report, seconds)
    task, settings = plan.task, as_begun if features.backbones else settings
    held_out = held_out_rows(dataset, task)
    if refits and not len(held_out):
        log.warning("refit=true has no effect: no image of a seen class is held out of training.")
        refits = False
    with seconds.stage("features"):
        data = training_digest(plan, features.rows)
        added_data = refit_digest(task, features.rows, held_out) if refits else ""
        digest = run_digest(settings, dataset, task, features.rows, data + added_data)
    if in_sweep and (earlier := ranks.agreed(finished_results(output.home, settings, data, digest))):
        log.info("%s has finished, with the same settings and data, and is not run again.", output.home)
        output.withdraw()
        return earlier

    checkpoint = RunCheckpoint(output, settings, plan, data)
    model, trained = train(plan, features, labels["method"], context, seconds, checkpoint.resume)
    if not refits:
        output.save_model(model)

    with seconds.stage("evaluate"):
        evaluation = evaluate(model, task, features.rows, dataset.hierarchy, dataset.scenarios, output.report)
        if task.text and task.text.same_space:
            cosine = cosine_results(model, task, features.rows)
            evaluation.results["cosine"] = cosine | {"cross_validation": trained.cosine_score}
        evaluation.results |= after_training.measure(model, task, features.rows, context.seed)
    refit_results = None
    if refits:
        with seconds.stage("refit"):
            elsewhere = replace(context, checkpoint=checkpoint.store.root).at(f"refit {added_data}")
            final_model, refitted = refit(plan, trained, features, labels["method"], held_out, elsewhere)
        output.save_model(final_model)
        refit_results = refitted.fit.metrics

    labels = {"dataset": dataset.name, **_task_labels(task, features), **labels, "method": model.method}
    if not plan.trainer.method.is_trained:  # Plain CLIP may have taken the place of SynC.
        labels |= dict.fromkeys(("loss", "phantom", "ratio", "bilevel"))
    results = evaluation.results | _training_results(trained, model, task)
    results |= {
        "seen_images": {"training": len(task.train_rows), "held_out": len(held_out)},
        "refit": refit_results,
        "seconds": dict(seconds),
        "device": str(device),
        "digest": digest,
        "name": output.name or None,
        "run": labels,
        "config": settings,
    }
    if model.scorer.is_fusion:
        results["expected"] = expected_results(plan, features, trained)
    trials, criterion = trained.selection.trials, trainer.tuner.criterion
    output.finish(Outcome(results, task, model, trials, evaluation, features.images, criterion))
    ranks.wait()
    checkpoint.store.remove()
    return results


def _task_labels(task: Task, features: Features) -> dict[str, Any]:
    (semantic, *second) = task.descriptions
    if second:
        semantic = "combined_clip" if task.text else "combined"
    return {
        "features": features.name,
        "semantic": semantic,
        "seen_classes": task.seen_count,
        "unseen_classes": len(task.classes) - task.seen_count,
    }


def _training_results(trained: Trained, model: Model, task: Task) -> dict[str, Any]:
    terms = dict(trained.fit.metrics)
    certificate: dict[str, Any] = {name: terms.pop(name) for name in ("objective", "gap") if name in terms}
    if trained.fit.gap_covers:
        certificate["gap_covers"] = trained.fit.gap_covers
    validation = None
    if trained.selection.validation:
        validation = trained.selection.validation._asdict() | {"among_seen": trained.selection.among_seen}
    seen_weights = model.classifier(model.descriptions[: max(task.seen_count, 1)]).weight
    return {
        "cross_validation": trained.selection.score,
        "validation": validation,
        "hyperparameters": trained.selection.hyperparameters,
        **certificate,
        "training": terms,
        "components_95": components_for(seen_weights) if task.seen_count > 1 else None,
    }
