"""Writes models and stopped runs with a released commit's code. It runs as by `python -c` in that tree.

What `released` names is where the releases kept it, and does not follow a module that moves today.
"""

import json
import os
import pickle
import pkgutil
import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import synczsl
from synczsl import ZeroShotClassifier
from synczsl.cli.main import main

WORDS = ["red", "tall", "furry", "horned"]
UPDATABLE = ("exemplar", "plus")
ONE_PER_SCORER = ("ovo", "plus", "exemplar", "conse", "costa", "dap", "iap", "eszsl")
TREES = ["ash", "birch", "cedar", "elm", "fir", "oak"]


def released(*path):
    return pkgutil.resolve_name(".".join(path))


def save_trained(problem, method, file):
    released("synczsl", "model", "file", "save_model")(problem.model(problem.train(method)), file)


def traits(count, seed=0):
    """Measurements, categories and an unknown cell, for the labels below `count`."""
    weights = np.random.default_rng(seed).uniform(10, 900, count)
    homes = np.resize(["marsh", "wood"], count)
    return pd.DataFrame({"weight": weights, "home": homes, "wing": [np.nan, *weights[:0:-1] ** 0.5]})


def outputs_of(model, features, name):
    """What a model of format version 2 answers, also about new classes and after further updates."""
    noise = np.random.default_rng(0).normal(size=features.shape)
    outputs = {
        "classes": model.classes_.astype(str),
        "scores": model.decision_function(features),
        "probabilities": model.predict_proba(features),
        "unfamiliar": model.is_unfamiliar(np.r_[features, noise]),
    }
    if name == "prose":
        outputs["new"] = model.decision_function(features, {"elf": "red red tall", "imp": "horned, furry"})
    if name == "traits":
        outputs["new"] = model.decision_function(features, traits(3, seed=1))
    if name.startswith("clip"):
        outputs["new"] = model.decision_function(features, {"elf": noise[0], "imp": noise[1]})
    if name in UPDATABLE:
        outputs["adapted"] = model.adapt(features).predict(features).astype(str)
    if name.startswith(UPDATABLE) and name.endswith((*UPDATABLE, "taught")):
        outputs["taught"] = model.partial_fit(features[:2], ["later"] * 2).predict(features).astype(str)
    return outputs


def write_methods(folder, names=None):
    problems = released("tests", "problems")
    problem = problems.zero_shot(6, 3, kinds=("binary", "word_vectors"), generalized=True)
    np.save(folder / "features.npy", problem.features)
    for name in names or problems.METHODS:
        save_trained(problem, problems.METHODS[name], folder / f"{name}.safetensors")
    return problem


def write_version_2_models(folder, problem):
    features, labels = problem.features, problem.task.labels
    for name in UPDATABLE:
        model = ZeroShotClassifier.load(folder / f"{name}.safetensors")
        model.adapt(features).save(folder / f"{name} adapted.safetensors")
        model.adapt(features, even=True).save(folder / f"{name} adapted evenly.safetensors")
        model.partial_fit(features[:4], ["new", "new", *model.classes_[-2:]])
        model.save(folder / f"{name} taught.safetensors")

    values = np.random.default_rng(0).integers(1, 6, (9, 4))
    texts = [" ".join(np.repeat(WORDS, counts)) for counts in values]
    sources = {"prose": ("text", dict(enumerate(texts))), "attributes": ("attributes", values)}
    for name, (semantic, descriptions) in sources.items():
        model = ZeroShotClassifier(semantic=semantic, lam=1e-3, sigma=1, folds=2)
        model.fit(features[labels < 6], labels[labels < 6], descriptions).save(folder / f"{name}.safetensors")

    problems = released("tests", "problems")
    combined = problems.zero_shot(6, 3, kinds=("attributes", "word_vectors"))
    for name in ("ovo", "exemplar"):
        save_trained(combined, problems.METHODS[name], folder / f"combined {name}.safetensors")


def write_version_3_models(folder, problem):
    problems = released("tests", "problems")
    with_vectors = problems.with_clip(10, 3, generalized=True, width=problem.features.shape[1])
    for name, method in problems.TEXT_METHODS.items():
        save_trained(with_vectors, method, folder / f"clip {name}.safetensors")

    features, labels = problem.features, problem.task.labels
    model = ZeroShotClassifier(standardize=True, lam=1e-3, sigma=1, folds=2)
    model.fit(features[labels < 6], labels[labels < 6], traits(9)).save(folder / "traits.safetensors")

    model = ZeroShotClassifier.load(folder / "clip exemplar.safetensors")
    model.partial_fit(features[:3], ["new", "new", model.classes_[0]])
    model.save(folder / "clip exemplar taught.safetensors")
    (folder / "clip exemplar taught.pickle").write_bytes(pickle.dumps(model))


def fitted_on_photos(folder):
    """A model of CLIP's two encoders, and one of timm's."""
    photos = sorted(photo for name in TREES[:4] for photo in (folder / "images" / name).iterdir())
    labels, values = [photo.parent.name for photo in photos], np.random.default_rng(0).random((6, 3))

    clip = {"library": "open_clip", "name": str(folder / "clip"), "precision": "float32"}
    by_name = ZeroShotClassifier("cosine", semantic="clip", features=clip, templates=["a {} tree"], folds=2)
    by_name.fit(photos, labels, TREES)

    timm = {"library": "timm", "name": "test_vit", "weights": str(folder / "weights.safetensors")}
    timm |= {"crop": 32, "pooling": "avg", "power": 0.5, "precision": "float32"}
    by_values = ZeroShotClassifier(features=timm, lam=1e-3, sigma=1, folds=2)
    by_values.fit(photos, labels, dict(zip(TREES, values, strict=True)))
    return {"clip": by_name, "timm": by_values}


def outputs_on_photos(model, folder, name):
    new = {"clip": {"yew": "Dark. It has needles.", "rowan": "Red berries"}, "timm": np.eye(3)}[name]
    photos = folder / "images"
    return {"scores": model.decision_function(photos), "new": model.decision_function(photos, new)}


def write_photo_models(folder):
    released("tests", "cli", "test_clip_names", "write_photos")(folder / "images", TREES, count=2)
    released("tests", "features", "tiny_clip", "write_tiny_clip")(folder / "clip")
    released("tests", "features", "test_timm", "saved")("test_vit", folder)
    os.environ["SYNCZSL_CACHE"] = str(folder / "cache")
    for name, model in fitted_on_photos(folder).items():
        model.save(folder / f"{name}.safetensors")
        np.savez(folder / f"{name}.npz", **outputs_on_photos(model, folder, name))


def write_runs(folder, jobs):
    """Each run saves at every chance, stops where its job says, and leaves the keys that it saved."""
    package = "training" if Path.cwd().name == "fd54a89" else "runtime"
    checkpoint_folder = released("synczsl", package, "checkpoint_folder", "CheckpointFolder")
    save, keys = checkpoint_folder.save, []
    assert Path(synczsl.__file__).resolve().is_relative_to(Path.cwd().resolve())

    def save_and_stop(self, key, state):
        save(self, key, state)
        keys.append(key)
        if any(re.search(place, name) for name in (key, *state)):
            raise KeyboardInterrupt

    checkpoint_folder.is_due, checkpoint_folder.save = lambda self: True, save_and_stop
    for name, (place, overrides) in jobs.items():
        code = None
        try:
            main(["train", *overrides, f"hydra.run.dir={folder / name}"])
        except SystemExit as stop:
            code = stop.code
        assert code == (None if place == "never" else 130), (name, code)
        (folder / f"{name}.json").write_text(json.dumps(keys))
        keys.clear()


def write_all(folder, jobs):
    release = Path.cwd().name
    if release == "250e190":
        episodes = released("synczsl", "tuning", "validation_episodes")
        fewer = {"MOST_DRAWS": 1, "PRIORS": episodes.PRIORS[::7], "TRANSDUCTIVE": episodes.TRANSDUCTIVE[::3]}
        with mock.patch.multiple(episodes, **fewer):  # Most of the time would go to these.
            problem = write_methods(folder, ONE_PER_SCORER)
            write_version_2_models(folder, problem)
            write_version_3_models(folder, problem)
        write_photo_models(folder / "photos")
    else:
        problem = write_methods(folder)
    if release == "88e37d8":
        write_version_2_models(folder, problem)
    for file in folder.glob("*.safetensors"):
        model, features = ZeroShotClassifier.load(file), problem.features
        outputs = (
            {"scores": model.decision_function(features)}
            if release == "fd54a89"
            else outputs_of(model, features, file.stem)
        )
        np.savez(file.with_suffix(".npz"), **outputs)
    write_runs(folder, jobs)


if __name__ == "__main__":
    write_all(Path(sys.argv[1]), json.loads(sys.argv[2]))
