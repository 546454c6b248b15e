"""The Python interface, in scikit-learn's manner, on features or photos."""

import copy
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from synczsl.backbones.backbone import features_config
from synczsl.errors import InputError, naming_arguments
from synczsl.evaluation.saved_model import were_learned
from synczsl.inputs.arrays import as_matrix, label_array
from synczsl.methods import named_method
from synczsl.model.classifier import SynthesizedClassifier
from synczsl.model.evidence import Explanation
from synczsl.model.file import model_bytes, model_from_bytes, save_model
from synczsl.model.losses import LossFunction
from synczsl.model.new_classes import Weights
from synczsl.model.updates import choosing_among
from synczsl.pipeline.from_python import GivenData
from synczsl.pipeline.loading import target_of
from synczsl.pipeline.steps import expected_results, prepare, train
from synczsl.pipeline.trainer import Stopwatch, Trainer
from synczsl.predictor import Predictor
from synczsl.reporting.progress_bars import ProgressBars
from synczsl.runtime.configs import Settings, choices, read_choice
from synczsl.runtime.devices import choose_device, choose_feature_device, default_numerics
from synczsl.runtime.files import MODEL, write_text
from synczsl.runtime.validators import one_of, whole_number
from synczsl.training.grid import Setting
from synczsl.training.method import Context
from synczsl.tuning.tuner import Tuner

log = logging.getLogger(__name__)

NESTED = ("options", "features")


class NestedParams(BaseEstimator):
    """Lets the searches of scikit-learn reach the keys of an argument that is a mapping."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also each key of `options` and `features`, as `options__shrinkage`."""
        params = super().get_params(deep)
        for name in NESTED if deep else ():
            if isinstance(params[name], Mapping):
                params |= {f"{name}__{key}": value for key, value in params[name].items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Also takes one key of `options` or `features`, as `options__shrinkage=1`."""
        prefixes = tuple(f"{name}__" for name in NESTED)
        nested = {key: params.pop(key) for key in list(params) if key.startswith(prefixes)}
        super().set_params(**params)
        for full_key, value in nested.items():
            name, _, key = full_key.partition("__")
            before = getattr(self, name) or {}
            keys = {"name": before} if isinstance(before, str) else dict(before)
            setattr(self, name, keys | {key: value})
        return self


HEATMAP_PIXELS = 256


@contextmanager
def public_call() -> Iterator[None]:
    """Messages name Python's arguments, and the caller's default dtype and autocast are set aside."""
    with naming_arguments(), default_numerics():
        yield


class ZeroShotClassifier(ClassifierMixin, NestedParams):
    """Classifies among classes that have a description but no training samples.

    X is a matrix of features, or photos: paths, a folder or PIL images. Labels are strings or whole numbers.
    Descriptions are {label: vector}, {label: text}, a data frame indexed by label, or a matrix whose row c
    describes the label c. In shapes, n counts inputs, D features, C classes and A attributes.

    Parameters
    ----------
    method : str
        "sync" (the paper's), "sync_plus", "exemplar", "fusion", "cosine" (the plain text model), or a
        baseline's name.
    loss : str or callable
        For SynC: "ovo" (one-versus-other), "cs" (Crammer-Singer), "struct" (Crammer-Singer with
        margins from the descriptions), or a function or module from scores (n, C) and labels (n,) to
        their mean loss.
    phantom : str
        For SynC, how the phantom classes are placed: "fixed", "bilevel", "learned" or "metric".
    semantic : str
        "attributes", "binary", "word_vectors", "text", or "combined" for a pair of descriptions.
        "clip" takes class vectors in the features' own space, or names for a text model to encode;
        "combined_clip" takes attributes too.
    standardize : bool
        Whether to give each attribute a mean of 0 and a deviation of 1 over the seen classes.
    features : str, list, mapping or nn.Module, optional
        The backbone that turns photos into vectors: a name such as "facebook/dinov2-small" or "resnet50",
        a folder, a list of those, a module, or a mapping of the config's `features` keys.
        None is GoogLeNet for photos, and no backbone for vectors.
    templates : list of str, optional
        The prompts for a class's name, such as `["a photo of a {}."]`.
    lam : float or list of float, optional
        λ, the penalty's weight. None is cross-validated, a number is fixed, and a list is searched.
    sigma : float or list of float, optional
        σ, the width of the similarity between classes. It is given as `lam` is.
    options : mapping, optional
        The method's and the phantoms' other settings, such as `{"ratio": 0.2}`. `set_params` and
        searches reach each as `options__ratio`.
    tune : str
        "classwise" folds share no class; "samplewise" folds share all.
    folds : int
        Their number. 0 skips cross-validation, where every hyper-parameter is given.
    criterion : str
        What chooses the hyper-parameters: the held-out "likelihood", or "accuracy".
    generalized : bool
        Generalized zero-shot learning: the seen classes are candidates too, by calibrated stacking.
    seen_offset : float, optional
        With `generalized`, what is taken off the seen classes' scores. None is tuned.
    calibrate : bool
        False skips what probabilities, OOD detection, `partial_fit` and `adapt` need.
    binary_margin : bool
        With two candidates, `decision_function` gives the second's lead (n,), as `roc_auc` needs.
    device : str
        "auto", "cpu", "cuda" or "cuda:N"; or "mps", for the backbone alone.
    seed : int
        Fixes every random choice.

    Attributes
    ----------
    classes_ : (C,) ndarray
        The labels that `predict` chooses from: the unseen, or all if `generalized` or if none is
        unseen.
    hyperparameters_ : dict
        The values that were used.
    cv_score_ : float or None
        After `fit`, their cross-validation accuracy, from 0 to 1. None if `folds` is 0.
    cv_error_ : float or None
        Its standard error.
    cv_chance_ : float or None
        Its chance level.
    expected_ : dict
        After a fusion's `fit`: the accuracy to expect on "seen" and "unseen" classes, in percent, with all
        competing; that of the "plain" text model; what each source "added"; and "by_seen_class".
    n_features_in_ : int
        D, the number of features.
    feature_names_in_ : (D,) ndarray
        The names of X's columns, if it had any. Later data frames are matched by them.

    Examples
    --------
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
        standardize: bool = False,
        features: str | Sequence[str] | Mapping[str, Any] | torch.nn.Module | None = None,
        templates: Sequence[str] | None = None,
        lam: Setting = None,
        sigma: Setting = None,
        options: Mapping[str, Any] | None = None,
        tune: str = "classwise",
        folds: int = 5,
        criterion: str = "likelihood",
        generalized: bool = False,
        seen_offset: float | None = None,
        calibrate: bool = True,
        binary_margin: bool = False,
        device: str = "auto",
        seed: int = 0,
    ) -> None:
        self.method, self.loss, self.phantom, self.semantic = method, loss, phantom, semantic
        self.lam, self.sigma, self.options = lam, sigma, options
        self.tune, self.folds, self.criterion = tune, folds, criterion
        self.generalized, self.seen_offset, self.calibrate = generalized, seen_offset, calibrate
        self.features, self.templates, self.binary_margin = features, templates, binary_margin
        self.standardize, self.device, self.seed = standardize, device, seed

    @public_call()
    @torch.inference_mode(False)  # A loss of the caller's is differentiated.
    def fit(self, X: Any, y: Any = None, descriptions: Any = None) -> Self:
        """Tune and train on the seen classes, and return this estimator.

        Parameters
        ----------
        X : (n, D) features, or n photos
            The training samples. With `semantic="clip"` it may be None, which gives the plain text model.
        y : (n,) labels, optional
            May be left out if X is a folder with a folder for each class.
        descriptions : mapping, data frame, (C, A) matrix or path
            Required. Those of the classes in y, and of any others, which are the unseen classes.
        """
        if descriptions is None:
            raise InputError(
                'fit needs descriptions. In scikit-learn\'s tools: params={"descriptions": ...}.'
            )
        one_of("semantic", self.semantic, choices("semantic"))
        one_of("standardize", self.standardize, (False, True))
        seed = whole_number("seed", self.seed, 0)
        device, feature_device = choose_device(self.device), choose_feature_device(self.device)
        trainer = self._trainer()
        given = GivenData(X, y, descriptions, self._settings())
        with closing(ProgressBars()) as bars:
            task = given.task(device, bars.report)
            get_features = partial(given.features, task, feature_device, bars.report)
            plan, features = prepare(trainer, task, get_features, device)
            context = Context(seed, report=bars.report)
            model, trained = train(plan, features, self.method, context, Stopwatch())
        model = replace(model, classes=given.labels_of(task))
        self.expected_ = expected_results(plan, features, trained)
        self.cv_score_ = self.cv_error_ = self.cv_chance_ = None
        if validation := trained.selection.validation:
            self.cv_score_ = validation.accuracy / 100
            self.cv_error_ = validation.standard_error / 100
            self.cv_chance_ = validation.chance / 100
        target = target_of(features.backbones)
        return self._adopt(Predictor(model, trusted_target=target, feature_device=feature_device))

    @public_call()
    def partial_fit(self, X: Any, y: Any = None, descriptions: Any = None) -> Self:
        """Make a few-shot update from labelled examples, and return this estimator.

        It needs a fitted model of "fusion", "exemplar" or "sync_plus", or one of names alone.

        Parameters
        ----------
        X : (n, D) features, or n photos
            The support set. A label that the model lacks becomes a new class. Samples that X marks for
            testing are left out.
        y : (n,) labels, optional
            May be left out if X is a folder with a folder for each class.
        descriptions : mapping, data frame, (C, A) matrix or path, optional
            Those of new classes.
        """
        taught, _ = self._fitted().taught(X, y, descriptions)
        return self._adopt(taught)

    @public_call()
    def adapt(self, X: Any, descriptions: Any = None, *, even: bool = False) -> Self:
        """Refine the classes on an unlabelled batch (transductive inference).

        It needs a fitted model of "fusion", "exemplar" or "sync_plus", or one of names alone.

        Parameters
        ----------
        X : (n, D) features, or n photos
            The batch.
        descriptions : mapping, data frame, (C, A) matrix or path, optional
            The classes to choose from, in place of `classes_`.
        even : bool
            Whether the classes are known to be equally frequent in X.

        Returns
        -------
        ZeroShotClassifier
            A new estimator, whose `classes_` are those in `descriptions`, if any. This one is unchanged.
        """
        predictor = self._fitted()
        refined = predictor.adapted(predictor.batches(X), predictor.candidates(descriptions), even)
        return copy.copy(self)._adopt(replace(predictor, model=choosing_among(predictor.model, refined)))

    def decision_function(self, X: Any, descriptions: Any = None) -> np.ndarray:
        """Score each input for each class. The highest score wins.

        Parameters
        ----------
        X : (n, D) features, or n photos
            The inputs to classify.
        descriptions : mapping, data frame, (C, A) matrix or path, optional
            The classes to choose from, in place of `classes_`.

        Returns
        -------
        (n, C) ndarray
            Columns are in the order of `classes_`, or of `descriptions`. See also `binary_margin`.
        """
        scores = self._scores(X, descriptions)
        return scores[:, 1] - scores[:, 0] if self.binary_margin and scores.shape[1] == 2 else scores

    @public_call()
    def predict_proba(self, X: Any, descriptions: Any = None) -> np.ndarray:
        """Give each class's calibrated probability.

        Parameters
        ----------
        X : (n, D) features, or n photos
            The inputs to classify.
        descriptions : mapping, data frame, (C, A) matrix or path, optional
            The classes to choose from, in place of `classes_`.

        Returns
        -------
        (n, C) ndarray
            Columns are in the order of `classes_`, or of `descriptions`. Each row sums to one.
        """
        inverse_temperature, _ = self._fitted().model.checked_calibration()
        return softmax(inverse_temperature * self._scores(X, descriptions).astype(np.float64), axis=1)

    @public_call()
    def predict(self, X: Any, descriptions: Any = None) -> np.ndarray:
        """Give each input's best class.

        Parameters
        ----------
        X : (n, D) features, or n photos
            The inputs to classify.
        descriptions : mapping, data frame, (C, A) matrix or path, optional
            The classes to choose from, in place of `classes_`.

        Returns
        -------
        (n,) ndarray
            Labels.
        """
        predictor = self._fitted()
        candidates = predictor.candidates(descriptions)
        best = predictor.all_top_k(predictor.batches(X), candidates, top=1)
        return label_array(candidates.labels)[best.places[:, 0]]

    @public_call()
    @torch.inference_mode(False)  # Both the shares and the heat maps come from gradients.
    def explain(self, X: Any, descriptions: Any = None, *, heatmaps: bool = True) -> list[Explanation]:
        """Say what decided between each input's two best classes, and where in a photo the model looked.

        Parameters
        ----------
        X : (n, D) features, or n photos
            The inputs to classify.
        descriptions : mapping, data frame, (C, A) matrix or path, optional
            The classes to choose from, in place of `classes_`.
        heatmaps : bool
            Whether to make heat maps. Each has its photo's shape, scaled down to at most 256 pixels a
            side.

        Returns
        -------
        list of Explanation
            One for each input.
        """
        predictor = self._fitted()
        candidates = predictor.candidates(descriptions)
        pixels = HEATMAP_PIXELS if heatmaps else 0
        return list(predictor.explanations(predictor.batches(X), candidates, pixels))

    @public_call()
    def is_unfamiliar(self, X: Any) -> np.ndarray:
        """Detect inputs that are out of distribution (OOD): unlike anything in training.

        Parameters
        ----------
        X : (n, D) features, or n photos
            The inputs to check.

        Returns
        -------
        (n,) ndarray of bool
            True for an unfamiliar input.
        """
        predictor = self._fitted()
        predictor.model.checked_calibration("tell what is unfamiliar")
        return predictor.all_top_k(predictor.batches(X), predictor.model.own([0]), top=1).unfamiliar

    @public_call()
    def score(self, X: Any, y: Any = None, descriptions: Any = None, sample_weight: Any = None) -> float:
        """Measure per-class accuracy: the mean, over the classes in y, of the share that is right.

        Parameters
        ----------
        X : (n, D) features, or n photos
            The inputs to classify.
        y : (n,) labels, optional
            Each must be a candidate. May be left out if X is a folder with a folder for each class.
        descriptions : mapping, data frame, (C, A) matrix or path, optional
            The classes to choose from, in place of `classes_`.
        sample_weight : (n,) array, optional
            Weighs the samples within each class.

        Returns
        -------
        float
            From 0 to 1.
        """
        predictor = self._fitted()
        candidates = predictor.candidates(descriptions)
        examples = predictor.labelled(X, y, candidates)
        batches, labels, _ = examples
        if others := set(labels).difference(candidates.labels):
            fault = f"y has the labels {sorted(others, key=str)[:8]}, which are not among the candidates."
            if others.intersection(predictor.model.classes):
                fault += " To cross-validate, hold whole classes out: cv=synczsl.ClasswiseKFold()."
            raise InputError(fault)
        place_of = {label: place for place, label in enumerate(candidates.labels)}
        truth = np.array([place_of[label] for label in labels])
        right = predictor.all_top_k(batches, candidates, top=1).places[:, 0] == truth
        if learned := were_learned(examples, predictor.model).sum():
            log.warning("%d of these are training samples, which flatter the score.", learned)
        weights = _as_weights(sample_weight, len(truth))
        hits, sizes = np.bincount(truth, weights * right), np.bincount(truth, weights)
        return float(np.mean(hits[sizes > 0] / sizes[sizes > 0]))

    @public_call()
    def to_module(self, descriptions: Any = None) -> SynthesizedClassifier:
        """Give the classifier as a PyTorch module, which can follow a backbone in an `nn.Sequential`.

        Parameters
        ----------
        descriptions : mapping, data frame, (C, A) matrix or path, optional
            The classes to choose from, in place of `classes_`.

        Returns
        -------
        torch.nn.Module
            From features (n, D) to the scores (n, C) of `decision_function`. Gradients flow through it.
        """
        predictor = self._fitted()
        return predictor.model.classifier_for(predictor.candidates(descriptions))

    @public_call()
    @torch.inference_mode(False)
    def to_html(self, X: Any, path: Path | str, descriptions: Any = None, *, heatmaps: bool = False) -> None:
        """Write a page of predictions, as `synczsl predict --out X.html` does.

        Parameters
        ----------
        X : (n, D) features, or n photos
            The inputs to classify.
        path : path
            The file to write.
        descriptions : mapping, data frame, (C, A) matrix or path, optional
            The classes to choose from, in place of `classes_`.
        heatmaps : bool
            Whether to show where the model looked in each photo.
        """
        predictor = self._fitted()
        candidates = predictor.candidates(descriptions)
        write_text(Path(path), predictor.page(predictor.batches(X), candidates, with_heatmaps=heatmaps))

    @public_call()
    def export(self, path: Path | str, descriptions: Any = None, *, from_features: bool = False) -> None:
        """Write the classifier as a file that runs without synczsl.

        Parameters
        ----------
        path : path
            Ends in .onnx, which needs the `onnx` extra, or in .pt2.
        descriptions : mapping, data frame, (C, A) matrix or path, optional
            The classes to choose from, in place of `classes_`.
        from_features : bool
            Whether the file takes features (n, D) even if the model has a backbone. If not, it takes
            pixels.
        """
        predictor = self._fitted()
        predictor.export(Path(path), predictor.candidates(descriptions), from_features)

    def save(self, path: Path | str) -> None:
        """Write the model in the format that `synczsl train` writes and `synczsl predict` reads.

        Parameters
        ----------
        path : path
            A file, or an existing folder in which to write model.safetensors.
        """
        save_model(self._fitted().model, Path(path, MODEL) if Path(path).is_dir() else Path(path))

    @classmethod
    @public_call()
    def load(
        cls,
        path: Path | str,
        device: str = "auto",
        *,
        backbone: str | None = None,
        weights: Weights = None,
    ) -> Self:
        """Open a saved model. This restores the model, not the arguments that trained it.

        Parameters
        ----------
        path : path
            A model file, or a run's folder.
        device : str
            As for the estimator.
        backbone : str, optional
            If the model's backbone is a module of your own, repeat its target to agree to run it.
        weights : path or nn.Module, optional
            Where the backbone's weights are now, if they have moved; or the module that `features` was.

        Returns
        -------
        ZeroShotClassifier
            A fitted estimator.
        """
        return cls._of(Predictor.load(Path(path), device, backbone, weights), device)

    @classmethod
    def _of(cls, predictor: Predictor, device: str) -> Self:
        """A fitted estimator around a model that was trained elsewhere."""
        model = predictor.model
        generalized, standardize = model.seen_offset is not None, bool(model.space.sources[0].mean)
        estimator = cls(model.method, standardize=standardize, generalized=generalized, device=device)
        return estimator._adopt(predictor)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """The model is pickled as its file's bytes, so that a pickle names no internal class."""
        state = dict(vars(self))
        if predictor := state.pop("_predictor", None):
            state["_stored"] = model_bytes(predictor.model), predictor.trusted_target, predictor.weights
        return state

    @public_call()
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(vars(ZeroShotClassifier()) | state)  # A later release may have more arguments.
        if stored := self.__dict__.pop("_stored", None):
            content, trusted_target, weights = stored
            if isinstance(self.features, torch.nn.Module):
                features_config(self.features)  # The model finds its module by what this registers.
            gpus = torch.backends.mps if str(self.device) == "mps" else torch.cuda
            name = self.device if gpus.is_available() else "cpu"
            model = model_from_bytes(content, choose_device(name))
            feature_device = choose_feature_device(name)
            self._predictor = Predictor(model, trusted_target, weights, feature_device=feature_device)

    def _settings(self) -> Settings:
        """The config's groups `features` and `semantic`, as the command would compose them."""
        semantic = read_choice("semantic", self.semantic) | {"standardize": self.standardize}
        if self.templates is not None:
            semantic["templates"] = self.templates
        if self.features is None:
            return {"features": read_choice("features", "auto"), "semantic": semantic}
        return {"features": features_config(self.features), "semantic": semantic}

    def _trainer(self) -> Trainer:
        named = {"lam": self.lam, "sigma": self.sigma}
        given = {name: value for name, value in named.items() if value is not None}
        method = named_method(self.method, self.loss, self.phantom, given | dict(self.options or {}))
        tuner = Tuner(self.tune, self.folds, criterion=self.criterion)
        return Trainer(method, tuner, self.generalized, self.calibrate, self.seen_offset)

    def _adopt(self, predictor: Predictor) -> Self:
        self._predictor, model = predictor, predictor.model
        self.n_features_in_, self.hyperparameters_ = model.feature_width, model.hyperparameters
        self.__dict__.pop("feature_names_in_", None)
        if model.feature_names:
            self.feature_names_in_ = np.array(model.feature_names, dtype=object)
        self.classes_ = label_array([model.classes[place] for place in model.candidates()])
        return self

    def _fitted(self) -> Predictor:
        check_is_fitted(self)
        return self._predictor

    @public_call()
    def _scores(self, X: Any, descriptions: Any) -> np.ndarray:
        predictor = self._fitted()
        blocks = predictor.scores(predictor.batches(X), predictor.candidates(descriptions))
        return np.concatenate([scores.cpu().numpy() for scores in blocks])


def _as_weights(sample_weight: Any, count: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(count)
    weights = as_matrix([np.asarray(sample_weight)], "sample_weight", np.float64)[0]
    if len(weights) != count or weights.min() < 0 or not weights.any():
        raise InputError(f"sample_weight must be {count:,} numbers, none negative and not all zero.")
    return weights
