"""The Python interface, in scikit-learn's manner, on features or photos."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from synczsl.data.arrays import as_matrix, label_array
from synczsl.errors import InputError, naming_arguments
from synczsl.methods.by_name import named_method
from synczsl.model.classifier import SynthesizedClassifier
from synczsl.model.evidence import Explanation
from synczsl.model.file import model_bytes, model_from_bytes, save_model
from synczsl.model.losses import LossFunction
from synczsl.model.transductive import choosing_among
from synczsl.nested_params import NestedParams
from synczsl.pipeline.from_python import PythonRun
from synczsl.pipeline.trainer import Trainer
from synczsl.predictor import Predictor
from synczsl.reporting.progress_bars import ProgressBars
from synczsl.runtime.configs import choices, read_choice
from synczsl.runtime.devices import choose_device, choose_feature_device
from synczsl.runtime.files import write_text
from synczsl.runtime.numerics import default_numerics
from synczsl.runtime.run_files import MODEL
from synczsl.runtime.validators import one_of, whole_number
from synczsl.training.grid import Setting
from synczsl.training.method import Context
from synczsl.tuning.tuner import Tuner

HEATMAP_PIXELS = 256


@contextmanager
def public_call() -> Iterator[None]:
    """Messages name Python's arguments, and the caller's default dtype and autocast are set aside."""
    with naming_arguments(), default_numerics():
        yield


class ZeroShotClassifier(ClassifierMixin, NestedParams):
    """Classifies among classes that have a description but no training samples.

    Parameters
    ----------
    method : "sync" (the paper's), "sync_plus", "exemplar", "cosine" (plain CLIP), or a baseline's name.
    loss : "ovo", "cs", "struct", or a function or module from scores and labels to their mean loss. For SynC.
    phantom : "fixed", "bilevel", "learned" or "metric". For SynC.
    semantic : "attributes", "binary", "word_vectors", "text", or "combined" for a pair of descriptions.
        "clip" takes class vectors in the features' own space, or names for a CLIP backbone to encode;
        "combined_clip" takes attributes too.
    standardize : give each attribute a mean of 0 and a deviation of 1 over the seen classes.
    features : the backbone that turns photos into vectors: a name such as "resnet50", or a mapping of the
        config's `features` keys. None is GoogLeNet for photos, and no backbone for vectors.
    templates : CLIP's prompts for a class's name, such as ["a photo of a {}."].
    lam, sigma : the penalty's weight and the similarity's width. None is cross-validated, a number is
        fixed, and a list is searched.
    options : the method's and the phantoms' other settings, such as {"ratio": 0.2}. `set_params` and
        searches reach each as `options__ratio`.
    tune : "classwise" folds share no class; "samplewise" folds share all.
    folds : their number; 0 skips cross-validation, where every hyper-parameter is given.
    criterion : what chooses the hyper-parameters: the held-out "likelihood", or "accuracy".
    generalized : generalized zero-shot learning: the seen classes are candidates too, by calibrated stacking.
    calibrate : False skips what probabilities, OOD detection, `partial_fit` and `adapt` need.
    binary_margin : with two candidates, `decision_function` gives the second's lead (n,), as `roc_auc` needs.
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
    describes the label c. X is features (N, D), or photos: paths, a folder or PIL images.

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
        features: str | Mapping[str, Any] | None = None,
        templates: Sequence[str] | None = None,
        lam: Setting = None,
        sigma: Setting = None,
        options: Mapping[str, Any] | None = None,
        tune: str = "classwise",
        folds: int = 5,
        criterion: str = "likelihood",
        generalized: bool = False,
        calibrate: bool = True,
        binary_margin: bool = False,
        device: str = "auto",
        seed: int = 0,
    ) -> None:
        self.method, self.loss, self.phantom, self.semantic = method, loss, phantom, semantic
        self.lam, self.sigma, self.options = lam, sigma, options
        self.tune, self.folds, self.criterion = tune, folds, criterion
        self.generalized, self.calibrate = generalized, calibrate
        self.features, self.templates, self.binary_margin = features, templates, binary_margin
        self.standardize, self.device, self.seed = standardize, device, seed

    @public_call()
    @torch.inference_mode(False)  # A loss of the caller's is differentiated.
    def fit(self, X: Any, y: Any = None, descriptions: Any = None) -> Self:
        """Learn from X with labels y (N,). Described classes that y lacks are the unseen.

        X is features (N, D), or photos. If it is a folder with a folder for each class, y may be None.
        With semantic="clip", X may be None too, which gives plain CLIP.
        """
        if descriptions is None:
            raise InputError(
                'fit needs descriptions. In scikit-learn\'s tools: params={"descriptions": ...}.'
            )
        one_of("semantic", self.semantic, choices("semantic"))
        one_of("standardize", self.standardize, (False, True))
        kinds, seed = read_choice("semantic", self.semantic)["sources"], whole_number("seed", self.seed, 0)
        feature_device = choose_feature_device(self.device)
        with closing(ProgressBars()) as bars:
            device, context = choose_device(self.device), Context(seed, report=bars.report)
            run = PythonRun(
                self._trainer(),
                kinds,
                self.features,
                self.templates,
                device,
                context,
                feature_device,
                self.standardize,
            )
            model, trained = run.train(X, y, descriptions, self.method)
        self.cv_score_ = self.cv_error_ = self.cv_chance_ = None
        if validation := trained.selection.validation:
            self.cv_score_ = validation.accuracy / 100
            self.cv_error_ = validation.standard_error / 100
            self.cv_chance_ = validation.chance / 100
        target = (model.backbone or {}).get("target")
        return self._adopt(Predictor(model, trusted_target=target, feature_device=feature_device))

    @public_call()
    def partial_fit(self, X: Any, y: Any = None, descriptions: Any = None) -> Self:
        """A few-shot update on the support set X. `descriptions` may describe new classes."""
        taught, _ = self._fitted().taught(X, y, descriptions)
        return self._adopt(taught)

    @public_call()
    def adapt(self, X: Any, descriptions: Any = None, *, even: bool = False) -> Self:
        """Transductive inference: a new estimator, refined on the unlabelled batch X.

        Its `classes_` are those in `descriptions`, if any. `even` says that they are equally frequent in X.
        """
        predictor = self._fitted()
        refined = predictor.adapted(predictor.batches(X), predictor.candidates(descriptions), even)
        return copy.copy(self)._adopt(replace(predictor, model=choosing_among(predictor.model, refined)))

    def decision_function(self, X: Any, descriptions: Any = None) -> np.ndarray:
        """Scores (n, C) for `classes_`, or else for the classes in `descriptions`, in their order."""
        scores = self._scores(X, descriptions)
        return scores[:, 1] - scores[:, 0] if self.binary_margin and scores.shape[1] == 2 else scores

    @public_call()
    def predict_proba(self, X: Any, descriptions: Any = None) -> np.ndarray:
        """Calibrated probabilities (n, C), for the classes of `decision_function`."""
        inverse_temperature, _ = self._fitted().model.checked_calibration()
        return softmax(inverse_temperature * self._scores(X, descriptions).astype(np.float64), axis=1)

    @public_call()
    def predict(self, X: Any, descriptions: Any = None) -> np.ndarray:
        """Labels (n,) from `classes_`, or else from the classes in `descriptions`."""
        predictor = self._fitted()
        candidates = predictor.candidates(descriptions)
        best = predictor.all_top_k(predictor.batches(X), candidates, top=1)
        return label_array(candidates.labels)[best.places[:, 0]]

    @public_call()
    @torch.inference_mode(False)  # Both the shares and the heat maps come from gradients.
    def explain(self, X: Any, descriptions: Any = None, *, heatmaps: bool = True) -> list[Explanation]:
        """For each input, what decided between its two best classes, and for a photo where the model looked.

        A heat map has the photo's shape, scaled down to 256 pixels a side if it is larger.
        """
        predictor = self._fitted()
        candidates = predictor.candidates(descriptions)
        return list(predictor.explanations(predictor.batches(X), candidates, HEATMAP_PIXELS * heatmaps))

    @public_call()
    def is_unfamiliar(self, X: Any) -> np.ndarray:
        """(n,) bool: which inputs are out of distribution (OOD), unlike anything in training."""
        predictor = self._fitted()
        predictor.model.checked_calibration("tell what is unfamiliar")
        return predictor.all_top_k(predictor.batches(X), predictor.model.own([0]), top=1).unfamiliar

    @public_call()
    def score(self, X: Any, y: Any = None, descriptions: Any = None, sample_weight: Any = None) -> float:
        """Per-class accuracy, from 0 to 1. `sample_weight` (n,) weighs the samples within each class."""
        predictor = self._fitted()
        candidates = predictor.candidates(descriptions)
        batches, labels, _ = predictor.labelled(X, y, candidates)
        if others := set(labels).difference(candidates.labels):
            hint = " To cross-validate, hold whole classes out: cv=synczsl.ClasswiseKFold()."
            raise InputError(
                f"y has the labels {sorted(others, key=str)[:8]}, which are not among the candidates."
                + hint * bool(others.intersection(predictor.model.classes))
            )
        place_of = {label: place for place, label in enumerate(candidates.labels)}
        truth = np.array([place_of[label] for label in labels])
        right = predictor.all_top_k(batches, candidates, top=1).places[:, 0] == truth
        weights = _as_weights(sample_weight, len(truth))
        hits, sizes = np.bincount(truth, weights * right), np.bincount(truth, weights)
        return float(np.mean(hits[sizes > 0] / sizes[sizes > 0]))

    @public_call()
    def to_module(self, descriptions: Any = None) -> SynthesizedClassifier:
        """`decision_function` as an `nn.Module`, which can follow a backbone in an `nn.Sequential`."""
        predictor = self._fitted()
        return predictor.model.classifier_for(predictor.candidates(descriptions))

    @public_call()
    @torch.inference_mode(False)
    def to_html(self, X: Any, path: Path | str, descriptions: Any = None, *, heatmaps: bool = False) -> None:
        """Write the page that `synczsl predict --out X.html` writes."""
        predictor = self._fitted()
        candidates = predictor.candidates(descriptions)
        write_text(Path(path), predictor.page(predictor.batches(X), candidates, with_heatmaps=heatmaps))

    @public_call()
    def export(self, path: Path | str, descriptions: Any = None, *, from_features: bool = False) -> None:
        """Write an .onnx or .pt2 file, from pixels if the model has a backbone and unless `from_features`."""
        predictor = self._fitted()
        predictor.export(Path(path), predictor.candidates(descriptions), from_features)

    def save(self, path: Path | str) -> None:
        """Write the model in the format that `synczsl train` writes and `synczsl predict` reads."""
        save_model(self._fitted().model, Path(path, MODEL) if Path(path).is_dir() else Path(path))

    @classmethod
    @public_call()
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
        predictor = Predictor.load(Path(path), device, backbone, weights)
        model = predictor.model
        generalized, standardize = model.seen_offset is not None, bool(model.space.sources[0].mean)
        return cls(model.method, standardize=standardize, generalized=generalized, device=device)._adopt(
            predictor
        )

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
            gpus = torch.backends.mps if str(self.device) == "mps" else torch.cuda
            name = self.device if gpus.is_available() else "cpu"
            model, feature_device = (
                model_from_bytes(content, choose_device(name)),
                choose_feature_device(name),
            )
            self._predictor = Predictor(model, trusted_target, weights, feature_device=feature_device)

    def _trainer(self) -> Trainer:
        given = {
            name: value for name, value in (("lam", self.lam), ("sigma", self.sigma)) if value is not None
        }
        method = named_method(self.method, self.loss, self.phantom, given | dict(self.options or {}))
        tuner = Tuner(self.tune, self.folds, criterion=self.criterion)
        return Trainer(method, tuner, self.generalized, self.calibrate)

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
