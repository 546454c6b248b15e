"""`fit`: the best model for a folder, with every choice made for the user."""

from contextlib import closing
from pathlib import Path
from typing import Any

from synczsl.data.findings import each_once
from synczsl.estimator import ZeroShotClassifier, public_call
from synczsl.methods.fusion import Fusion
from synczsl.pipeline.choices import choose, settings_for
from synczsl.pipeline.loading import target_of
from synczsl.pipeline.steps import expected_results, held_out_rows, load, refit, train
from synczsl.pipeline.trainer import Stopwatch, Trainer
from synczsl.predictor import Predictor
from synczsl.reporting.progress_bars import ProgressBars
from synczsl.reporting.summary import expectations
from synczsl.reporting.tables import render_facts, show
from synczsl.runtime.devices import choose_feature_device
from synczsl.runtime.validators import whole_number
from synczsl.training.method import Context


@public_call()
@each_once()
def fit(
    folder: str | Path,
    *,
    features: Any = None,
    semantic_path: str | Path | None = None,
    standardize: bool = False,
    device: str = "auto",
    seed: int = 0,
    verbose: bool = True,
    **keys: Any,
) -> ZeroShotClassifier:
    """Train on a folder as `synczsl fit` does: a fusion of its descriptions, with all classes competing.

    Parameters
    ----------
    folder : path
        Photos or stored features with their labels, and the classes' names, attributes or prose. A list of
        names in classes.txt is enough.
    features : str or list of str, optional
        The backbones, in place of SigLIP and DINOv2-small.
    semantic_path : path, optional
        A file of class vectors or of prose, under another name than the usual.
    standardize : bool
        Whether to put the attributes on one scale, as measurements such as lengths need.
    device : str
        As for `ZeroShotClassifier`.
    seed : int
        Fixes every random choice.
    verbose : bool
        Whether to print what was read and chosen, and the accuracy to expect.
    **keys
        The folder's own config keys, such as `label_file="y.txt"`.

    Returns
    -------
    ZeroShotClassifier
        Fitted. Its `expected_` has the printed estimates, in percent.
    """
    path = Path(folder).expanduser()
    given = {f"dataset.{key}": value for key, value in keys.items()}
    named = {
        "features": features,
        "semantic.path": semantic_path,
        "semantic.standardize": standardize or None,
    }
    given |= {key: value for key, value in named.items() if value is not None}
    overrides, facts = choose(path, given)
    if verbose:
        show(render_facts(facts))
    settings = settings_for(path, overrides) | {"seed": whole_number("seed", seed, 0), "device": device}
    settings |= {"generalized": True, "classes": {"seen": None, "unseen": None}}

    with closing(ProgressBars()) as bars:
        context, seconds = Context(seed, report=bars.report), Stopwatch()
        dataset, plan, rows = load(settings, Trainer(Fusion(), generalized=True), bars.report, seconds)
        model, trained = train(plan, rows, "fusion", context, seconds)
        if overrides.get("refit"):
            model, _ = refit(plan, trained, rows, "fusion", held_out_rows(dataset, plan.task), context)

    predictor = Predictor(model, target_of(rows.backbones), feature_device=choose_feature_device(device))
    estimator = ZeroShotClassifier._of(predictor, device)
    estimator.expected_ = expected_results(plan, rows, trained)
    if verbose:
        show(expectations(estimator.expected_))
    return estimator
