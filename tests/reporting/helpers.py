"""Small made-up runs, and TensorBoard's own reader."""

import numpy as np
import torch
from hydra import compose, initialize_config_dir
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from synczsl.cli import settings as configured
from synczsl.data.task import Task
from synczsl.evaluation.evaluate import evaluate
from synczsl.model.classifier import Model
from synczsl.model.graph import GraphScorer
from synczsl.reporting.results import Outcome, write_results
from synczsl.runtime.configs import CONFIGS
from synczsl.semantics.source import Source
from synczsl.semantics.space import SemanticSpace
from synczsl.tuning.search import Trial

CLASSES = ["ant", "bee", "cat", "dog\tfox", "$\\frac{$", "熊猫", "x" * 200]
SEEN = 4


def results_of(*overrides, accuracy=50.0, seen_classes=150, **extra):
    """What a run with these overrides would store, with the real configs and made-up scores."""
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        choices = compose("train", list(overrides), return_hydra_config=True).hydra.runtime.choices
        settings = configured.plain_settings(compose("train", list(overrides)))
    labels = {"dataset": choices["dataset"], "features": "stored", "semantic": choices["semantic"]}
    labels |= {"seen_classes": seen_classes, "unseen_classes": 200 - seen_classes}
    return {
        "accuracy": accuracy,
        "cross_validation": 40.0,
        "hyperparameters": {"lam": 0.001},
        "validation": {"likelihood": 20.0, "accuracy": 40.0, "standard_error": 1.5, "chance": 10.0},
        "training": {},
        "components_95": 30,
        "seconds": {"tune": 2.0, "train": 1.0},
        "run": labels | configured.labels(settings, choices),
        "config": settings,
    } | extra


def save_runs(folder, *runs):
    for number, results in enumerate(runs):
        write_results(results, folder / str(number))
    return folder


def ranking(hit):
    part = {"classes": 9, "rows": 9, "flat_hit": {"1": hit, "5": 2 * hit}, "hierarchical_precision": {"2": 7}}
    empty = {"classes": 9, "rows": 0, "flat_hit": {}, "hierarchical_precision": {}}
    return {
        "scenarios": {"2-hop": part, "all": part},
        "breakdown": {"2-hop": part, "pure 3-hop": part, "others": empty},
    }


class Swatches:
    def open(self, row):
        return Image.new("RGB", (300, 1 + 10 * row), (0, 0, 255))


def outcome_of(*overrides, generalized=False, images=None, tested=True):
    """Four seen and three unseen classes with awkward names, four noisy rows each."""
    random = torch.Generator().manual_seed(0)
    descriptions = torch.rand(len(CLASSES), 5, generator=random, dtype=torch.float64)
    space, seen = SemanticSpace([Source("attributes", 5)]), torch.arange(len(CLASSES)) < SEEN
    phantoms = space.embed(descriptions[:SEEN])
    scorer = GraphScorer(
        phantoms=phantoms, metrics=phantoms.new_full((1, 5), 2), mix=phantoms.new_ones(1), bases=phantoms
    )
    model = Model(scorer, space, CLASSES, descriptions, seen, 5, seen_offset=0.1)
    labels = np.repeat(np.arange(len(CLASSES)), 4)
    features = (descriptions[labels] + 0.3 * torch.randn(len(labels), 5, generator=random)).float().numpy()
    own = np.flatnonzero(labels < SEEN)
    test_rows = np.flatnonzero((labels >= SEEN) & tested)
    task = Task(CLASSES, SEEN, {}, labels, own[::2], test_rows, own[1::2] if generalized else own[:0])
    evaluation = evaluate(model, task, features)
    trials = [Trial(0, {"lam": lam, "sigma": 1.0}, score) for lam, score in ((0.1, 30.0), (0.01, 40.0))]
    trials[1] = trials[1]._replace(chosen=True)
    return Outcome(results_of(*overrides) | evaluation.results, task, model, trials, evaluation, images)


def read_events(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "images": 0}).Reload()


def curve(folder, tag):
    return [(event.step, event.value) for event in read_events(folder).Scalars(tag)]
