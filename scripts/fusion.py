"""Measure `method=fusion` and adapting against plain SigLIP, on stored features of real photos.

    python scripts/fusion.py splits|small|adapt [--data ROOT] [--sets birds scenes] [--seeds N]

ROOT/embeddings/SET holds siglip.npy, dinov2.npy, labels.txt, classes.txt and text.npy, and ROOT/SET holds
attributes.csv and unseen.txt. A row gives the plain model's mean, then ours with its standard deviation.
"""

import argparse
import csv
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from synczsl import ZeroShotClassifier
from synczsl.runtime.configs import data_folder

DRAWS = 20


class Photos(NamedTuple):
    """Classes are numbered by their rows in attributes.csv."""

    siglip: np.ndarray
    dinov2: np.ndarray
    labels: np.ndarray
    attributes: np.ndarray
    texts: np.ndarray
    unseen: np.ndarray

    def features(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.siglip[rows], self.dinov2[rows]

    def plain(self, rows: np.ndarray, classes: np.ndarray) -> np.ndarray:
        return classes[(self.siglip[rows] @ self.texts[classes].T).argmax(1)]


Figures = Iterator[tuple[str, float, float]]  # a name, the plain model's figure, and ours


def read(root: Path, name: str) -> Photos:
    folder = root / "embeddings" / name
    _, *rows = csv.reader((root / name / "attributes.csv").read_text().splitlines())
    number = {row[0]: place for place, row in enumerate(rows)}

    def listed(path: Path) -> np.ndarray:
        return np.array([number[line] for line in path.read_text().splitlines()])

    siglip, dinov2, texts = (np.load(folder / f"{x}.npy").astype("f4") for x in ("siglip", "dinov2", "text"))
    texts = texts[listed(folder / "classes.txt").argsort()]
    texts /= np.linalg.norm(texts, axis=1, keepdims=True)
    attributes = np.array([row[1:] for row in rows], dtype=float)
    return Photos(
        siglip, dinov2, listed(folder / "labels.txt"), attributes, texts, listed(root / name / "unseen.txt")
    )


def accuracy(truth: np.ndarray, guesses: np.ndarray) -> float:
    return 100 * float(np.mean([np.mean(guesses[truth == label] == label) for label in np.unique(truth)]))


def one_task(data: Photos, classes: np.ndarray, unseen: np.ndarray, tested: int, seed: int) -> Figures:
    """Train on the seen classes' photos, less `tested` of each."""
    random, seen = np.random.default_rng(seed), np.setdiff1d(classes, unseen)
    by_class = [random.permutation(np.flatnonzero(data.labels == label)) for label in seen]
    training = np.concatenate([rows[tested:] for rows in by_class])
    described = tuple(
        dict(zip(classes.tolist(), x[classes], strict=True)) for x in (data.attributes, data.texts)
    )
    model = ZeroShotClassifier(
        "fusion", semantic="combined_clip", generalized=True, calibrate=False, seed=seed
    )
    model.fit(data.features(training), data.labels[training], described)

    new = np.flatnonzero(np.isin(data.labels, unseen))
    scores = model.decision_function(data.features(new))
    among_unseen = np.where(np.isin(model.classes_, unseen), scores, -np.inf).argmax(1)
    yield (
        "among unseen",
        *(accuracy(data.labels[new], x) for x in (data.plain(new, unseen), model.classes_[among_unseen])),
    )
    if tested:
        sides = {"seen": np.concatenate([rows[:tested] for rows in by_class]), "unseen": new}
        found = []
        for side, rows in sides.items():
            guesses = data.plain(rows, classes), model.predict(data.features(rows))
            found.append(np.array([accuracy(data.labels[rows], x) for x in guesses]))
            yield f"{side}, among all", *found[-1]
        yield "harmonic mean", *(2 * found[0] * found[1] / np.maximum(found[0] + found[1], 1e-9))


def splits(data: Photos, seeds: int) -> Figures:
    """The folder's own split; then every fourth class unseen, in turn."""
    classes = np.arange(len(data.texts))
    for seed in range(seeds):
        for name, plain, ours in one_task(data, classes, data.unseen, 3, seed):
            yield f"own split: {name}", plain, ours
        folds = [next(one_task(data, classes, classes[first::4], 0, seed))[1:] for first in range(4)]
        yield "four splits: among unseen", *np.mean(folds, axis=0)


def small(data: Photos, seeds: int) -> Figures:
    """Look-alikes: a random class, and those whose names' vectors are nearest. Ten photos a class train."""
    for seen, unseen in ((4, 2), (8, 4), (16, 8)):
        for draw in range(DRAWS):
            random = np.random.default_rng(draw)
            classes = np.argsort(-data.texts @ random.choice(data.texts))[: seen + unseen]
            for name, plain, ours in one_task(data, classes, random.permutation(classes)[:unseen], 5, draw):
                yield f"{seen} + {unseen}: {name}", plain, ours


def adapt(data: Photos, seeds: int) -> Figures:
    """A model of names alone, adapted to batches of unlabelled photos."""
    classes = np.arange(len(data.texts))
    model = ZeroShotClassifier("fusion", semantic="clip")
    one_photo = np.array([0])  # It only shows the blocks' widths.
    model.fit(data.features(one_photo), data.labels[one_photo], dict(enumerate(data.texts)))
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        by_class = [random.permutation(np.flatnonzero(data.labels == c)) for c in random.permutation(classes)]
        shares = np.geomspace(1, 0.1, len(classes))
        batches = {
            "all photos": by_class,
            "long tail": [rows[: round(x * len(rows))] for rows, x in zip(by_class, shares, strict=True)],
            "a fifth of the classes": by_class[::5],
            "three photos a class": [rows[:3] for rows in by_class],
            "later photos, after ten a class": [rows[:10] for rows in by_class],
        }
        for name, batch in batches.items():
            rows = np.concatenate(batch)
            adapted = model.adapt(data.features(rows))
            rows = np.setdiff1d(np.arange(len(data.labels)), rows) if name.startswith("later") else rows
            guesses = data.plain(rows, classes), adapted.predict(data.features(rows))
            yield name, *(accuracy(data.labels[rows], x) for x in guesses)


def main() -> None:
    measures = {measure.__name__: measure for measure in (splits, small, adapt)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--data", type=Path, default=data_folder())
    parser.add_argument("--sets", nargs="+", default=["birds", "scenes"])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    for name in options.sets:
        figures = defaultdict(list)
        for figure, *pair in measures[options.measure](read(options.data, name), options.seeds):
            figures[figure].append(pair)
        for figure, pairs in figures.items():
            (plain, ours), deviation = (
                np.mean(pairs, axis=0),
                np.std(pairs, axis=0, ddof=int(len(pairs) > 1))[1],
            )
            print(f"{name:7} {figure:34} {plain:5.1f} → {ours:5.1f} ± {deviation:.1f}", flush=True)


if __name__ == "__main__":
    main()
