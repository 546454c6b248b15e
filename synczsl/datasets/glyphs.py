"""Accented Latin letters, drawn in the fonts that matplotlib ships. Needs no download.

A class is described by its Unicode decomposition: "é" is the letter e with the acute accent.
"""

import hashlib
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from PIL.Image import Resampling, Transform

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.runtime.validators import whole_number

FONTS = (
    *(f"DejaVuSans{style}" for style in ("", "-Bold", "-Oblique", "-BoldOblique")),
    *(f"DejaVuSerif{style}" for style in ("", "-Bold", "-Italic", "-BoldItalic")),
    *(f"DejaVuSansMono{style}" for style in ("", "-Bold", "-Oblique", "-BoldOblique")),
    *(f"STIXGeneral{style}" for style in ("", "Bol", "Italic", "BolIta")),
)
SIDE = 64
FONT_SIZE = 44
BASELINE = 48
JITTER = np.array([0.12, 0.1, 2.5, 2.5])  # the largest turn (radians), log zoom, and shifts (pixels)
FEWEST_CLASSES = 8
MOST_IMAGES_PER_CLASS = 10_000


def load_glyphs(classes: int = 183, images_per_class: int = 32, seed: int = 0) -> Dataset:
    """A quarter of the letters are unseen; the base and the mark of each occur among the seen.

    Parameters
    ----------
    classes : int
        How many letters, the commonest bases and marks first.
    images_per_class : int
        Images of 64 × 64 pixels.
    seed : int
        Draws the unseen letters, and each image's turn, zoom and shift.
    """
    letters = _accented_letters()
    whole_number("dataset.classes", classes, FEWEST_CLASSES, len(letters))
    whole_number("dataset.images_per_class", images_per_class, 1, MOST_IMAGES_PER_CLASS)
    whole_number("dataset.seed", seed, 0, 2**64 - 1)
    letters = sorted(letters[:classes])
    return Dataset(
        name="glyphs",
        classes=letters,
        labels=np.repeat(np.arange(classes, dtype=np.int64), images_per_class),
        unseen=_hold_out(letters, classes // 4, np.random.default_rng(seed)),
        attributes=_describe(letters),
        images=lambda: Glyphs(letters, images_per_class, seed),
        backbone="gradients",
    )


class Glyphs:
    """Each letter in turn, `per_letter` times, cycling through the fonts that have it. Drawn when opened."""

    def __init__(self, letters: Sequence[str], per_letter: int, seed: int) -> None:
        self.letters = letters
        self.per_letter = per_letter
        self.jitter = JITTER * np.random.default_rng([seed, 1]).uniform(-1, 1, (len(self), 4))

    def __len__(self) -> int:
        return len(self.letters) * self.per_letter

    def open(self, row: int) -> Image.Image:
        letter, sample = self.letters[row // self.per_letter], row % self.per_letter
        fonts = [font for font, repertoire in self._fonts if ord(letter) in repertoire]
        page = Image.new("L", (SIDE, SIDE), "white")
        ImageDraw.Draw(page).text((SIDE / 2, BASELINE), letter, "black", fonts[sample % len(fonts)], "ms")

        turn, zoom, *shift = self.jitter[row]
        linear = np.exp(zoom) * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        centre = np.full(2, SIDE / 2)
        affine = np.column_stack([linear, centre - linear @ centre + shift]).ravel().tolist()
        warped = page.transform(page.size, Transform.AFFINE, affine, Resampling.BILINEAR, 1, "white")
        return warped.convert("RGB")

    def fingerprint(self) -> str:
        recipe = (self.letters, FONTS, SIDE, FONT_SIZE, BASELINE, version("matplotlib"), version("pillow"))
        return hashlib.sha256(ascii(recipe).encode() + self.jitter.tobytes()).hexdigest()

    @cached_property
    def _fonts(self) -> list[tuple[ImageFont.FreeTypeFont, set[int]]]:
        """Each font with its code points: for any other it would draw an empty box."""
        from matplotlib import ft2font, get_data_path

        fonts = []
        for name in FONTS:
            file = str(Path(get_data_path(), "fonts", "ttf", f"{name}.ttf"))
            font = ImageFont.truetype(file, FONT_SIZE, layout_engine=ImageFont.Layout.BASIC)
            fonts.append((font, set(ft2font.FT2Font(file).get_charmap())))
        return fonts


def _parts(letter: str) -> str:
    return unicodedata.normalize("NFD", letter)


@cache
def _accented_letters() -> list[str]:
    """Small letters with one mark. Common bases and marks come first, so that any prefix shares parts."""
    hook_above = "\u0309"  # The monospaced fonts lack it.
    letters = []
    for letter in map(chr, [*range(0xC0, 0x250), *range(0x1E00, 0x1F00)]):
        base, *marks = list(_parts(letter))
        if letter.islower() and base.isascii() and len(marks) == 1 and marks != [hook_above]:
            letters.append(letter)
    rank: dict[str, int] = {}
    for position in (0, 1):
        counts = Counter(_parts(letter)[position] for letter in letters)
        rank |= {part: place for place, (part, _) in enumerate(counts.most_common())}
    return sorted(letters, key=lambda letter: max(rank[part] for part in _parts(letter)))


def _hold_out(letters: Sequence[str], count: int, rng: np.random.Generator) -> np.ndarray:
    seen_uses = Counter(part for letter in letters for part in _parts(letter))
    unseen: list[int] = []
    for candidate in rng.permutation(len(letters)):
        parts = _parts(letters[candidate])
        if len(unseen) < count and all(seen_uses[part] > 1 for part in parts):
            seen_uses.subtract(parts)
            unseen.append(candidate)
    return np.array(sorted(unseen), dtype=np.int64)


def _describe(letters: Sequence[str]) -> Descriptions:
    parts = sorted({part for letter in letters for part in _parts(letter)})
    values = np.array([[part in _parts(letter) for part in parts] for letter in letters], dtype=np.float32)
    columns = [
        f"letter {part}" if part.isascii() else unicodedata.name(part).removeprefix("COMBINING ").lower()
        for part in parts
    ]
    return Descriptions(letters, values, columns)
