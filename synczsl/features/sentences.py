"""Prose in pieces that a text encoder can take whole."""

import re
from collections.abc import Callable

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
