"""From a composed config to the objects that it describes."""

import logging
from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf

from synczsl.cli.arguments import PATH_KEYS
from synczsl.compat.old_files import with_stored_targets
from synczsl.errors import InputError
from synczsl.evaluation.evaluate import UpdateEvaluation
from synczsl.pipeline.loading import with_located_paths
from synczsl.pipeline.trainer import Trainer
from synczsl.runtime.configs import Settings, build, cache_folder, flattened
from synczsl.runtime.validators import number, one_of, whole_number
from synczsl.semantics.kinds import KINDS
from synczsl.training.method import Context, PrototypeMethod
from synczsl.tuning.tuner import Tuner

log = logging.getLogger(__name__)

OF_CLIP = ("blend", "seen_weight", "seen_ridge")
# Keys that are no part of a run's identity. What the last of them do shows in the digest of the data.
OF_THE_MACHINE = ("device", "dataset.root", "features.batch_size", "features.workers")
AFTER_TRAINING = ("refit", "shots", "transductive")
IN_THE_DIGEST = ("dataset.label_column", "dataset.split_column", "semantic.standardize", "semantic.variable")
ALIASES: dict[str | None, str] = {"sync_cs": "sync", "sync_struct": "sync"}  # choices that set the loss too


def plain_settings(config: DictConfig) -> Settings:
    config = config.copy()
    config.data_root = str(config.data_root or cache_folder())
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"{missing[0]} has no value; add {missing[0]}=... to the command.")
    settings: Any = OmegaConf.to_container(config, resolve=True)
    sources = settings["semantic"]["sources"]
    most = len(KINDS) if str(settings["method"].get("_target_")).endswith(".Fusion") else 2
    are_kinds = isinstance(sources, list) and all(kind in KINDS for kind in sources)
    if not (are_kinds and 1 <= len(sources) <= most):
        raise InputError(
            f"semantic.sources must list one or two of {', '.join(KINDS)}, not {sources!r}. "
            "Only method=fusion takes more."
        )
    return with_located_paths(settings)


def build_trainer(settings: Settings) -> Trainer:
    tuner = build("tune", {"_target_": f"{Tuner.__module__}.Tuner", **settings["tune"]})
    method, calibrate = build("method", settings["method"]), settings.get("calibrate", True)
    return Trainer(method, tuner, settings["generalized"], calibrate, settings.get("seen_offset"))


def build_update_evaluation(settings: Settings, trainer: Trainer) -> UpdateEvaluation:
    evaluation = UpdateEvaluation(settings.get("shots"), settings.get("transductive", False))
    has_updates = isinstance(trainer.method, PrototypeMethod) and trainer.calibrate
    if evaluation != UpdateEvaluation() and not has_updates:
        raise InputError(
            "shots and transductive need method=exemplar, sync_plus or fusion, and calibrate=true."
        )
    return evaluation


def wants_refit(settings: Settings) -> bool:
    """Released configs lack the key."""
    one_of("refit", settings.get("refit", False), (False, True))
    return settings.get("refit", False)


def build_context(settings: Settings) -> Context:
    return Context(
        seed=whole_number("seed", settings["seed"], 0),
        tolerance=number("solver.tolerance", settings["solver"]["tolerance"], (1e-12, 0.5)),
        max_iterations=whole_number("solver.max_iterations", settings["solver"]["max_iterations"], 1),
    )


def warn_of_unused(settings: Settings, choices: Mapping[str, str]) -> None:
    """Warn of settings that the method ignores. It is no error, since a sweep may mix methods."""
    method, semantic = settings["method"], settings["semantic"]
    sources, start, ratio = semantic["sources"], settings["phantom"]["start"], settings["phantom"]["ratio"]
    unused = {
        "loss.lam": settings["loss"].get("lam") not in (None, method.get("lam")),
        "semantic.sigma": semantic["sigma"] is not None and "sigma" not in method,
        "semantic.weight": semantic["weight"] is not None and ("weight" not in method or len(sources) < 2),
        **{f"method.{key}": method.get(key) is not None and "clip" not in sources for key in OF_CLIP},
        "loss": choices.get("loss", "ovo") != "ovo" and "loss" not in method,
        "phantom": (choices.get("phantom", "fixed"), ratio) != ("fixed", 1) and "phantom" not in method,
        "phantom.start": start in ("subset", "kmeans") and ratio >= 1,
    }
    for key in filter(unused.get, unused):
        log.warning("%s is set, but has no effect beside the other settings.", key)
    phantom = method.get("phantom", {})
    if "eta" in phantom and not phantom["bilevel"] and phantom["ratio"] >= 1:
        log.warning("With as many phantoms as classes the data do not move them. Set phantom.ratio below 1.")


def identity(settings: Settings) -> dict[str, Any]:
    """The settings that a result depends on. Paths are left out, so that files may move."""
    incidental: tuple[str, ...] = (*OF_THE_MACHINE, *AFTER_TRAINING, *IN_THE_DIGEST, *PATH_KEYS)
    if settings.get("seen_offset") is None:  # Earlier releases lack the key.
        incidental += ("seen_offset",)
    return with_stored_targets({key: value for key, value in flattened(settings) if key not in incidental})


def labels(settings: Settings, choices: Mapping[str, str]) -> dict[str, Any]:
    """Flat, plain values that tell runs apart in a table. Every run has the same keys."""
    is_sync, phantom = "phantom" in settings["method"], settings["phantom"]
    of_sync = {"loss": choices.get("loss"), "phantom": choices.get("phantom"), "ratio": phantom["ratio"]}
    of_sync["bilevel"] = phantom.get("bilevel", False)
    return {
        "experiment": choices.get("experiment"),
        "method": ALIASES.get(choices.get("method"), choices.get("method")),
        **(of_sync if is_sync else dict.fromkeys(of_sync)),
        "tune": settings["tune"]["scheme"],
        "generalized": settings["generalized"],
        "split": settings["dataset"].get("split"),
        "seed": settings["seed"],
    }
