"""The registry of kinds of description, and which file each of them reads."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from synczsl.data.dataset import Dataset, Descriptions, as_prose
from synczsl.data.names import listed
from synczsl.errors import InputError
from synczsl.inputs.class_files import holds_matrix
from synczsl.inputs.prose_tables import holds_prose
from synczsl.io.containers import is_container, with_variable
from synczsl.semantics.attributes import Attributes, BinaryAttributes
from synczsl.semantics.prose import Prose
from synczsl.semantics.source import ClassFiles, Kind, Source
from synczsl.semantics.text_vectors import TextVectors
from synczsl.semantics.word_vectors import WordVectors

log = logging.getLogger(__name__)

# By the names that `semantic.sources` lists, and that model files store.
KINDS: dict[str, Kind] = {
    "attributes": Attributes(),
    "binary": BinaryAttributes(),
    "word_vectors": WordVectors(),
    "text": Prose(),
    "clip": TextVectors(),
}
SOURCE_NAMES = {"clip": "names", "text": "prose", "word_vectors": "word vectors"}  # as a user is told of them


def describe(
    dataset: Dataset, kinds: Sequence[str], path: str | None = None, use_prose: bool = True
) -> dict[str, Descriptions]:
    """Read a data set's descriptions.

    Parameters
    ----------
    dataset : Dataset
        Its C classes are to be described.
    kinds : list of str
        Keys of `KINDS`. The default, and the second half of `combined`, take whatever the data set has.
    path : str, optional
        A file of attributes, vectors or texts, in place of the data set's own.
    use_prose : bool
        False leaves a text model the classes' names alone.

    Returns
    -------
    dict of Descriptions
        By kind, with any text vectors last. They are not encoded yet.
    """
    files = {name: kind.default_file(dataset) for name, kind in KINDS.items()}
    named = None if path is None else Path(str(path)).expanduser()
    takers = _takers(named, kinds) if named else []
    if {"text", "word_vectors"}.intersection(takers) and not {"text", "word_vectors"} <= set(kinds):
        files |= {"text": None, "word_vectors": None}  # The named file is the only one at hand.
    files |= dict.fromkeys(takers, named)
    if not use_prose and (named is None or holds_prose(named)):
        files["clip"] = None

    chosen = _available(dataset, [kind for kind in kinds if kind != "clip"], files)
    if "clip" in kinds:
        chosen.append("clip")
    if takers and takers[0] not in chosen:
        raise InputError(
            f"semantic.path={path} would go unused; add semantic={takers[0]} or semantic=combined."
        )
    return {kind: _read(dataset, KINDS[kind], files[kind]) for kind in chosen}


def _takers(file: Path, kinds: Sequence[str]) -> list[str]:
    """The kinds that read the `file` which `semantic.path` names. They may not be among `kinds`."""
    wanting = [kind for kind in kinds if KINDS[kind].has_own_file]
    if "text" in wanting and len(wanting) > 1 and holds_prose(file):
        return ["text"]
    if "clip" in wanting:
        return ["word_vectors" if "word_vectors" in wanting else "clip"]
    if wanting and "word_vectors" not in wanting:
        return wanting[-1:]
    if holds_prose(file):
        return ["text"]
    return ["word_vectors"] if wanting or not holds_matrix(file) else list(kinds)


def _available(dataset: Dataset, kinds: list[str], files: Mapping[str, Path | None]) -> list[str]:
    at_hand = [kind for kind in ("word_vectors", "text") if files[kind]]
    if kinds == ["attributes"] and at_hand and not (dataset.attributes or files["attributes"]):
        log.info("%s has no attributes, so its classes are described by %s.", dataset.name, files[at_hand[0]])
        return at_hand[:1]
    if kinds == ["attributes", "word_vectors"] and at_hand == ["text"]:
        log.info("The attributes are combined with the texts in %s.", files["text"])
        return ["attributes", "text"]
    return kinds


def _read(dataset: Dataset, kind: Kind, file: Path | None) -> Descriptions:
    try:
        return kind.read(dataset, file)
    except InputError as error:
        if dataset.passed_over:
            raise InputError(
                f"{error} These files were passed over: {listed(dataset.passed_over)}."
            ) from error
        raise


def described_in(dataset: Dataset, kinds: Sequence[str], path: object, variable: object) -> str | None:
    """`semantic.path` and `semantic.variable` as one FILE:VARIABLE. By default it is the data set's file."""
    if variable is None:
        return None if path is None else str(path)
    files = [dataset.attributes.file if dataset.attributes else None, dataset.word_vectors]
    if "word_vectors" in kinds or "clip" in kinds:
        files.reverse()
    file = path or next((file for file in files if file and is_container(file)), None)
    if file is None:
        raise InputError(
            f"semantic.variable={variable} needs an array file. Name it with semantic.path=FILE."
        )
    return str(with_variable(Path(str(file)).expanduser(), variable))


def describe_new(files: ClassFiles, known: Sequence[str], sources: Sequence[Source]) -> list[Descriptions]:
    """The classes in `files`, by each of a model's `sources`. `known` are the model's own classes."""
    _check_files(files, sources)
    # `files.classes` holds the attributes, if the model takes any; or else the prose; or else only names.
    precedence = ("classes", "prose", "word_vectors")
    first = min(sources, key=lambda source: precedence.index(KINDS[source.kind].class_file))
    classes = KINDS[first.kind].read_classes(files, known, first)
    if repeated := [name for name, count in Counter(classes.classes).items() if count > 1]:
        raise InputError(f"{files.classes} names {listed(repeated)} twice. Keep one.")
    names = as_prose(classes.classes)
    return [
        KINDS[source.kind].read_new(files, classes if source is first else names, source)
        for source in sources
    ]


def _check_files(files: ClassFiles, sources: Sequence[Source]) -> None:
    kinds = {source.kind for source in sources}
    needed = {KINDS[kind].class_file for kind in kinds}
    if "word_vectors" in needed and not files.word_vectors:
        raise InputError(
            "The model describes classes by word vectors: name the classes in --classes FILE, and give the "
            "vectors that it was trained with by --word-vectors FILE."
        )
    if {"prose", "classes"} <= needed and not files.prose:
        raise InputError("The model describes classes in prose too: give their texts by --descriptions FILE.")
    for role, file in (("word_vectors", files.word_vectors), ("prose", files.prose)):
        if file and role not in needed and "clip" not in kinds:
            raise InputError(
                f"{file} is of no use: the model describes classes by {' and '.join(sorted(kinds))} alone."
            )
