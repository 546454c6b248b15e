"""Refitting: once a model has been measured, training it on the seen classes' test images too."""

from dataclasses import replace

import numpy as np

from synczsl.data.dataset import Dataset, FeatureRows
from synczsl.data.task import Task
from synczsl.pipeline.plan import Plan
from synczsl.pipeline.trainer import Trained
from synczsl.runtime.progress import Progress
from synczsl.training.method import Context


def held_out_rows(dataset: Dataset, task: Task) -> np.ndarray:
    """The seen classes' test images, which training leaves out whether or not the task tests them."""
    rows = task.test_seen_rows
    if dataset.test_seen_rows is not None:
        rows = np.union1d(rows, dataset.test_seen_rows)
    is_seen = (task.labels[rows] >= 0) & (task.labels[rows] < task.seen_count)
    return np.setdiff1d(rows[is_seen], task.train_rows)


def refit(
    plan: Plan, trained: Trained, features: FeatureRows, held_out: np.ndarray, context: Context
) -> Trained:
    """Repeat the final fit on the plan's training images and `held_out`. Nothing is tuned again.

    `context.checkpoint` must be another place than that of the first fit.
    """

    def report(progress: Progress) -> None:
        """Under a name of its own, so that the curves of the measured fit stay as they are."""
        context.report(replace(progress, stage=f"refit {progress.stage}"))

    rows = np.union1d(plan.task.train_rows, held_out)
    task = replace(plan.task, train_rows=rows, test_seen_rows=rows[:0])
    seen = Plan(plan.trainer, task, plan.device).training_set(features)
    return plan.trainer.refit(trained, seen, replace(context, report=report, warm={}))
