"""Running the commands as a user would, and the small data that they run on."""

import json
import logging
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hydra._internal.hydra import Hydra

from synczsl.cli.main import main
from tests.problems import draw_clip

REPO = Path(__file__).parents[2]
QUICK = ["loss.lam=1e-4", "semantic.sigma=1", "tune.folds=2"]
# Spares most of the search of exemplar and sync_plus.
FEW_CANDIDATES = ["method.shrinkage=1", "method.ridge=0.3", "method.power=1", "method.balance=0"]


def mode_if_set(hydra, config_name, overrides, get_mode=Hydra.get_mode):
    """Hydra composes the whole config once just to read `hydra.mode`, which only experiments set."""
    may_be_set = any("experiment" in text or "hydra.mode" in text for text in overrides)
    return get_mode(hydra, config_name, overrides) if may_be_set else None


def synczsl(*arguments):
    """In this process, which spares importing torch again."""
    root = logging.getLogger()
    with (
        mock.patch.object(root, "handlers", []),
        mock.patch.object(sys, "argv", ["synczsl"]),
        mock.patch.object(Hydra, "get_mode", mode_if_set),
        mock.patch.dict(os.environ),
    ):
        try:
            main([str(argument) for argument in arguments])
        finally:
            for handler in root.handlers:
                handler.close()


def python(*arguments, threads=1, cwd=REPO):
    """In a process of its own."""
    settings = {"OMP_NUM_THREADS": str(threads), "OMP_WAIT_POLICY": "PASSIVE", "GLOO_SOCKET_IFNAME": "lo"}
    command, environment = [sys.executable, *map(str, arguments)], os.environ | settings
    return subprocess.run(command, capture_output=True, text=True, env=environment, cwd=cwd, timeout=600)


def refusal(*arguments):
    """The one-line message with which the command exits."""
    with pytest.raises(SystemExit) as stopped:
        synczsl(*arguments)
    message = stopped.value.code
    assert message.startswith("Error: ")
    assert "\n" not in message
    return message


def results_in(folder):
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))


def train(folder, *overrides):
    synczsl("train", *overrides, f"hydra.run.dir={folder}")
    return results_in(folder)


def code_blocks(page, language, tree=REPO):
    return re.findall(rf"```{language}\n(.*?)```", (tree / page).read_text(encoding="utf-8"), re.DOTALL)


def write_attributes(path, names, values, columns=None):
    columns = columns or [f"trait {letter}" for letter in "abcdefgh"[: values.shape[1]]]
    rows = [["class", *columns], *([name, *map(str, row)] for name, row in zip(names, values, strict=True))]
    path.write_text("".join(",".join(row) + "\n" for row in rows), encoding="utf-8")


def write_folder(folder, classes=24, unseen=6, per_class=10, width=16, noise=0.5):
    """Features that are linear in six attributes, with word vectors that are a noisy copy of those."""
    random = np.random.default_rng(0)
    names = [f"kind{chr(97 + number // 26)}{chr(97 + number % 26)}" for number in range(classes)]
    attributes, labels = random.random((classes, 6)).round(3), np.repeat(np.arange(classes), per_class)
    features = attributes[labels] @ random.normal(size=(6, width))
    folder.mkdir(parents=True)
    write_attributes(folder / "attributes.csv", names, attributes)
    np.save(folder / "features.npy", features + noise * random.normal(size=features.shape))
    (folder / "labels.txt").write_text("\n".join(names[label] for label in labels))
    (folder / "unseen.txt").write_text("\n".join(names[-unseen:]))
    vectors = attributes - 0.5 + 0.1 * random.normal(size=attributes.shape)
    lines = (" ".join([name, *map(str, row)]) for name, row in zip(names, vectors, strict=True))
    (folder / "words.vec").write_text("\n".join(lines))
    return ["dataset=folder", f"dataset.path={folder}"]


def write_clip_folder(folder, classes=24, unseen=6, **sizes):
    """Image and text embeddings in one space, with attributes beside them."""
    features, labels, attributes, texts = draw_clip(classes, **sizes)
    names = [f"kind{chr(97 + number // 26)}{chr(97 + number % 26)}" for number in range(classes)]
    folder.mkdir(parents=True)
    write_attributes(folder / "attributes.csv", names, attributes)
    np.save(folder / "features.npy", features)
    np.save(folder / "text.npy", texts)
    (folder / "classes.txt").write_text("\n".join(names))
    (folder / "labels.txt").write_text("\n".join(names[label] for label in labels))
    (folder / "unseen.txt").write_text("\n".join(names[-unseen:]))
    return ["dataset=folder", f"dataset.path={folder}", "semantic.path=text.npy"]
