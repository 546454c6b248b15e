"""What a data set gives `semantic=clip`: stored text vectors, or else names and prose to encode."""

from collections.abc import Sequence
from pathlib import Path

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.formats.prose import holds_prose, prose_for
from synczsl.data.task import describe
from synczsl.data.tfidf import as_prose


def holds_vectors(path: Path | str | None) -> bool:
    """Whether `path`, which is `semantic.path`, names stored vectors, and not prose."""
    return path is not None and not holds_prose(Path(str(path)).expanduser())


def describe_for_clip(
    dataset: Dataset, kinds: Sequence[str], path: Path | str | None, use_prose: bool = True
) -> dict[str, Descriptions]:
    """The descriptions by kind. The last, `clip`, is stored vectors, or else each class's prose or ""."""
    others = [kind for kind in kinds if kind != "clip"]
    sources = describe(dataset, others) if others else {}
    if holds_vectors(path):
        return sources | {"clip": describe(dataset, ["word_vectors"], str(path))["word_vectors"]}
    file = dataset.prose if path is None else Path(str(path)).expanduser()
    texts = prose_for(dataset.classes, file) if file and use_prose else [""] * len(dataset.classes)
    return sources | {"clip": as_prose(dataset.classes, texts)}
