"""Writes models and stopped runs with a released commit's code. It runs by `python -c` in that tree."""

import json
import re
import sys
from pathlib import Path

import numpy as np

import synczsl
from synczsl import ZeroShotClassifier
from synczsl.cli.main import main
from synczsl.model.file import save_model
from tests.problems import METHODS, zero_shot

WORDS = ["red", "tall", "furry", "horned"]
UPDATABLE = ("exemplar", "plus")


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
    if name in UPDATABLE:
        outputs["adapted"] = model.adapt(features).predict(features).astype(str)
    if name.startswith(UPDATABLE) and name.endswith((*UPDATABLE, "taught")):
        outputs["taught"] = model.partial_fit(features[:2], ["later"] * 2).predict(features).astype(str)
    return outputs


def write_every_method(folder):
    problem = zero_shot(6, 3, kinds=("binary", "word_vectors"), generalized=True)
    np.save(folder / "features.npy", problem.features)
    for name, method in METHODS.items():
        save_model(problem.model(problem.train(method)), folder / f"{name}.safetensors")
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

    combined = zero_shot(6, 3, kinds=("attributes", "word_vectors"))
    for name in ("ovo", "exemplar"):
        save_model(combined.model(combined.train(METHODS[name])), folder / f"combined {name}.safetensors")


def write_runs(folder, jobs, checkpoint_folder):
    """Each run saves at every chance, stops where its job says, and leaves the keys that it saved."""
    save, keys = checkpoint_folder.save, []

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
    assert Path(synczsl.__file__).resolve().is_relative_to(Path.cwd().resolve())
    is_first = Path.cwd().name == "fd54a89"
    problem = write_every_method(folder)
    if is_first:
        from synczsl.training.checkpoint_folder import CheckpointFolder
    else:
        from synczsl.runtime.checkpoint import CheckpointFolder

        write_version_2_models(folder, problem)
    for file in folder.glob("*.safetensors"):
        model, features = ZeroShotClassifier.load(file), problem.features
        outputs = (
            {"scores": model.decision_function(features)}
            if is_first
            else outputs_of(model, features, file.stem)
        )
        np.savez(file.with_suffix(".npz"), **outputs)
    write_runs(folder, jobs, CheckpointFolder)


if __name__ == "__main__":
    write_all(Path(sys.argv[1]), json.loads(sys.argv[2]))
