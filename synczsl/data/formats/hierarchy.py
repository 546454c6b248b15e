"""ImageNet's hierarchy and the words of its synsets, from text lists or from `structure_released.xml`."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from synczsl.data.formats.text import read_lines
from synczsl.errors import InputError

# The XML's last node holds whatever has no place in the tree. Its children are not kinds of one thing.
CATCH_ALL = "fa11misc"


def read_edges(path: Path) -> list[tuple[str, str]]:
    """Each (parent, child) once. A synset may have several parents."""
    if path.suffix == ".xml":
        edges = [
            (parent.attrib["wnid"], child.attrib["wnid"])
            for parent in _read_synsets(path)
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
        words = {synset.attrib["wnid"]: synset.get("words", "") for synset in _read_synsets(path)}
    else:
        words = dict(_read_pairs(path, "a synset and its words", split_once=True))
    return {
        synset: [term.strip() for term in text.split(",") if term.strip()] for synset, text in words.items()
    }


def _read_pairs(path: Path, meaning: str, split_once: bool) -> Iterator[tuple[str, str]]:
    for line in read_lines(path):
        fields = line.split(maxsplit=1 if split_once else -1)
        if len(fields) != 2:
            raise InputError(f"{path}: the line {line[:60]!r} should be {meaning}.")
        yield fields[0], fields[1]


def _read_synsets(path: Path) -> list[ElementTree.Element]:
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
