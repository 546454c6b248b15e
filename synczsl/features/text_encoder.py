"""Class vectors from names and prose, by a backbone's text tower."""

import hashlib
import logging
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from synczsl.backbones.adapter import TextTower
from synczsl.backbones.backbone import TEXT_MODEL, Backbone
from synczsl.backbones.weights import absolute
from synczsl.data.names import in_words, listed
from synczsl.errors import InputError, brief
from synczsl.io.text import read_text
from synczsl.runtime.configs import cache_folder
from synczsl.runtime.files import atomic_path
from synczsl.runtime.progress import Progress, Report, silent

log = logging.getLogger(__name__)

DEFAULT_TEMPLATES = ("a photo of a {}.",)
BATCH_SIZE = 64
_NAMED_SLOT = re.compile(r"\{\w+\}")  # such as {c} or {label}
_LIST_ITEM = re.compile(r"""(?:- )?(["'])(.*)\1,?""")  # in Python, JSON or YAML
_NO_PROMPT = re.compile(r"|#.*|(\w+ *= *)?\[|\]")


class TextVectors(NamedTuple):
    values: np.ndarray  # (C, D) float64, unit rows
    logit_scale: float  # what the model multiplies a cosine by; 100 for OpenAI's


@dataclass(frozen=True)
class TextEncoder:
    """An image-text model and prompt templates. Making one validates them, and builds no network.

    Parameters
    ----------
    backbone : Backbone
        One that `has_text_tower`.
    templates : str or sequence of str
        Prompts, each with one ``{}``, or ``{c}`` or the like, for a class's name.
    """

    backbone: Backbone
    templates: Sequence[str] = DEFAULT_TEMPLATES

    def __post_init__(self) -> None:
        object.__setattr__(self, "templates", _with_one_slot(self.templates))
        if not self.backbone.has_text_tower:
            raise InputError(
                f"{self.backbone.label} has no text encoder. Use one that has, such as {TEXT_MODEL}."
            )

    @classmethod
    def from_dict(cls, stored: object) -> Self:
        """The inverse of `to_dict`, for data of any origin."""
        if not isinstance(stored, Mapping) or set(stored) != {"backbone", "templates"}:
            raise InputError("A stored text encoder must have exactly the keys backbone, templates.")
        return cls(Backbone.from_dict(stored["backbone"]), stored["templates"])

    def to_dict(self) -> dict[str, Any]:
        return {"backbone": self.backbone.to_dict(), "templates": list(self.templates)}

    def with_weights(self, file: Path | str) -> Self:
        """The same encoder, with its weights file or folder in a new place."""
        return replace(self, backbone=self.backbone.with_weights(file))

    def encode(
        self,
        names: Sequence[str],
        prose: Sequence[str] = (),
        *,
        device: torch.device,
        report: Report = silent,
    ) -> TextVectors:
        """A vector for each class.

        With m(texts) the mean of the texts' unit embeddings, scaled to unit length, a class's vector is
        m(prompts). If it has prose, it is m(prompts) + m(sentences), scaled to unit length.

        Parameters
        ----------
        names : sequence of C str
        prose : sequence of C str, optional
            A text for each class; "" for none.
        device : torch.device
            Where the text tower runs, if the cache lacks a text.
        report : callable, optional
            Is given the `Progress`.

        Returns
        -------
        TextVectors
            Unit rows (C, D), and the model's logit scale.
        """
        if isinstance(names, str) or len(names) == 0:
            raise InputError("The text encoder needs a list of at least one class name.")
        if isinstance(prose, str) or len(prose) not in (0, len(names)):
            raise InputError(f"The text encoder needs one text for each of {len(names)} classes, or none.")
        if numbers := [name for name in names if str(name).isdecimal()]:
            model = self.backbone.label
            log.warning("%s reads a class's name, and these are only numbers: %s.", model, listed(numbers, 4))
        prose = prose if len(prose) else [""] * len(names)
        classes = [(self._prompts(name), sentences(text)) for name, text in zip(names, prose, strict=True)]
        texts = list(dict.fromkeys(text for groups in classes for group in groups for text in group))
        embeddings, logit_scale = self._embeddings(texts, device, report)
        values = [
            _unit_mean([_unit_mean([embeddings[text] for text in group]) for group in groups if group])
            for groups in classes
        ]
        return TextVectors(np.stack(values), logit_scale)

    def _prompts(self, name: str) -> list[str]:
        words = in_words(str(name))
        if not words:
            raise InputError(f"The class {listed([name])} has no name to put into semantic.templates.")
        return [template.replace("{}", words) for template in self.templates]

    def _embeddings(
        self, texts: list[str], device: torch.device, report: Report
    ) -> tuple[dict[str, np.ndarray], float]:
        cache = TextCache(self.backbone)
        found, logit_scale = cache.read(texts)
        if missing := [text for text in texts if text not in found]:
            new, logit_scale = _embed(self.backbone, missing, device, report)
            cache.write(new, logit_scale)
            found |= new
        assert logit_scale is not None
        log.info("Text vectors: %d encoded, %d from the cache", len(missing), len(texts) - len(missing))
        return found, logit_scale


def checked_templates(given: object) -> tuple[str, ...]:
    """The prompts that a user has `given`: one, a list, or a file with one a line, perhaps quoted."""
    is_file_name = isinstance(given, str) and "{" not in given and os.path.isfile(absolute(given))  # noqa: PTH113
    if not (is_file_name or isinstance(given, Path)):
        return _with_one_slot(given)
    path = absolute(str(given))
    lines = [line.strip() for line in read_text(path).splitlines() if not _NO_PROMPT.fullmatch(line.strip())]
    try:
        return _with_one_slot([item[2] if (item := _LIST_ITEM.fullmatch(line)) else line for line in lines])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _with_one_slot(given: object) -> tuple[str, ...]:
    templates = [given] if isinstance(given, str) else given
    if not isinstance(templates, Sequence) or not templates:
        raise InputError(f"semantic.templates must be a text, a list of texts or a file, not {given!r:.200}.")
    checked = []
    for template in templates:
        if isinstance(template, str) and "{}" not in template:
            template = _NAMED_SLOT.sub("{}", template)
        if not isinstance(template, str) or template.count("{}") != 1:
            or_file = ", or else a file that exists" if isinstance(given, str) else ""
            raise InputError(
                "Each of semantic.templates must be a text with one {} for the class's name, as in "
                f"{DEFAULT_TEMPLATES[0]!r}{or_file}, not {template!r:.200}."
            )
        checked.append(template)
    return tuple(checked)


def _embed(
    backbone: Backbone, texts: list[str], device: torch.device, report: Report
) -> tuple[dict[str, np.ndarray], float]:
    """Each text's unit embedding, and the logit scale. A text that is too long gets its pieces' unit mean."""
    tower = backbone.adapter.text_tower(backbone, device)
    split = {text: pieces(text, tower.fits) for text in texts}
    if long := [text for text, parts in split.items() if len(parts) > 1]:
        log.info("Too long for the text encoder, and so encoded in pieces: %s", listed(long, 2))
    whole = list(dict.fromkeys(piece for parts in split.values() for piece in parts))
    rows: dict[str, np.ndarray] = {}
    for start in range(0, len(whole), BATCH_SIZE):
        batch = whole[start : start + BATCH_SIZE]
        rows |= zip(batch, _encode_batch(tower, batch, backbone), strict=True)
        report(Progress("text", len(rows), len(whole)))
    means = {text: _unit_mean([rows[piece] for piece in parts]) for text, parts in split.items()}
    return {text: mean.astype(np.float32) for text, mean in means.items()}, tower.logit_scale


def _encode_batch(tower: TextTower, texts: list[str], backbone: Backbone) -> np.ndarray:
    try:
        with torch.inference_mode():
            embeddings = tower.embed(texts).float().cpu().numpy()
    except (RuntimeError, IndexError) as error:  # Such as a tokenizer that is not the model's.
        raise InputError(f"The text encoder of {backbone.label} failed: {brief(error)}") from None
    if not (np.isfinite(embeddings).all() and embeddings.any(axis=1).all()):
        raise InputError(f"{backbone.weights}: these weights give text vectors that are zero or not finite.")
    return embeddings


def _unit_mean(vectors: Sequence[np.ndarray]) -> np.ndarray:
    """The mean of the vectors' directions, at unit length: (D,) float64."""
    rows = np.array(vectors, dtype=np.float64)
    mean = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).mean(axis=0)
    return mean / np.linalg.norm(mean)


# Prose in pieces that a text encoder can take whole.

_CLOSERS = "[\"')\\]”’」』）]*"
_SENTENCE_END = re.compile(rf"[.!?…؟।]+{_CLOSERS}\s+|[。｡！？]+{_CLOSERS}|．(?!\d)|\n\s*\n")
# An initial, as in "P. major", or a usual abbreviation.
_ABBREVIATION = re.compile(r"(?<![\w°])([A-Z]|e\.g|i\.e|approx|ca|cf|vs|spp?|ssp|var|St|Mt|Dr|Mrs?)\. $")


def sentences(prose: str) -> list[str]:
    """The sentences of `prose`. A blank line also ends one; a single line break does not."""
    ends = [
        stop.end()
        for stop in _SENTENCE_END.finditer(prose)
        if not _ABBREVIATION.search(prose, max(stop.start() - 8, 0), stop.end())
    ]
    parts = (prose[start:end] for start, end in zip([0, *ends], [*ends, len(prose)], strict=True))
    return [" ".join(part.split()) for part in parts if re.search(r"\w", part)]


def pieces(text: str, fits: Callable[[str], bool]) -> list[str]:
    """`text`, halved until each piece fits: between words, if a space is near the middle."""
    if len(text) < 2 or fits(text):
        return [text]
    middle = len(text) // 2
    spaces = [space.start() for space in re.finditer(" ", text) if abs(space.start() - middle) < middle / 2]
    cut = min(spaces, key=lambda place: abs(place - middle), default=middle)
    halves = (text[:cut].strip(), text[cut:].strip())
    return [piece for half in halves if half for piece in pieces(half, fits)]


# Embeddings of texts on disk. A cache that cannot be read or written only costs time.

VERSION = 1  # Raise it whenever the same text and network come to give another embedding.


class TextCache:
    """One network's folder, with an `.npz` file for each set of texts that was encoded together."""

    def __init__(self, backbone: Backbone) -> None:
        network = _key(f"{VERSION} {backbone.digest} {backbone.adapter.architecture(backbone)}")
        self.folder = cache_folder() / "texts" / network

    def read(self, texts: Sequence[str]) -> tuple[dict[str, np.ndarray], float | None]:
        """The embeddings of those `texts` that are stored; and, if there are any, the logit scale."""
        wanted = {_key(text): text for text in texts}
        found: dict[str, np.ndarray] = {}
        logit_scale = None
        with suppress(OSError):
            for path in sorted(self.folder.glob("[!.]*.npz")):
                # Damage fails the archive's checksum, or raises nearly any type.
                with suppress(Exception), path.open("rb") as file, np.load(file) as stored:
                    keys = stored["keys"].tolist()
                    rows = {wanted[key]: row for row, key in enumerate(keys) if key in wanted}
                    if rows:
                        values, logit_scale = stored["values"], float(stored["logit_scale"])
                        found |= zip(rows, values[list(rows.values())], strict=True)
        return found, logit_scale

    def write(self, embeddings: Mapping[str, np.ndarray], logit_scale: float) -> None:
        keys, values = [_key(text) for text in embeddings], np.stack(list(embeddings.values()))
        with suppress(OSError), atomic_path(self.folder / f"{_key(''.join(keys))}.npz") as partial:
            np.savez(partial, keys=np.array(keys), values=values, logit_scale=logit_scale)


def _key(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:32]
