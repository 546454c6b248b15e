"""Photos as a Python caller holds them: paths, paths with a bounding box, or PIL images."""

import copy
import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from synczsl.data.dataset import Images
from synczsl.data.photos import BOXED, BadPhoto, ForgivingPhotos, PhotoFiles, to_rgb


@dataclass(frozen=True)
class BoxedPath(os.PathLike[str]):
    """A photo's path, with the bounding box (x, y, width, height) that it is cropped to when read."""

    path: Path
    box: tuple[float, ...]

    def __fspath__(self) -> str:
        return str(self.path)

    __str__ = __fspath__


Photo = Path | BoxedPath | Image.Image


def as_images(photos: Sequence[Photo]) -> Images:
    if all(isinstance(photo, Path) for photo in photos):
        return PhotoFiles([photo for photo in photos if isinstance(photo, Path)])
    boxed = [photo for photo in photos if isinstance(photo, BoxedPath)]
    if len(boxed) == len(photos):
        return PhotoFiles([photo.path for photo in boxed], np.array([photo.box for photo in boxed]))
    return Pictures(photos)


def as_photos(images: Images, rows: np.ndarray) -> list[Photo]:
    """The inverse of `as_images`, for these `rows`. Images that are no files are opened."""
    if not isinstance(images, PhotoFiles):
        return [images.open(row) for row in rows.tolist()]
    if images.boxes is None:
        return [images.paths[row] for row in rows]
    return [BoxedPath(images.paths[row], tuple(images.boxes[row].tolist())) for row in rows]


def at_reduced_size(images: Images, side: int) -> Images:
    """The same images, for resizing to `side`: large JPEG files are decoded smaller, which is faster."""
    reduced: Any = copy.copy(images) if type(images) in (PhotoFiles, ForgivingPhotos, Pictures) else None
    if reduced is None:  # Another class may count on the stored size.
        return images
    reduced.least_side = 2 * side  # With less, the decoder's own resampling shows in the features.
    return reduced


class Pictures:
    """PIL images, perhaps among paths. Each is turned upright and made RGB, as its file would be."""

    least_side: int | None = None  # as for `PhotoFiles`

    def __init__(self, photos: Sequence[Photo]) -> None:
        self.photos = list(photos)
        for row, photo in enumerate(self.photos):
            if isinstance(photo, Image.Image):
                self.photos[row] = _upright_rgb(photo, row)  # Now, since threads cannot share a lazy image.

    def __len__(self) -> int:
        return len(self.photos)

    def open(self, row: int) -> Image.Image:
        photo = self.photos[row]
        if isinstance(photo, Image.Image):
            return photo.copy()
        file: Any = as_images([photo])
        file.least_side = self.least_side
        return file.open(0)

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for photo in self.photos:
            if isinstance(photo, Image.Image):
                is_boxed = bool(photo.info.get(BOXED))  # It is then framed otherwise.
                digest.update(ascii((photo.size, is_boxed)).encode() + photo.tobytes())
            else:
                digest.update(as_images([photo]).fingerprint().encode())
        return digest.hexdigest()


def _upright_rgb(picture: Image.Image, row: int) -> Image.Image:
    try:
        return to_rgb(ImageOps.exif_transpose(picture) or picture)
    except Exception as error:  # A lazy image may be closed or damaged, and decoders raise any type.
        raise BadPhoto(f"X[{row}]: cannot read this image: {error}.") from None
