"""The Python interface, in scikit-learn's manner, on arrays or tensors."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from synczsl.data.arrays import (
    as_model_input,
    as_named_rows,
    as_paths,
    as_task,
    label_array,
    labels_for,
)
from synczsl.data.photos import PhotoFiles
from synczsl.data.screening import screened
from synczsl.data.streaming import stream
from synczsl.errors import InputError, naming_arguments
from synczsl.features.photos_for_model import StoredBackbone
from synczsl.methods.by_name import named_method
from synczsl.model.classifier import Candidates, Model, SynthesizedClassifier
from synczsl.model.export import export
from synczsl.model.few_shot import few_shot_update, including
from synczsl.model.file import load_model, save_model
from synczsl.model.given_classes import given_classes
from synczsl.model.losses import LossFunction
from synczsl.model.semantic import KINDS
from synczsl.model.top_k import top_k
from synczsl.model.transductive import adapted_model, check_batch
from synczsl.pipeline.plan import Plan
from synczsl.pipeline.trainer import Stopwatch, Trainer
from synczsl.reporting import page
from synczsl.runtime.devices import choose_device
from synczsl.runtime.files import write_text
from synczsl.runtime.run_files import MODEL
from synczsl.runtime.validators import one_of, whole_number
from synczsl.solvers.rows import block_rows
from synczsl.training.grid import Setting
from synczsl.training.method import Context
from synczsl.tuning.tuner import Tuner


class ZeroShotClassifier(ClassifierMixin, BaseEstimator):
    """Classifies among classes that have a description but no training rows.

    Parameters
    ----------
    method : "sync" (the paper's), "sync_plus", "exemplar", or a baseline such as "eszsl".
    loss : "ovo", "cs", "struct", or a function or module from scores and labels to their mean loss. For SynC.
    phantom : "fixed", "bilevel", "learned" or "metric". For SynC.
    semantic : "attributes", "binary", "word_vectors", "text", or "combined" for a pair of descriptions.
    lam, sigma : the penalty's weight and the similarity's width. None is cross-validated, a number is
        fixed, and a list is searched.
    options : the method's and the phantoms' other settings, such as {"ratio": 0.2}.
    tune : "classwise" folds share no class; "samplewise" folds share all.
    folds : their number; 0 skips cross-validation, where every hyper-parameter is given.
    criterion : what chooses the hyper-parameters: the held-out "likelihood", or "accuracy".
    generalized : whether the seen classes are candidates too, under a tuned offset.
    calibrate : False skips what probabilities, teaching and adapting need.
    device : "auto", "cpu", "cuda" or "cuda:N".
    seed : fixes every random choice.

    Attributes
    ----------
    classes_ : the labels that `predict` chooses from.
    hyperparameters_ : the values that were used.
    cv_score_, cv_error_, cv_chance_ : after `fit`, their cross-validation accuracy, its standard error and
        the chance level, from 0 to 1; None if `folds` is 0.
    n_features_in_ : the width of X.
    feature_names_in_ : its columns' names, if it had any. Later data frames are matched by them.

    Examples
    --------
    Descriptions are {label: vector}, {label: text}, a data frame indexed by label, or a matrix whose row c
    describes the label c. Where the model has a backbone, X may be a list of photos' paths.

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
        loss: str | LossFunction = "ovo",
        phantom: str = "fixed",
        semantic: str = "attributes",
        lam: Setting = None,
        sigma: Setting = None,
        options: Mapping[str, Any] | None = None,
        tune: str = "classwise",
        folds: int = 5,
        criterion: str = "likelihood",
        generalized: bool = False,
        calibrate: bool = True,
        device: str = "auto",
        seed: int = 0,
    ) -> None:
        self.method, self.loss, self.phantom, self.semantic = method, loss, phantom, semantic
        self.lam, self.sigma, self.options = lam, sigma, options
        self.tune, self.folds, self.criterion = tune, folds, criterion
        self.generalized, self.calibrate = generalized, calibrate
        self.device, self.seed = device, seed

    @naming_arguments()
    @torch.inference_mode(False)  # A loss of the caller's is differentiated.
    def fit(self, X: Any, y: Any, descriptions: Any = None) -> Self:
        """Learn from features X (N, D) with labels y (N,). Described classes that y lacks are the unseen."""
        if descriptions is None:
            raise InputError(
                'fit needs descriptions. In scikit-learn\'s tools: params={"descriptions": ...}.'
            )
        one_of("semantic", self.semantic, (*KINDS, "combined"))
        given = {
            name: value for name, value in (("lam", self.lam), ("sigma", self.sigma)) if value is not None
        }
        method = named_method(self.method, self.loss, self.phantom, given | dict(self.options or {}))
        trainer = Trainer(
            method, Tuner(self.tune, self.folds, criterion=self.criterion), self.generalized, self.calibrate
        )
        device, context = choose_device(self.device), Context(seed=whole_number("seed", self.seed, 0))
        kinds = ["attributes", "word_vectors"] if self.semantic == "combined" else [self.semantic]
        rows = as_named_rows(X)
        classes, task = as_task(labels_for(rows.shape[0], y), descriptions, kinds)
        plan = Plan(trainer, task, device)
        features = screened(rows, task, "X", refuse=False)
        trained = trainer.train(plan.training_set(features), context, Stopwatch())
        self.cv_score_ = self.cv_error_ = self.cv_chance_ = None
        if validation := trained.selection.validation:
            self.cv_score_ = validation.accuracy / 100
            self.cv_error_ = validation.standard_error / 100
            self.cv_chance_ = validation.chance / 100
        self._backbone = StoredBackbone(None)
        return self._adopt(replace(plan.model(trained, features, self.method), classes=classes))

    @naming_arguments()
    def partial_fit(self, X: Any, y: Any, descriptions: Any = None) -> Self:
        """Teach it a few examples. A new label is a new class, which `descriptions` may describe."""
        model = self._fitted()
        model.checked_prototype_space()
        features = self._features(X)
        labels = labels_for(len(features), y)
        if descriptions is not None:
            model = including(model, given_classes(model, descriptions))
        return self._adopt(few_shot_update(model, self._on_device(features), labels))

    @naming_arguments()
    def adapt(self, X: Any, *, even: bool = False) -> Self:
        """A new estimator, refined on the unlabelled batch X. `even`: its classes are equally frequent."""
        model = self._fitted()
        model.checked_prototype_space()
        features = self._features(X)
        check_batch(len(features), model, len(self.classes_))
        return copy.copy(self)._adopt(adapted_model(model, self._on_device(features), even=even))

    def decision_function(self, X: Any, descriptions: Any = None) -> np.ndarray:
        """Scores (n, C) for `classes_`, or else for the classes in `descriptions`, in their order."""
        return np.concatenate([scores.cpu().numpy() for scores in self._scores(X, descriptions)])

    @naming_arguments()
    def predict_proba(self, X: Any, descriptions: Any = None) -> np.ndarray:
        """Calibrated probabilities (n, C), in the columns of `decision_function`."""
        inverse_temperature, _ = self._fitted().checked_calibration()
        return softmax(
            inverse_temperature * self.decision_function(X, descriptions).astype(np.float64), axis=1
        )

    def predict(self, X: Any, descriptions: Any = None) -> np.ndarray:
        """Labels (n,) from `classes_`, or else from the classes in `descriptions`."""
        best = np.concatenate([scores.argmax(1).cpu().numpy() for scores in self._scores(X, descriptions)])
        return label_array(self._candidates(descriptions).labels)[best]

    @naming_arguments()
    def is_unfamiliar(self, X: Any) -> np.ndarray:
        """(n,) bool: which inputs are unlike anything that the model has learned from."""
        model = self._fitted()
        model.checked_calibration("tell what is unfamiliar")
        return top_k(model, model.classifier_among([0]), self._features(X), top=1).unfamiliar

    def score(self, X: Any, y: Any, descriptions: Any = None) -> float:
        """Per-class accuracy, from 0 to 1."""
        features = self._features(X)
        labels = labels_for(len(features), y)
        if strangers := set(labels).difference(self._candidates(descriptions).labels):
            hint = " To cross-validate, hold whole classes out: cv=synczsl.ClasswiseKFold()."
            raise InputError(
                f"y has the labels {sorted(strangers, key=str)[:8]}, which are not among the candidates."
                + hint * bool(strangers.intersection(self._model.classes))
            )
        truth = np.array(labels, dtype=object)
        right = self.predict(features, descriptions).astype(object) == truth
        return float(np.mean([right[truth == label].mean() for label in dict.fromkeys(labels)]))

    def to_module(self, descriptions: Any = None) -> SynthesizedClassifier:
        """`decision_function` as an `nn.Module`, which can follow a backbone in an `nn.Sequential`."""
        return self._fitted().classifier_for(self._candidates(descriptions))

    @naming_arguments()
    def to_html(self, X: Any, path: Path | str, descriptions: Any = None) -> None:
        """Write the page that `synczsl predict --out X.html` writes."""
        model, candidates, photos = self._fitted(), self._candidates(descriptions), as_paths(X)
        model.checked_calibration()
        page.check_size(len(photos))
        features = self._features(X)
        page.check_size(len(features))
        names = list(map(str, photos)) or [f"row {row}" for row in range(len(features))]
        best = top_k(model, model.classifier_for(candidates), features, top=5)
        write_text(
            Path(path),
            page.prediction_page(model, candidates, names, photos or [None] * len(names), best),
        )

    @naming_arguments()
    def export(self, path: Path | str, descriptions: Any = None, *, from_features: bool = False) -> None:
        """Write an .onnx or .pt2 file, from pixels if the model has a backbone and unless `from_features`."""
        candidates = self._candidates(descriptions)
        backbone = None if from_features else self._backbone.opened()
        export(self._model, candidates, Path(path), backbone, self._backbone.trusted_target)

    def save(self, path: Path | str) -> None:
        """Write the model in the format that `synczsl train` writes and `synczsl predict` reads."""
        save_model(self._fitted(), Path(path, MODEL) if Path(path).is_dir() else Path(path))

    @classmethod
    def load(
        cls,
        path: Path | str,
        device: str = "auto",
        *,
        backbone: str | None = None,
        weights: Path | str | None = None,
    ) -> Self:
        """Open a model file or a run's folder.

        For photos, `backbone` agrees to run the module that the model names, by repeating its target, and
        `weights` says where a weights file is now.
        """
        model = load_model(Path(path), choose_device(device))
        loaded = cls(model.method, generalized=model.seen_offset is not None, device=device)
        loaded._backbone = StoredBackbone(model.backbone, backbone, weights)
        return loaded._adopt(model)

    def _adopt(self, model: Model) -> Self:
        self._model = model
        self.n_features_in_, self.hyperparameters_ = model.feature_width, model.hyperparameters
        self.__dict__.pop("feature_names_in_", None)
        if model.feature_names:
            self.feature_names_in_ = np.array(model.feature_names, dtype=object)
        self.classes_ = label_array([model.classes[place] for place in model.candidates()])
        return self

    def _fitted(self) -> Model:
        check_is_fitted(self)
        return self._model

    def _candidates(self, descriptions: Any) -> Candidates:
        return given_classes(self._fitted(), descriptions)

    @naming_arguments()
    def _features(self, X: Any) -> np.ndarray:
        model = self._fitted()
        if photos := as_paths(X):
            return self._backbone.features(PhotoFiles(photos), model.seen.device)
        return as_model_input(X, model.feature_names, model.feature_width)

    def _on_device(self, features: np.ndarray) -> Tensor:
        return torch.tensor(features, device=self._model.seen.device)

    def _scores(self, X: Any, descriptions: Any) -> Iterator[Tensor]:
        classifier, features = self.to_module(descriptions), self._features(X)
        device = classifier.weight.device
        size = block_rows(len(classifier.weight), device)
        return (classifier(block) for _, block in stream(features, np.arange(len(features)), size, device))
