"""The paper's qualitative figures, as contact sheets. Pillow sets their hundreds of captions quickly."""

import io
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from synczsl.data.dataset import Images
from synczsl.data.task import Task
from synczsl.evaluation.evaluate import Predictions
from synczsl.model.classifier import Model
from synczsl.model.evidence import nearest_seen
from synczsl.reporting.canvas import FAINT, GREEN, INK, MUTED, RED, font, shortened

TOP_IMAGES = 5
CLASSES_PER_PAGE = 25
TILE, GAP, LINE, TEXT = 96, 8, 18, 13  # pixels
CAPTION, HEAD = 200, 64
STEP = TILE + GAP
NARROWEST = 820  # holds the longest title

Lines = Sequence[tuple[str, str]]  # texts with their colours


class Examples(NamedTuple):
    """For one unseen class, places in the predictions. A list is empty where there is no such image."""

    top: list[int]  # predicted as this class, the highest score first
    first_mistake: list[int]  # the first of all those that belongs to another class
    success: list[int]  # this class's own image with the highest score
    failure: list[int]  # its own image that another class won with the highest score


def choose_examples(task: Task, predictions: Predictions, unseen_class: int) -> Examples:
    """The images that the figures show of one class (supplement, "Qualitative results")."""
    order = np.argsort(-predictions.scores[:, 0], kind="stable")
    claimed = predictions.classes[order, 0] == unseen_class
    belongs = task.labels[predictions.rows[order]] == unseen_class
    return Examples(
        top=order[claimed][:TOP_IMAGES].tolist(),
        first_mistake=order[claimed & ~belongs][:1].tolist(),
        success=order[claimed & belongs][:1].tolist(),
        failure=order[~claimed & belongs][:1].tolist(),
    )


def sheets(
    task: Task, model: Model, predictions: Predictions | None, images: Images | None
) -> Iterator[tuple[str, bytes]]:
    """The file name and content of each page of both figures. With no predictions, of the second only."""
    gallery, unseen = _Gallery(task, model, predictions, images), range(task.seen_count, len(task.classes))
    for number, start in enumerate(range(0, len(unseen), CLASSES_PER_PAGE), 1):
        page = unseen[start : start + CLASSES_PER_PAGE]
        if predictions:
            yield f"top_images_{number}.jpg", gallery.top_images(page)
        yield f"nearest_seen_{number}.jpg", gallery.nearest_seen(page)


class _Gallery:
    def __init__(
        self, task: Task, model: Model, predictions: Predictions | None, images: Images | None
    ) -> None:
        no_rows = np.zeros((0, 1), dtype=np.int64)
        self.task, self.predictions = task, predictions or Predictions(no_rows[:, 0], no_rows, no_rows)
        self.truth = task.labels[self.predictions.rows]
        self.nearest, self.nearness, self.meaning = nearest_seen(model, model.descriptions[~model.seen])
        _, firsts = np.unique(task.labels[task.train_rows], return_index=True)
        self.portraits = task.train_rows[firsts] if images else None  # one row of each seen class
        self.tile = cache(partial(_tile, images))

    def top_images(self, classes: range) -> bytes:
        mistake_x = CAPTION + TOP_IMAGES * STEP + 3 * GAP
        headings = {0: "Unseen class", CAPTION: "Highest scores first", mistake_x: "First mistake"}
        title = "The images predicted as each unseen class. A red frame marks a mistake."
        sheet = _Sheet(title, headings, mistake_x + STEP + CAPTION, len(classes))
        for line, unseen in enumerate(classes):
            examples = choose_examples(self.task, self.predictions, unseen)
            self._name(sheet, line, unseen)
            for column, place in enumerate(examples.top):
                frame = None if self.truth[place] == unseen else RED
                sheet.picture(CAPTION + column * STEP, line, self.tile(self.predictions.rows[place]), frame)
            if not examples.top:
                sheet.caption(CAPTION, line, [("never predicted", MUTED)])
            for place in examples.first_mistake:
                sheet.picture(mistake_x, line, self.tile(self.predictions.rows[place]), RED)
                truth = self.task.classes[self.truth[place]]
                sheet.caption(mistake_x + STEP, line, [("true class:", MUTED), (truth, INK)])
        return sheet.jpeg()

    def nearest_seen(self, classes: range) -> bytes:
        names_x = CAPTION if self.portraits is None else CAPTION + self.nearest.shape[1] * STEP
        success_x, failure_x = names_x + CAPTION + 40, names_x + 2 * CAPTION + STEP + 40
        headings, width = {0: "Unseen class", CAPTION: "Nearest seen classes"}, NARROWEST
        is_tested = len(self.truth) > 0
        if is_tested:
            headings |= {success_x: "A success, and its top predictions", failure_x: "A failure"}
            width = failure_x + STEP + CAPTION
        title = f"Each unseen class's nearest seen classes. The numbers are {self.meaning}."
        sheet = _Sheet(title, headings, width, len(classes))
        for line, unseen in enumerate(classes):
            self._name(sheet, line, unseen)
            row, names = unseen - self.task.seen_count, []
            for column, (seen, value) in enumerate(zip(self.nearest[row], self.nearness[row], strict=True)):
                if self.portraits is not None:
                    sheet.picture(CAPTION + column * STEP, line, self.tile(self.portraits[seen]))
                names.append((f"{value:.3f}  {self.task.classes[seen]}", INK))
            sheet.caption(names_x, line, names, CAPTION + 40)
            if not is_tested:
                continue
            examples = choose_examples(self.task, self.predictions, unseen)
            self._example(sheet, success_x, line, examples.success, GREEN)
            self._example(sheet, failure_x, line, examples.failure, RED)
        return sheet.jpeg()

    def _name(self, sheet: "_Sheet", line: int, unseen: int) -> None:
        right = self.predictions.classes[self.truth == unseen, 0] == unseen
        score = f"{right.sum()} of {len(right)} right" if len(right) else "no images"
        sheet.caption(0, line, [(self.task.classes[unseen], INK), (score, MUTED)])

    def _example(self, sheet: "_Sheet", x: int, line: int, places: list[int], frame: str) -> None:
        """The image at the one place in `places`, if there is one, with its top predictions."""
        if not places:
            sheet.caption(x, line, [("none", MUTED)])
            return
        (place,) = places
        sheet.picture(x, line, self.tile(self.predictions.rows[place]), frame)
        ranked = [
            (f"{rank}. {self.task.classes[guess]}", GREEN if guess == self.truth[place] else INK)
            for rank, guess in enumerate(self.predictions.classes[place], 1)
        ]
        sheet.caption(x + STEP, line, ranked)


class _Sheet:
    """A title, headings by their x, and `lines` rows of pictures and captions."""

    def __init__(self, title: str, headings: dict[int, str], width: int, lines: int) -> None:
        self.image = Image.new("RGB", (width + 2 * GAP, HEAD + lines * STEP), "white")
        self.draw = ImageDraw.Draw(self.image)
        self.draw.text((GAP, GAP), title, INK, font(TEXT + 3))
        for x, heading in headings.items():
            self.draw.text((GAP + x, HEAD - LINE - GAP), heading, MUTED, font(TEXT, bold=True))
        for y in range(HEAD - GAP // 2, self.image.height - GAP, STEP):
            self.draw.line((GAP, y, GAP + width, y), FAINT)

    def picture(self, x: int, line: int, tile: Image.Image, frame: str | None = None) -> None:
        left, top = GAP + x + (TILE - tile.width) // 2, HEAD + line * STEP + (TILE - tile.height) // 2
        self.image.paste(tile, (left, top))
        if frame:
            self.draw.rectangle((left, top, left + tile.width - 1, top + tile.height - 1), None, frame, 4)

    def caption(self, x: int, line: int, lines: Lines, width: int = CAPTION) -> None:
        top = HEAD + line * STEP + (TILE - len(lines) * LINE) // 2
        for place, (text, colour) in enumerate(lines):
            self.draw.text((GAP + x, top + place * LINE), _fitted(text, width - GAP), colour, font(TEXT))

    def jpeg(self) -> bytes:
        encoded = io.BytesIO()
        self.image.save(encoded, "JPEG", quality=88, subsampling=0)
        return encoded.getvalue()


def _tile(images: Images | None, row: int) -> Image.Image:
    assert images is not None
    picture = images.open(int(row))
    picture = picture.reduce(max(1, max(picture.size) // (2 * TILE)))
    size = [max(1, round(TILE * side / max(picture.size))) for side in picture.size]
    return picture.resize((size[0], size[1]))


def _fitted(text: str, pixels: int) -> str:
    attempts = (shortened(text, most) for most in range(48, 4, -2))
    return next(short for short in attempts if font(TEXT).getlength(short) <= pixels)
