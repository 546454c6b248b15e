"""The training path: task → features → plan → tune, fit and calibrate → model; and what is measured after."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from synczsl.backbones.backbone import Backbone
from synczsl.data.dataset import Dataset, FeatureRows, Label, block_widths
from synczsl.data.digests import digests_of, spread, warn_of_copies
from synczsl.data.names import listed
from synczsl.data.task import Task, TextSource
from synczsl.errors import InputError
from synczsl.evaluation.evaluate import evaluate
from synczsl.features.text_encoder import TextEncoder
from synczsl.methods.clip_baselines import cosine_scorer
from synczsl.methods.fusion import Fusion
from synczsl.model.classifier import Model, unit_rows
from synczsl.model.text_classifier import TextClassifier
from synczsl.pipeline.loading import (
    Features,
    build_dataset,
    load_features,
    load_task,
    name_unused_descriptions,
)
from synczsl.pipeline.plan import Plan
from synczsl.pipeline.trainer import Stopwatch, Trained, Trainer
from synczsl.runtime.configs import Settings
from synczsl.runtime.devices import choose_device, choose_feature_device
from synczsl.runtime.progress import Progress, Report
from synczsl.semantics.kinds import SOURCE_NAMES
from synczsl.solvers.rows import Rows
from synczsl.training.method import Context
from synczsl.training.training_set import TrainingSet

log = logging.getLogger(__name__)


def load(
    settings: Settings, trainer: Trainer, report: Report, seconds: Stopwatch
) -> tuple[Dataset, Plan, Features]:
    """Read the data set that `settings` name, split it, and `prepare` its training."""
    device, feature_device = choose_device(settings["device"]), choose_feature_device(settings["device"])
    with seconds.stage("data"):
        dataset = build_dataset(settings)
        task = load_task(dataset, settings, device, report)
        name_unused_descriptions(dataset, task, settings)
    with seconds.stage("features"):
        features = partial(load_features, dataset, task, settings, feature_device, report)
        return dataset, *prepare(trainer, task, features, device)


def prepare(
    trainer: Trainer, task: Task, get_features: Callable[[], Features], device: torch.device
) -> tuple[Plan, Features]:
    """Plan a task's training, and get its features. An untrainable task is refused before any are extracted.

    With text vectors the plan must wait, since the method depends on whether they lie in the features' space.
    """
    if task.text is None:
        return Plan(trainer, task, device), get_features()
    features = get_features()
    text = _placed(task.text, task.descriptions["clip"].values.shape[1], features)
    return Plan(trainer, replace(task, text=text), device), features


def train(
    plan: Plan,
    features: Features,
    method: str,
    context: Context,
    seconds: Stopwatch,
    resume: Callable[[TrainingSet, Context], Context] | None = None,
) -> tuple[Model, Trained]:
    """Tune, fit and calibrate on the seen classes' training rows.

    Parameters
    ----------
    plan, features : Plan, Features
        As `prepare` gives them.
    method : str
        The method's name, for the model file.
    context : Context
        The seed, the solver's tolerance, and the progress callback.
    seconds : Stopwatch
        Gains the time of each stage.
    resume : callable, optional
        Gives `context` a checkpoint, which it may have to compare with the training set.

    Returns
    -------
    model : Model
        Ready to be saved, or to predict.
    trained : Trained
        The fit's figures and the search's trials.
    """
    with seconds.stage("features"):
        seen = plan.training_set(features.rows)
        warn_of_copies(plan.task, features.rows, features.images)
    if resume:
        context = resume(seen, context)
    trained = plan.trainer.train(seen, context, seconds)
    return _model(plan, trained, features, method), trained


def held_out_rows(dataset: Dataset, task: Task) -> np.ndarray:
    """The seen classes' test images, which training leaves out whether or not the task tests them."""
    rows = task.test_seen_rows
    if dataset.test_seen_rows is not None:
        rows = np.union1d(rows, dataset.test_seen_rows)
    is_seen = (task.labels[rows] >= 0) & (task.labels[rows] < task.seen_count)
    return np.setdiff1d(rows[is_seen], task.train_rows)


def refit(
    plan: Plan, trained: Trained, features: Features, method: str, held_out: np.ndarray, context: Context
) -> tuple[Model, Trained]:
    """Repeat the final fit on the plan's training images and `held_out`. Nothing is tuned again.

    `context.checkpoint` must be another place than that of the first fit.
    """

    def report(progress: Progress) -> None:
        """Under a name of its own, so that the curves of the measured fit stay as they are."""
        context.report(replace(progress, stage=f"refit {progress.stage}"))

    rows = np.union1d(plan.task.train_rows, held_out)
    task = replace(plan.task, train_rows=rows, test_seen_rows=rows[:0])
    plan = Plan(plan.trainer, task, plan.device)
    seen = plan.training_set(features.rows)
    refitted = plan.trainer.refit(trained, seen, replace(context, report=report, warm={}))
    return _model(plan, refitted, features, method), refitted


def fuse_with_support(model: Model, features: Tensor, labels: Sequence[Label]) -> Model:
    """Teach a plain text model: it becomes a fusion, whose seen classes are those of the support set.

    `features` (n, D) and `labels` (n,) are that set. Later sets are few-shot updates of the fusion.
    """
    place_of = {label: place for place, label in enumerate(model.classes)}
    if unknown := [label for label in dict.fromkeys(labels) if label not in place_of]:
        raise InputError(
            f"The model lacks the classes {listed(map(str, unknown))}. Describe them with --classes FILE."
        )
    places, numbers = np.unique([place_of[label] for label in labels], return_inverse=True)
    if len(places) < 2:
        raise InputError("A model of names alone is first taught with examples of two classes or more.")
    is_seen = torch.as_tensor(np.isin(range(len(model.classes)), places), device=features.device)
    embeddings = model.space.embed(model.descriptions)
    seen = TrainingSet(
        Rows(unit_rows(features, model.blocks), numbers),
        embeddings[is_seen],
        model.space.masks(features.device),
        blocks=model.blocks,
        unseen_embeddings=embeddings[~is_seen],
    )
    assert isinstance(model.scorer, TextClassifier)
    kinds = [source.kind for source in model.space.sources]
    fusion = Fusion(kinds=kinds, logit_scale=float(model.scorer.text_scale))
    trained = Trainer(fusion, generalized=True).train(seen, Context(), Stopwatch())
    fields = trained.model_fields()
    return replace(model, method="fusion", seen=is_seen, seen_order=places.tolist(), updates=None, **fields)


def expected_results(plan: Plan, features: Features, trained: Trained) -> dict[str, Any]:
    """A fusion's estimates of its accuracy, by the names of its classes and backbones; else empty."""
    expected = trained.selection.expected
    if not expected:
        return {}
    seen = [plan.task.classes[place] for place in plan.order]
    by_class = {seen[int(place)]: accuracy for place, accuracy in expected["by_seen_class"].items()}
    files = [f"feature file {number + 1}" for number in range(len(block_widths(features.rows)))]
    blocks = [backbone.label for backbone in features.backbones] + files[len(features.backbones) :]
    names = {str(number): name for number, name in enumerate(blocks, 1)} | SOURCE_NAMES
    added = {names.get(source, source): points for source, points in expected["added"].items()}
    return expected | {"by_seen_class": by_class, "added": added}


def cosine_results(model: Model, task: Task, features: FeatureRows) -> dict[str, float | None]:
    """The text classifier's `accuracy`; in the generalized setting, `base_accuracy` and `harmonic_mean`."""
    assert task.text is not None
    scorer = cosine_scorer(task.text.logit_scale, model.feature_width, model.seen.device)
    results = evaluate(replace(model, scorer=scorer, seen_offset=0.0), task, features).results
    return {name: results[name] for name in ("accuracy", "base_accuracy", "harmonic_mean") if name in results}


def _model(plan: Plan, trained: Trained, features: Features, method: str) -> Model:
    stored = [backbone.to_dict() for backbone in features.backbones]
    model = plan.model(trained, features.rows, method)
    if plan.trainer.method.is_trained:
        model = model.knowing(digests_of(features.rows, features.images, spread(plan.task.train_rows)))
    return replace(model, backbone=stored[0] if len(stored) == 1 else stored or None)


def _placed(text: TextSource, text_width: int, features: Features) -> TextSource:
    """`text`, knowing whether its vectors lie in the space of a block of the features, and where that is."""
    widths = block_widths(features.rows)
    backbones: Sequence[Backbone | None] = features.backbones or [None]  # Stored vectors go with the first.
    reasons = [_why_apart(text, text_width, *block) for block in zip(backbones, widths, strict=False)]
    if all(reasons):
        log.warning("The text vectors are plain descriptions, and no classifiers: %s", reasons[0])
        return replace(text, same_space=False)
    if len(widths) == 1:
        return replace(text, same_space=True)
    block = reasons.index("")
    padding = [sum(widths[:block]), sum(widths[block + 1 :])]
    logit_scale = text.logit_scale * len(widths) ** 0.5  # Each of B blocks has length 1 / √B.
    return replace(text, same_space=True, padding=padding, logit_scale=logit_scale)


def _why_apart(text: TextSource, text_width: int, backbone: Backbone | None, width: int) -> str:
    """Empty if the vectors lie in the features' space. Equal widths prove nothing."""
    if text_width != width:
        return f"they have {text_width:,} dimensions, and the features {width:,}."
    if text.same_space is not None:
        return "" if text.same_space else "semantic.same_space=false says so."
    way_out = "If one model made both, add semantic.same_space=true."
    if backbone is None:
        return "" if text.is_stored else f"nothing says which model made the stored features. {way_out}"
    if text.encoder and TextEncoder.from_dict(text.encoder).backbone.is_same_network(backbone):
        return ""
    return f"the backbone {backbone.label} is not their image-text model. {way_out}"
