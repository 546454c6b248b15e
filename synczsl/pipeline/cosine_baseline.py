"""Plain CLIP's test figures, to stand beside those of a run that has a text classifier."""

from dataclasses import replace

from synczsl.data.dataset import FeatureRows
from synczsl.data.task import Task
from synczsl.evaluation.evaluate import evaluate
from synczsl.methods.text.cosine import cosine_scorer
from synczsl.model.classifier import Model


def cosine_results(model: Model, task: Task, features: FeatureRows) -> dict[str, float | None]:
    """The text classifier's `accuracy`; in the generalized setting, `base_accuracy` and `harmonic_mean`."""
    assert task.text is not None
    scorer = cosine_scorer(task.text.logit_scale, model.feature_width, model.seen.device)
    results = evaluate(replace(model, scorer=scorer, seen_offset=0.0), task, features).results
    return {name: results[name] for name in ("accuracy", "base_accuracy", "harmonic_mean") if name in results}
