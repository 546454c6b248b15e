"""Everything that a finished run can show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from synczsl.data.dataset import Images
from synczsl.data.task import Task
from synczsl.evaluation.evaluate import Evaluation
from synczsl.model.classifier import Model
from synczsl.tuning.search import Trial


@dataclass(frozen=True)
class Outcome:
    results: dict[str, Any]  # what results.json holds
    task: Task
    model: Model
    trials: Sequence[Trial]
    evaluation: Evaluation
    images: Images | None  # only if the features were extracted from them
    criterion: str = "likelihood"  # what the trials' scores are
