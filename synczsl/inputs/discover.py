"""Which file of a user's folder plays which part."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path

from synczsl.data.findings import name_unused, warn_once
from synczsl.data.names import is_file_name, listed
from synczsl.errors import InputError
from synczsl.io.containers import CONTAINER_SUFFIXES, file_of, split_variable
from synczsl.io.guards import refuse_archive
from synczsl.io.headings import SPLIT_NAMES
from synczsl.io.json_files import is_json
from synczsl.io.table_formats import TABLE_SUFFIXES
from synczsl.runtime.validators import as_path

_ANY = (*TABLE_SUFFIXES, *CONTAINER_SUFFIXES)
_TABLES = [suffix for suffix in TABLE_SUFFIXES if suffix != ".parquet"]  # That is often a copy of a table.


def _named(stems: str, suffixes: Sequence[str]) -> list[str]:
    return [stem + suffix for stem in stems.split() for suffix in suffixes]


# By the key that can name it: the usual names of each file. A later group counts only if no earlier one does.
USUAL_NAMES = {
    "attribute_file": [
        _named("attributes", _TABLES),
        _named("attributes", CONTAINER_SUFFIXES),
        ["predicate-matrix-continuous.txt"],
        ["predicate-matrix-binary.txt"],
    ],
    "class_file": [_named(stem, _ANY) for stem in ("classes", "class?names", "label?names", "label?list")],
    "column_file": [_named(stem, _TABLES) for stem in ("attribute?names", "predicates")],
    "unseen_file": [["unseen.txt"], _named("unseen unseen?classes", _ANY), ["testclasses.txt"]],
    "label_file": [["labels.txt"], _named("labels", _ANY)],
    "feature_file": [
        ["features", *_named("features", (".npy", ".npz", ".mat", *_TABLES))],
        _named("features", _ANY),
    ],
    "image_folder": [["images"]],
}
# `semantic.path` names these. A run may not need them, so having several is no error.
SEMANTIC_NAMES = {
    "prose": [_named("descriptions", [suffix for suffix in _TABLES if suffix != ".txt"])],
    "vectors": [
        ["word_vectors.*", "*.vec", "*.vec.gz", "*.bin", "*.bin.gz", "glove*.txt", "glove*.txt.gz"],
        _named("class?vectors class?embeddings", _ANY),
    ],
}
_NOTES = ("readme*", "licen[cs]e*", "note*", "*.md", "*.log")
_NOT_DATA = (*_NOTES, "~$*", "__*", "outputs", "att_splits.mat", "res101.mat")
_KINDS = {*_ANY, ".pkl", ".pickle", ".xls", ".ods", ".dat", ".zip"}
_TELLING_WORDS = {
    "unseen_file": r"unseen|novel|test.?classes",
    "label_file": r"split|label|annotation|metadata|^_classes|(?<![a-z])(train|test)(?!.?(val)?classes)",
}


class FolderFiles:
    """A folder's entries, and the part that each is `used` for. No file is opened.

    Parameters
    ----------
    folder
        The user's folder.
    given
        The files that keys of `USUAL_NAMES` name: each in `folder`, or else in the working folder.
        `feature_file` may name several.
    """

    def __init__(self, folder: Path, given: Mapping[str, object] | None = None) -> None:
        self.folder = folder
        named = {key: file for key, file in (given or {}).items() if file is not None}
        self.more_features: list[Path] = []  # to be joined to the first, which is the one `given`
        if "feature_file" in named:
            named["feature_file"], *more = self._feature_files(named["feature_file"])
            self.more_features = [self._located(file, "feature_file") for file in more]
        self.given = {key: self._located(file, key) for key, file in named.items()}
        for path in (folder, *self.given.values()):
            refuse_archive(path)
        self.used: dict[Path, str] = {}
        self.remarked: set[Path] = set()  # unused, as their reader has said
        try:
            self.entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
        except OSError as error:
            raise InputError(f"{folder}: cannot open this folder: {error.strerror}.") from error

    def _feature_files(self, named: object) -> Sequence[object]:
        """From a list, from `[a.npy,b.npy]` as it is typed, or from `a.npy+b.npy`."""
        if isinstance(named, Sequence) and not isinstance(named, str) and named:
            return named
        path = as_path(named, "dataset.feature_file")
        typed = re.fullmatch(r"\[(.+)\]", str(named))
        if typed and not (path.exists() or (self.folder / path).exists()):
            return [name.strip(" '\"") for name in typed[1].split(",")]
        return joined_files(path, self.folder)

    def _located(self, file: object, key: str) -> Path:
        path = as_path(file, f"dataset.{key}")
        inside = self.folder / path
        file_only = file_of(path) if key in ("attribute_file", "feature_file") else path
        if (self.folder / file_only).exists():
            return inside
        if not file_only.exists():
            raise InputError(f"{path} does not exist, here or in {self.folder}.")
        return path

    def find(self, key: str) -> Path | None:
        """The file for this key of `USUAL_NAMES`: the one given, or else the one with a usual name."""
        found = [self.given[key]] if key in self.given else self._usual(USUAL_NAMES[key])
        if len(found) > 1:
            advice = f"keep only one of them there, or choose with dataset.{key}=FILE."
            raise InputError(f"{self.folder} holds {listed(path.name for path in found)}; {advice}")
        return self._use(found, key)

    def find_features(self) -> list[Path]:
        """The feature file, and any others that are to be joined to it."""
        first = self.find("feature_file")
        self._use(self.more_features, "feature_file")
        return [first, *self.more_features] if first else []

    @cached_property
    def prose(self) -> Path | None:
        return self._semantic("prose")

    @cached_property
    def vectors(self) -> Path | None:
        return self._semantic("vectors")

    def _semantic(self, kind: str) -> Path | None:
        found = self._usual(SEMANTIC_NAMES[kind])
        if len(found) > 1:
            names = listed(path.name for path in found)
            warn_once(f"{self.folder} holds {names}; choose one with semantic.path.")
            return None
        return self._use(found, kind)

    def passed_over(self) -> list[str]:
        """What has no part, by its name or by a key."""
        patterns = [name for groups in (USUAL_NAMES | SEMANTIC_NAMES).values() for x in groups for name in x]
        parts = {*self.used, *self.given.values(), *self._matching([*patterns, *_NOT_DATA])}
        parts = {path.absolute() for part in parts for path in (part, *part.parents)}
        others = [entry for entry in self.entries if entry.absolute() not in parts]
        return [x.name for x in others if x.suffix.lower() in _KINDS or (x.is_dir() and not _is_run(x))]

    def name_unused(self, only_labels: bool = False) -> None:
        """Name each file that was given no part, once all parts have been read.

        A trained model reads `only_labels` and examples, so the folder's other parts are no surprise.
        """
        used = {path.resolve() for path in (*self.used, *self.remarked)}
        used |= {folder for path in used for folder in path.parents}
        folders = [path for path in self.used if path.is_dir() and path != self.folder]  # photos or shards
        folders += [split for folder in folders for split in split_folders(folder)]
        inner = [path for folder in folders for path in sorted(folder.glob("[!.]*"))]
        inner = [path for path in inner if path.suffix.lower() in _KINDS - {".npy"}]
        others = sorted(set(self.entries).difference(self._matching(_NOT_DATA)))
        others = [path for path in others if not _is_run(path)]
        parts = {key for path, key in self.used.items() if path != self.folder}
        if parts.isdisjoint({"image_folder", "feature_file"}):  # The photos lie anywhere.
            others = [path for path in others if not (path.is_dir() or is_file_name(path.name))]
        if only_labels:
            strays = self.passed_over()
            others = [path for path in others if path.name in strays]
        by_advice: dict[str, list[str]] = {}
        for path in (*others, *inner):
            if path.resolve() not in used:
                name = path.relative_to(self.folder) if path.is_relative_to(self.folder) else path
                by_advice.setdefault(self._advice(path, only_labels), []).append(name.as_posix())
        for advice, names in by_advice.items():
            name_unused(self.folder, "file", names, advice)

    def _advice(self, path: Path, only_labels: bool) -> str:
        """For a file whose name suggests that it could change the result, unless the user chose another."""
        keys = (key for key, words in _TELLING_WORDS.items() if re.search(words, path.stem.lower()))
        key = next(keys, None)
        if key is None or key in self.given or path.suffix.lower() not in _KINDS:
            return ""
        if only_labels:
            return "To use such a file, name it with --labels FILE." if key == "label_file" else ""
        return f"To use such a file, name it with dataset.{key}."

    def hint(self, key: str) -> str:
        """The end of a message that a file is missing."""
        others = self.passed_over()
        return f" These were passed over: {listed(others)}. Name the right one with {key}." if others else ""

    def _use(self, found: list[Path], part: str) -> Path | None:
        self.used |= {file_of(path): part for path in found}
        return found[0] if found else None

    def _usual(self, groups: Sequence[Sequence[str]]) -> list[Path]:
        """JSON comes last, since it often lies beside a table as its copy or its metadata."""
        matches = list(map(self._matching, groups))
        plain = [[path for path in found if not is_json(path)] for found in matches]
        return next(filter(None, [*plain, *matches]), [])

    def _matching(self, patterns: Sequence[str]) -> list[Path]:
        return [entry for entry in self.entries if any(fnmatch(entry.name.lower(), x) for x in patterns)]


def _is_run(path: Path) -> bool:
    return any((path / name).exists() for name in (".hydra", "multirun.yaml"))


def split_folders(root: Path) -> list[Path]:
    """Such as train/ and test/."""
    return sorted(path for path in root.iterdir() if path.is_dir() and SPLIT_NAMES.fullmatch(path.name))


def joined_files(path: Path, folder: Path = Path()) -> list[Path]:
    """The feature files in `a.npy+b.npy`; or `path` alone, as when it exists, here or in `folder`."""
    file, variable = split_variable(path)
    exists = "+" not in (variable or "") and (file.exists() or (folder / file).exists())
    if exists or "+" not in str(path):
        return [path]
    files, pieces = [], []
    for piece in str(path).split("+"):  # A folder's or a file's name may have a + too.
        pieces.append(piece)
        named = Path("+".join(pieces)).expanduser()
        if file_of(named).suffix.lower() in _ANY or (piece and (named.is_dir() or (folder / named).is_dir())):
            files.append(named)
            pieces = []
    return [path] if pieces else files
