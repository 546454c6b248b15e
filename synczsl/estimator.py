"""The Python interface, in scikit-learn's manner, on arrays or tensors."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from synczsl.data.arrays import as_labelled_rows, as_matrix, as_sources, as_task, has_names, label_array
from synczsl.data.descriptions import align_columns, check_distinct
from synczsl.data.streaming import stream
from synczsl.errors import InputError
from synczsl.methods.by_name import named_method
from synczsl.model.classifier import Model, SynthesizedClassifier
from synczsl.model.file import FILE_NAME, load_model, save_model
from synczsl.model.semantic import KINDS
from synczsl.pipeline.plan import Plan
from synczsl.pipeline.trainer import Stopwatch, Trainer
from synczsl.runtime.devices import choose_device
from synczsl.solvers.rows import block_rows
from synczsl.training.grid import Setting, one_of, whole_number
from synczsl.training.method import Context
from synczsl.tuning.tuner import Tuner

# The config keys that have an argument of their own. All others are among the options.
ARGUMENTS = {"loss.lam": "lam", "semantic.sigma": "sigma", "tune.scheme": "tune"}
ARGUMENTS |= {"tune.folds": "folds", "tune.criterion": "criterion"}
CONFIG_KEY = re.compile(r"(?<![\w'])(?:loss|semantic|tune|method|phantom)\.([a-z_]+)")


@contextmanager
def _naming_arguments() -> Iterator[None]:
    """Errors name config keys, which a Python caller has never seen."""
    try:
        yield
    except InputError as error:
        message = CONFIG_KEY.sub(lambda key: ARGUMENTS.get(key[0], f"options[{key[1]!r}]"), str(error))
        error.args = (message,)
        raise


class ZeroShotClassifier(ClassifierMixin, BaseEstimator):
    """Classifies among classes that have a description but no training rows.

    Parameters
    ----------
    method : "sync" (the paper's), "sync_plus", "exemplar", or a baseline such as "eszsl".
    loss : "ovo", "cs", "struct", or a module from scores and labels to their mean loss. For SynC.
    phantom : "fixed", "bilevel", "learned" or "metric". For SynC.
    semantic : "attributes", "binary", "word_vectors", or "combined" for a pair of descriptions.
    lam, sigma : the penalty's weight and the similarity's width. None is cross-validated, a number is
        fixed, and a list is searched.
    options : the method's and the phantoms' other settings, such as {"ratio": 0.2}.
    tune : "classwise" folds share no class; "samplewise" folds share all.
    folds : their number; 0 skips cross-validation, where every hyper-parameter is given.
    criterion : what chooses the hyper-parameters: the held-out "likelihood", or "accuracy".
    generalized : whether the seen classes are candidates too, under a tuned offset.
    device : "auto", "cpu", "cuda" or "cuda:N".
    seed : fixes every random choice.

    Attributes
    ----------
    classes_ : the labels that `predict` chooses from.
    hyperparameters_ : the values that were used.
    cv_score_, cv_error_, cv_chance_ : after `fit`, their cross-validation accuracy, its standard error and
        the chance level, from 0 to 1; None if `folds` is 0.
    n_features_in_ : the width of X.

    Examples
    --------
    Descriptions are {label: vector}, a data frame indexed by label, or a matrix whose row c describes the
    label c.

    >>> described = {"horse": [1, 0], "tiger": [0, 1], "zebra": [1, 0.8], "cat": [0.1, 1]}
    >>> model = ZeroShotClassifier(lam=0.01, sigma=1, folds=0)
    >>> model = model.fit([[1, 0], [0, 1]], ["horse", "tiger"], described)
    >>> model.predict([[0.9, 0.5], [0.1, 0.9]]).tolist()
    ['zebra', 'cat']
    """

    def __init__(
        self,
        method: str = "sync",
        *,
        loss: str | nn.Module = "ovo",
        phantom: str = "fixed",
        semantic: str = "attributes",
        lam: Setting = None,
        sigma: Setting = None,
        options: Mapping[str, Any] | None = None,
        tune: str = "classwise",
        folds: int = 5,
        criterion: str = "likelihood",
        generalized: bool = False,
        device: str = "auto",
        seed: int = 0,
    ) -> None:
        self.method, self.loss, self.phantom, self.semantic = method, loss, phantom, semantic
        self.lam, self.sigma, self.options = lam, sigma, options
        self.tune, self.folds, self.criterion = tune, folds, criterion
        self.generalized, self.device, self.seed = generalized, device, seed

    @_naming_arguments()
    def fit(self, X: Any, y: Any, descriptions: Any) -> Self:
        """Learn from features X (N, D) with labels y (N,). Described classes that y lacks are the unseen."""
        one_of("semantic", self.semantic, (*KINDS, "combined"))
        given = {
            name: value for name, value in (("lam", self.lam), ("sigma", self.sigma)) if value is not None
        }
        method = named_method(self.method, self.loss, self.phantom, given | dict(self.options or {}))
        trainer = Trainer(method, Tuner(self.tune, self.folds, criterion=self.criterion), self.generalized)
        device, context = choose_device(self.device), Context(seed=whole_number("seed", self.seed, 0))
        kinds = ["attributes", "word_vectors"] if self.semantic == "combined" else [self.semantic]
        features, labels = as_labelled_rows(X, y)
        classes, task = as_task(labels, descriptions, kinds)
        plan = Plan(trainer, task, device)
        trained = trainer.train(plan.training_set(features), context, Stopwatch())
        self.cv_score_ = self.cv_error_ = self.cv_chance_ = None
        if validation := trained.selection.validation:
            self.cv_score_ = validation.accuracy / 100
            self.cv_error_ = validation.standard_error / 100
            self.cv_chance_ = validation.chance / 100
        return self._adopt(replace(plan.model(trained, features.shape[1], self.method), classes=classes))

    def decision_function(self, X: Any, descriptions: Any = None) -> np.ndarray:
        """Scores (n, C) for `classes_`, or else for the classes in `descriptions`, in their order."""
        return np.concatenate([scores.cpu().numpy() for scores in self._scores(X, descriptions)])

    def predict(self, X: Any, descriptions: Any = None) -> np.ndarray:
        """Labels (n,) from `classes_`, or else from the classes in `descriptions`."""
        best = np.concatenate([scores.argmax(1).cpu().numpy() for scores in self._scores(X, descriptions)])
        return self._candidates(descriptions)[best]

    def score(self, X: Any, y: Any, descriptions: Any = None) -> float:
        """Per-class accuracy, from 0 to 1."""
        features, labels = as_labelled_rows(X, y)
        truth = np.array(labels, dtype=object)
        right = self.predict(features, descriptions).astype(object) == truth
        if strangers := set(labels).difference(self._candidates(descriptions).tolist()):
            raise InputError(
                f"y has the labels {sorted(strangers, key=str)[:8]}, which are not among the candidates."
            )
        return float(np.mean([right[truth == label].mean() for label in dict.fromkeys(labels)]))

    def to_module(self, descriptions: Any = None) -> SynthesizedClassifier:
        """`decision_function` as an `nn.Module`, which can follow a backbone in an `nn.Sequential`."""
        check_is_fitted(self)
        model = self._model
        if descriptions is None:
            return model.classifier_among(model.candidates())
        classes, sources = as_sources(descriptions, len(model.space.sources))
        parts = []
        for given, source in zip(sources, model.space.sources, strict=True):
            if has_names(given.columns) and has_names(source.columns):
                given = align_columns(given, source.columns, "descriptions")
            parts.append(as_matrix(given.values, "descriptions", np.float64, source.width))
        check_distinct(sources[0].classes, np.hstack(parts), "descriptions")
        trained_on = {label for label, seen in zip(model.classes, model.seen.tolist(), strict=True) if seen}
        seen = model.seen.new_tensor([label in trained_on for label in classes])
        return model.classifier(model.descriptions.new_tensor(np.hstack(parts)), seen)

    def save(self, path: Path | str) -> None:
        """Write the model in the format that `synczsl train` writes and `synczsl predict` reads."""
        check_is_fitted(self)
        save_model(self._model, Path(path, FILE_NAME) if Path(path).is_dir() else Path(path))

    @classmethod
    def load(cls, path: Path | str, device: str = "auto") -> Self:
        """Open a model file or a run's folder, to predict with."""
        model = load_model(Path(path), choose_device(device))
        return cls(model.method, generalized=model.seen_offset is not None, device=device)._adopt(model)

    def _adopt(self, model: Model) -> Self:
        self._model, self.n_features_in_, self.hyperparameters_ = (
            model,
            model.feature_width,
            model.hyperparameters,
        )
        self.classes_ = label_array([model.classes[place] for place in model.candidates()])
        return self

    def _candidates(self, descriptions: Any) -> np.ndarray:
        if descriptions is None:
            return self.classes_
        return label_array(as_sources(descriptions, len(self._model.space.sources))[0])

    def _scores(self, X: Any, descriptions: Any) -> Iterator[Tensor]:
        classifier = self.to_module(descriptions)
        features, device = as_matrix(X, "X", width=self.n_features_in_), classifier.weight.device
        size = block_rows(len(classifier.weight), device)
        return (classifier(block) for _, block in stream(features, np.arange(len(features)), size, device))
