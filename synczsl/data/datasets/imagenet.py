"""ImageNet (Deng et al., 2009): 1,000 seen classes, and the rest of the 2011 release unseen."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Images
from synczsl.data.formats.hierarchy import read_edges, read_terms
from synczsl.data.names import listed
from synczsl.data.photos import PhotoFiles
from synczsl.data.published.files import as_path, stored_features
from synczsl.data.published.synsets import SynsetRows, list_photos, read_synsets, synset_folders
from synczsl.errors import InputError

log = logging.getLogger(__name__)

XML = "structure_released.xml"
# Counting hops in the hierarchy does not give these sets, so they are read from the published lists.
SCENARIOS = {"2-hop": "2-hops.txt", "3-hop": "3-hops.txt", "all": "all.txt"}


def load_imagenet(root: Path | str, *, path: Path | str | None) -> Dataset:
    """Rows lie in `path`. Every other file is looked for there, and then in `<root>/imagenet`."""
    home = as_path(root, "data_root") / "imagenet"
    folder = home if path is None else as_path(path, "dataset.path")
    places = list(dict.fromkeys([folder, home]))

    rows, images = _find_rows(folder)
    scenarios = _read_scenarios(folder, places, rows.synsets)
    classes = sorted({*rows.synsets, *scenarios["all"]})
    if len(classes) == len(scenarios["all"]):
        raise InputError(f"{folder} has rows of unseen classes only, which leaves none to train on.")

    hierarchy, words = _find(places, "wordnet.is_a.txt", XML), _find(places, "words.txt", XML)
    edges, terms = read_edges(hierarchy), read_terms(words)
    nodes = {node for edge in edges for node in edge}
    if absent := [name for name in scenarios["all"] if name not in nodes]:
        log.warning("%s lacks %s: each is its own only correct class", hierarchy, listed(absent))

    features, vectors = folder / "features.npy", [place / "terms.vec" for place in places]
    return Dataset(
        name="imagenet",
        classes=classes,
        labels=np.searchsorted(classes, rows.synsets).astype(np.int64)[rows.labels],
        unseen=np.searchsorted(classes, scenarios["all"]).astype(np.int64),
        word_vectors=next((file for file in vectors if file.exists()), None),
        terms=[terms.get(name, []) for name in classes],
        drop_undescribed=True,
        stored_features=stored_features(
            features if features.exists() else folder / "features", len(rows.labels)
        ),
        images=images,
        hierarchy=edges,
        scenarios=scenarios,
    )


def _find(places: Sequence[Path], *names: str) -> Path:
    for place in places:
        for name in names:
            if (place / name).exists():
                return place / name
    raise InputError(f"{' or '.join(names)} is missing: put it in {' or '.join(map(str, places))}.")


def _find_rows(folder: Path) -> tuple[SynsetRows, Callable[[], Images] | None]:
    label_list, folders = folder / "labels.txt", synset_folders(folder)
    if label_list.exists():
        rows = read_synsets(label_list)

        def images() -> Images:
            found, paths = list_photos(folders)
            if found.synsets != rows.synsets or not np.array_equal(found.labels, rows.labels):
                raise InputError(f"{label_list} does not list the images in {folder}, in their sorted order.")
            return PhotoFiles(paths)

        return rows, images if folders else None
    if (folder / "features.npy").exists() or (folder / "features").exists():
        raise InputError(f"{label_list} is missing: it must give the synset id of each row of the features.")
    if not folders:
        hint = "".join(f" One is {file.parent}." for file in sorted(folder.glob("*/labels.txt"))[:1])
        raise InputError(
            f"{folder} has no images or features, and ImageNet is not downloaded. It needs synset folders "
            "(images/n01440764/...), or labels.txt with features.npy or features/*.npy. "
            f"Put them there, or set dataset.path to a folder that has them.{hint}"
        )
    rows, paths = list_photos(folders)
    return rows, lambda: PhotoFiles(paths)


def _read_scenarios(folder: Path, places: Sequence[Path], labelled: Sequence[str]) -> dict[str, list[str]]:
    if (folder / "unseen.txt").exists():
        return {"all": read_synsets(folder / "unseen.txt").synsets}
    seen_list, unseen_list = _find(places, "1k.txt"), _find(places, SCENARIOS["all"])
    seen = set(read_synsets(seen_list).synsets)
    lists = {name: set(read_synsets(_find(places, file)).synsets) for name, file in SCENARIOS.items()}
    unseen = lists["all"] - seen
    if strays := sorted(set(labelled) - seen - unseen):
        raise InputError(
            f"{folder} has rows of {listed(strays)}, which neither {seen_list} nor {unseen_list} lists. "
            "Remove them, or give the folder its own unseen.txt."
        )
    if outside := sorted(lists["2-hop"] & unseen - lists["3-hop"]):
        raise InputError(f"{_find(places, SCENARIOS['3-hop'])} lacks the 2-hop classes {listed(outside)}.")
    if not unseen:
        raise InputError(f"{unseen_list} lists no class that {seen_list} does not.")
    if empty := seen.difference(labelled):
        log.warning("%d of the %d seen classes have no rows and are left out", len(empty), len(seen))
    return {name: sorted(members & unseen) for name, members in lists.items()}
