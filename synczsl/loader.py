"""`load_dataset`: any data set as the arrays that the estimator takes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions, is_prose, needs_encoding
from synczsl.data.names import listed
from synczsl.data.photos import as_photos
from synczsl.data.task import Task
from synczsl.errors import InputError, naming_arguments
from synczsl.inputs.screening import screened
from synczsl.pipeline.loading import build_dataset, with_located_paths
from synczsl.pipeline.make_task import make_task
from synczsl.runtime.configs import Settings, choices, data_folder, read_choice
from synczsl.runtime.memory import free_memory
from synczsl.runtime.validators import one_of, whole_number
from synczsl.semantics.kinds import describe


class NamedVectors(dict[str, np.ndarray]):
    """{class: vector}, with the attributes' names in `columns`."""

    def __init__(self, vectors: Iterable[tuple[str, np.ndarray]] = (), columns: Sequence[str] = ()) -> None:
        super().__init__(vectors)
        self.columns = list(columns)


@dataclass(frozen=True, repr=False)
class ZeroShotData:
    """A data set, split for zero-shot learning. `load_dataset` returns it.

    Features are float32. Photos are paths, or PIL images where they have no files.

    Attributes
    ----------
    X_train : (N, D) features, or (N,) photos
        The seen classes' training samples.
    y_train : (N,) ndarray
        Their class names.
    X_test : (n, D) features, or (n,) photos
        The unseen classes' samples; with `generalized`, the seen classes' test samples too.
    y_test : (n,) ndarray
        Their class names.
    descriptions : dict, or a pair of them
        {class: (A,) vector} or {class: text} for every class; a pair for two sources. For attributes,
        `descriptions.columns` has their names.
    """

    X_train: np.ndarray
    y_train: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    descriptions: Any

    def __repr__(self) -> str:
        sizes = [f"{len(y):,} samples of {len(set(y)):,} classes" for y in (self.y_train, self.y_test)]
        kind = "photos" if self.X_train.ndim == 1 else f"{self.X_train.shape[1]:,} features"
        return f"<ZeroShotData of {kind}: trains on {sizes[0]}, tests on {sizes[1]}>"


@naming_arguments()
def load_dataset(
    name: str | Path,
    data_root: str | Path | None = None,
    *,
    semantic: str = "attributes",
    semantic_path: str | Path | None = None,
    generalized: bool = False,
    use_images: bool = False,
    seed: int = 0,
    **keys: Any,
) -> ZeroShotData:
    """Load a data set with the split that `synczsl train` would use.

    Parameters
    ----------
    name : str or path
        A choice of the config's `dataset`, such as "cub"; or your own folder.
    data_root : path, optional
        Holds a folder for each data set. By default `$SYNCZSL_DATA`, or else the cache folder.
    semantic : str
        The kind of description, as for `ZeroShotClassifier`.
    semantic_path : path, optional
        A file of descriptions, as the config's `semantic.path`.
    generalized : bool
        Whether to test on held-out samples of the seen classes too.
    use_images : bool
        Whether to give the photos even where features are stored.
    seed : int
        Draws random splits.
    **keys
        The data set's own config keys, such as `split=0` or `label_file="y.txt"`.

    Returns
    -------
    ZeroShotData
        The training samples, the test samples and the descriptions.
    """
    one_of("semantic", semantic, choices("semantic"))
    config = _dataset_config(name, data_root, whole_number("seed", seed, 0), keys)
    described_by = read_choice("semantic", semantic) | {"path": str(semantic_path) if semantic_path else None}
    features = {"name": "photos" if use_images else "auto"}
    settings = with_located_paths({"dataset": config, "features": features, "semantic": described_by})
    dataset = build_dataset(settings)
    sources = describe(dataset, settings["semantic"]["sources"], settings["semantic"]["path"])
    task = make_task(dataset, sources, generalized=generalized, seed=seed)

    parts = task.train_rows, np.sort(np.concatenate([task.test_rows, task.test_seen_rows]))
    X_train, X_test = _samples(dataset, task, parts, use_images)
    y_train, y_test = (np.array(task.classes)[task.labels[rows]] for rows in parts)
    encoded = (task.descriptions[kind] if needs_encoding(given) else given for kind, given in sources.items())
    described = tuple(_by_class(source, set(task.classes)) for source in encoded)
    return ZeroShotData(X_train, y_train, X_test, y_test, described if len(described) > 1 else described[0])


def _dataset_config(name: str | Path, data_root: str | Path | None, seed: int, keys: Settings) -> Settings:
    if name not in choices("dataset"):
        if not Path(name).expanduser().is_dir():
            raise InputError(f"{name} is no folder, and none of {', '.join(choices('dataset'))}.")
        name, keys = "folder", keys | {"path": name}
    config = read_choice("dataset", str(name))
    known = config.keys() - {"_target_", "root"}
    if unknown := keys.keys() - known:
        raise InputError(f"{name} has no key {listed(sorted(unknown))}. It has {listed(sorted(known), 20)}.")
    references = {"${data_root}": str(data_root or data_folder()), "${seed}": seed}
    config = {key: references.get(str(value), value) for key, value in config.items()}
    return config | {key: str(value) if isinstance(value, Path) else value for key, value in keys.items()}


def _samples(dataset: Dataset, task: Task, parts: Sequence[np.ndarray], use_images: bool) -> list[np.ndarray]:
    if not len(dataset.labels):
        return [np.zeros(0, dtype=object) for _ in parts]
    if dataset.stored_features and not use_images:
        features = screened(dataset.stored_features(), task, f"{dataset.name}'s features")
        needed = 4 * features.shape[1] * sum(map(len, parts))
        if needed > free_memory():
            raise InputError(
                f"{dataset.name}'s features need {needed / 1e9:.1f} GB, more than is free. "
                "`synczsl train` streams the test samples from disk."
            )
        return [np.asarray(features[rows], dtype=np.float32) for rows in parts]
    if dataset.images is None:
        raise InputError(f"{dataset.name} has no {'photos' if use_images else 'features or photos'}.")
    images = dataset.images()
    return [np.fromiter(as_photos(images, rows), dtype=object, count=len(rows)) for rows in parts]


def _by_class(source: Descriptions, classes: set[str]) -> dict[str, Any]:
    """In the order that the data set lists them, which a loss with class weights relies on."""
    pairs = [pair for pair in zip(source.classes, source.values, strict=True) if pair[0] in classes]
    if is_prose(source):
        return {name: text for name, (text,) in pairs}
    return NamedVectors(pairs, source.columns)
