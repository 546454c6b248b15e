"""Small generated problems, and stand-ins for a checkpoint store, that the numerical tests share."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.task import Task, TextSource
from synczsl.methods import ALE, COSTA, DAP, ESZSL, IAP, SJE, ConSE, Exemplar, Fusion, SynCPlus
from synczsl.methods.clip_baselines import Cosine, LinearProbe, TipAdapter
from synczsl.methods.sync.phantoms import FixedPhantoms, LearnedMetric, LearnedPhantoms
from synczsl.methods.sync.plain import SynC
from synczsl.model.losses import CrammerSinger, OneVersusOther, StructuredCrammerSinger
from synczsl.pipeline.make_task import make_task
from synczsl.pipeline.plan import Plan
from synczsl.pipeline.trainer import Stopwatch, Trainer
from synczsl.solvers.rows import Rows
from synczsl.training.method import Context
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.search import starting_values
from synczsl.tuning.tuner import Tuner

CPU = torch.device("cpu")
LOSSES = {"ovo": OneVersusOther(), "cs": CrammerSinger(), "struct": StructuredCrammerSinger()}

# Every method, loss and kind of phantom, with little left to search.
_GIVEN = {"lam": 2**-8, "sigma": 1, "weight": 0.5}
_LEARNED = {"ratio": 0.6, "eta": 0.01, "gamma": 0.1, "rounds": 2}
_PLUS = _GIVEN | {"shrinkage": 1, "ridge": 0.3, "power": 0.7, "balance": 0.5, "evenness": 1.15}
METHODS = {
    **{name: SynC(loss, **_GIVEN | {"sigma": [0.7, 1]}) for name, loss in LOSSES.items()},
    "own loss": SynC(nn.CrossEntropyLoss(), **_GIVEN),
    "subset": SynC(phantom=FixedPhantoms(0.6, "subset"), **_GIVEN),
    "many phantoms": SynC(phantom=FixedPhantoms(1.5), **_GIVEN),
    "learned": SynC(phantom=LearnedPhantoms(**_LEARNED), **_GIVEN),
    "learned struct": SynC(LOSSES["struct"], LearnedPhantoms(**_LEARNED), **_GIVEN),
    "learned bilevel": SynC(phantom=LearnedPhantoms(**_LEARNED, bilevel=True), **_GIVEN),
    "metric": SynC(phantom=LearnedMetric(gamma=1, rounds=2), **_GIVEN),
    "metric struct": SynC(LOSSES["struct"], LearnedMetric(gamma=1, rounds=2), **_GIVEN),
    "metric bilevel": SynC(phantom=LearnedMetric(gamma=1, rounds=2, bilevel=True), **_GIVEN),
    "plus": SynCPlus(**_PLUS | {"shrinkage": [0.3, 1], "ridge": [0.1, 0.3]}),
    "plus learned": SynCPlus(phantom=LearnedPhantoms(**_LEARNED), **_PLUS),
    "plus bilevel": SynCPlus(LOSSES["struct"], LearnedPhantoms(**_LEARNED, bilevel=True), **_PLUS),
    "plus metric": SynCPlus(phantom=LearnedMetric(gamma=1, rounds=2), **_PLUS),
    "plus metric bilevel": SynCPlus(phantom=LearnedMetric(gamma=1, rounds=1, bilevel=True), **_PLUS),
    "plus switched off": SynCPlus(**_PLUS, whiten=False, smooth=False, unit_classifiers=False),
    "fusion": Fusion(),
    "ale": ALE(rate=9, epochs=[8, 16]),
    "conse": ConSE(lam=2**-8, top=[2, 5]),
    "costa": COSTA(**_GIVEN),
    "dap": DAP(lam=2**-12),
    "eszsl": ESZSL(gamma=2**-8, lam=[0.1, 1]),
    "exemplar": Exemplar(shrinkage=1, sigma=1, ridge=0.1, power=0.7, balance=0.5, evenness=0.5, weight=0.5),
    "iap": IAP(lam=2**-8),
    "sje": SJE(lam=2**-8),
}
_BLEND = {"blend": [0.05, 0.3], "seen_weight": [0, 0.5], "seen_ridge": 0.3}
TEXT_METHODS = {
    "cosine": Cosine(),
    "linear_probe": LinearProbe(lam=[2**-8, 2**-10]),
    "tip_adapter": TipAdapter(alpha=[1, 2], beta=4),
    "exemplar": replace(METHODS["exemplar"], **_BLEND),
    "sync_plus": SynCPlus(**_PLUS, **_BLEND),
    "fusion": Fusion(),
}


def unit(rows):
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def draw(classes=6, rows=8, width=5, attributes=4, noise=0.3, seed=0):
    """Features (classes · rows, width), labels, and descriptions. Class means are linear in these."""
    random = np.random.default_rng(seed)
    descriptions = random.random((classes, attributes)) ** 2
    means = (unit(descriptions) - unit(descriptions).mean(0)) @ random.normal(size=(attributes, width))
    labels = random.permutation(np.repeat(np.arange(classes), rows))
    return means[labels] + noise * random.normal(size=(len(labels), width)), labels, descriptions


def training_set(features, labels, descriptions, dtype=torch.float32):
    embeddings = torch.from_numpy(unit(descriptions))
    rows = Rows(torch.from_numpy(unit(features)).to(dtype), labels)
    return TrainingSet(rows, embeddings, torch.ones_like(embeddings[:1]))


def seen_classes(dtype=torch.float32, **sizes):
    return training_set(*draw(**sizes), dtype)


def arrays(seen):
    """X in float64, the labels, and the embeddings."""
    return seen.rows.features.double().numpy(), seen.rows.labels, seen.embeddings.numpy()


def default_values(method, seen):
    return starting_values(method.stages(seen.class_count, len(seen.masks)))


@dataclass
class Problem:
    task: Task
    features: np.ndarray

    def __post_init__(self):
        self.plan = Plan(Trainer(Cosine() if self.task.text else SynC(), Tuner(folds=2)), self.task, CPU)
        self.seen = self.plan.training_set(self.features)

    def train(self, method, context=None, folds=2, scheme="classwise", criterion="likelihood"):
        tuner = Tuner(scheme, folds, repeats=1, criterion=criterion)
        trainer = Trainer(method, tuner, generalized=bool(len(self.task.test_seen_rows)))
        self.plan = Plan(trainer, self.task, CPU)
        return self.plan.trainer.train(
            self.plan.training_set(self.features), context or Context(), Stopwatch()
        )

    def model(self, trained):
        return self.plan.model(trained, self.features, "")


def zero_shot(seen=12, unseen=4, kinds=("attributes",), generalized=False, **sizes):
    """Word vectors are a noisy, turned copy of the attributes."""
    features, labels, values = draw(seen + unseen, **{"width": 8, "noise": 0.15} | sizes)
    names, random = [f"class {number}" for number in range(len(values))], np.random.default_rng(1)
    vectors = (values + 0.2 * random.normal(size=values.shape)) @ random.normal(size=(values.shape[1], 5))
    sources = {kind: Descriptions(names, vectors if kind == "word_vectors" else values) for kind in kinds}
    dataset = Dataset("generated", names, labels, np.arange(seen, seen + unseen))
    return Problem(make_task(dataset, sources, generalized=generalized), features)


def draw_clip(classes, rows=8, width=12, text_noise=0.6, seed=0):
    """As `draw`, and text vectors (classes, width): noisy class means, in the features' own space."""
    features, labels, attributes = draw(classes, rows, width, attributes=6, noise=0.35, seed=seed)
    means = np.stack([features[labels == label].mean(0) for label in range(classes)])
    noise = unit(np.random.default_rng(seed + 1).normal(size=means.shape))
    common = 4 * unit(np.ones((1, width)))  # CLIP's vectors lie in a narrow cone.
    return features + common, labels, attributes, unit(unit(means) + text_noise * noise + common)


def with_clip(seen=12, unseen=4, kinds=("clip",), generalized=False, **sizes):
    features, labels, attributes, texts = draw_clip(seen + unseen, **sizes)
    names = [f"class {number}" for number in range(len(texts))]
    sources = {kind: Descriptions(names, texts if kind == "clip" else attributes) for kind in kinds}
    dataset = Dataset("generated", names, labels, np.arange(seen, seen + unseen))
    task = make_task(dataset, sources, generalized=generalized)
    return Problem(replace(task, text=TextSource(same_space=True)), features)


class Killed(Exception):
    pass


class MemoryStore:
    """Saves whenever it may, and dies just after save number `lives`."""

    def __init__(self, lives=None):
        self.states, self.saves, self.lives = {}, 0, lives

    def load(self, key):
        return {name: t.clone() for name, t in self.states[key].items()} if key in self.states else None

    def save(self, key, state):
        self.states[key] = {name: t.clone(memory_format=torch.contiguous_format) for name, t in state.items()}
        self.saves += 1
        if self.saves == self.lives:
            raise Killed

    def clear(self, key):
        self.states.pop(key, None)

    def is_due(self):
        return True
