"""ImageNet (Deng et al., 2009): 1,000 seen classes, and the rest of the 2011 release unseen."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from synczsl.data.dataset import Dataset, Images
from synczsl.data.names import listed
from synczsl.data.photos import PhotoFiles, find_photos
from synczsl.datasets.official import first_existing, stored_features
from synczsl.errors import InputError
from synczsl.io.guards import reading
from synczsl.io.text import encoding_of, read_lines, visible
from synczsl.runtime.validators import as_path

log = logging.getLogger(__name__)


SYNSET = re.compile(r"n\d{8}")
XML = "structure_released.xml"
# The XML's last node holds whatever has no place in the tree. Its children are not kinds of one thing.
CATCH_ALL = "fa11misc"
# Counting hops in the hierarchy does not give these sets, so they are read from the published lists.
SCENARIOS = {"2-hop": "2-hops.txt", "3-hop": "3-hops.txt", "all": "all.txt"}


@dataclass(frozen=True)
class SynsetRows:
    """Rows that are labelled by synset id, of which there may be fourteen million."""

    synsets: list[str]  # those that have rows, sorted
    labels: np.ndarray  # (N,), into `synsets`


def load_imagenet(root: Path | str, *, path: Path | str | None) -> Dataset:
    """The rows that the user supplies, with ImageNet's hierarchy and scenarios. Nothing is downloaded.

    Parameters
    ----------
    root : path
        The folder above `imagenet/`.
    path : path or None
        Where the photos or features lie; by default `root/imagenet/`. Every other file is looked for there,
        and then in `root/imagenet/`.
    """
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

    features = first_existing(folder / "features.npy") or folder / "features"
    return Dataset(
        name="imagenet",
        classes=classes,
        labels=np.searchsorted(classes, rows.synsets).astype(np.int64)[rows.labels],
        unseen=np.searchsorted(classes, scenarios["all"]).astype(np.int64),
        word_vectors=first_existing(*(place / "terms.vec" for place in places)),
        terms=[terms.get(name, []) for name in classes],
        drop_undescribed=True,
        stored_features=stored_features(features, len(rows.labels)),
        images=images,
        hierarchy=edges,
        scenarios=scenarios,
    )


def _find(places: Sequence[Path], *names: str) -> Path:
    if found := first_existing(*(place / name for place in places for name in names)):
        return found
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
        below = sorted(folder.glob("*/labels.txt"))
        hint = f" One is {below[0].parent}." if below else ""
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


def read_edges(path: Path) -> list[tuple[str, str]]:
    """Each (parent, child) once. A synset may have several parents."""
    if path.suffix == ".xml":
        edges = [
            (parent.attrib["wnid"], child.attrib["wnid"])
            for parent in _xml_synsets(path)
            for child in parent.findall("synset")
        ]
    else:
        edges = list(_read_pairs(path, "a parent and a child", split_once=False))
    edges = [edge for edge in edges if CATCH_ALL not in edge]
    if not edges:
        raise InputError(f"{path} holds no parent with a child.")
    return list(dict.fromkeys(edges))


def read_terms(path: Path) -> dict[str, list[str]]:
    """Each synset's synonyms."""
    if path.suffix == ".xml":
        words = {synset.attrib["wnid"]: synset.get("words", "") for synset in _xml_synsets(path)}
    else:
        words = dict(_read_pairs(path, "a synset and its words", split_once=True))
    terms = {synset: map(str.strip, text.split(",")) for synset, text in words.items()}
    return {synset: [term for term in synonyms if term] for synset, synonyms in terms.items()}


def _read_pairs(path: Path, meaning: str, split_once: bool) -> Iterator[tuple[str, str]]:
    for line in read_lines(path):
        fields = line.split(maxsplit=1 if split_once else -1)
        if len(fields) != 2:
            raise InputError(f"{path}: the line {line[:60]!r} should be {meaning}.")
        yield fields[0], fields[1]


def _xml_synsets(path: Path) -> list[ElementTree.Element]:
    try:
        synsets = list(ElementTree.parse(path).iter("synset"))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path} is not well-formed XML: {error}.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    for number, synset in enumerate(synsets, 1):
        if not synset.get("wnid"):
            raise InputError(f"{path}: synset number {number} has no wnid.")
    return synsets


def read_synsets(path: Path) -> SynsetRows:
    """A file of one id per line, streamed: only the distinct lines are ever kept as text."""
    codes: defaultdict[str, int] = defaultdict(count().__next__)
    with reading(path, "a list of synset ids"):
        with path.open("rb") as stream:
            encoding = encoding_of(stream.read(200))
        with path.open(encoding=encoding) as lines:
            coded = np.fromiter(map(codes.__getitem__, lines), dtype=np.int32)
    names = [visible(line).strip() for line in codes]
    for code, name in enumerate(names):
        if name and not SYNSET.fullmatch(name):
            line = np.argmax(coded == code) + 1
            raise InputError(f"{path}, line {line}: {name[:60]!r} is not a synset id such as n01440764.")
    position = {name: index for index, name in enumerate(sorted(set(names) - {""}))}
    if not position:
        raise InputError(f"{path} lists no synsets.")
    labels = np.array([position.get(name, -1) for name in names], dtype=np.int32)[coded]
    return SynsetRows(list(position), labels[labels >= 0])


def synset_folders(folder: Path) -> list[Path]:
    """The folders named by a synset id, in `folder` itself or in its `images`."""
    found = [*folder.glob("n*"), *folder.glob("images/n*")]
    folders = [path for path in found if SYNSET.fullmatch(path.name) and path.is_dir()]
    return sorted(folders, key=lambda path: path.name)


def list_photos(folders: list[Path]) -> tuple[SynsetRows, list[Path]]:
    photos: defaultdict[str, list[Path]] = defaultdict(list)
    for folder in folders:
        if found := find_photos(folder):
            photos[folder.name] += found
    if not photos:
        raise InputError(f"The synset folders in {folders[0].parent} hold no images.")
    labels = np.repeat(np.arange(len(photos)), [len(paths) for paths in photos.values()])
    return SynsetRows(list(photos), labels), [path for paths in photos.values() for path in paths]
