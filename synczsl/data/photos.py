"""Photos: finding and decoding files, and holding paths, paths with a bounding box, or PIL images."""

import copy
import hashlib
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from synczsl.data.dataset import Images
from synczsl.errors import InputError

# Only these decoders ever see a file. Pillow has others, one of which runs Ghostscript.
FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "JPEG2000", "AVIF", "TGA")
UNREADABLE_SUFFIXES = {
    *(".heic", ".heif", ".hif", ".avif", ".jxl", ".svg", ".eps", ".psd", ".exr", ".hdr", ".dcm", ".pcx"),
    *(".dng", ".raw", ".cr2", ".cr3", ".nef", ".arw", ".orf", ".raf", ".rw2", ".pef"),
}
# The key of `Image.info` that marks a picture as cut to its box, and so not to be cropped again.
BOXED = "synczsl.boxed"

_TURN_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


class BadPhoto(InputError):
    """A file that cannot be decoded."""


class PhotoFiles:
    """One image file per row. `boxes` is (N, 4): x, y, width, height in the pixels as they are stored."""

    least_side: int | None = None  # If set, a JPEG may be decoded smaller, down to this side of its box.

    def __init__(self, paths: Sequence[Path], boxes: np.ndarray | None = None) -> None:
        self.paths = [Path(path) for path in paths]
        self.boxes = None if boxes is None else np.asarray(boxes, dtype=np.float64)
        if self.boxes is not None and self.boxes.shape != (len(self.paths), 4):
            raise InputError(f"{len(self.paths)} images need as many boxes of 4, not {self.boxes.shape}.")

    def __len__(self) -> int:
        return len(self.paths)

    def open(self, row: int) -> Image.Image:
        path = self.paths[row]
        box = None if self.boxes is None else self.boxes[row]
        picture, turn, reduction = _decode(path, self.least_side, box)
        if box is not None:
            picture = _crop(picture, box / reduction, path)
        if turn is not None:
            picture = picture.transpose(turn)
        picture.info = {BOXED: self.boxes is not None}
        return picture

    def fingerprint(self) -> str:
        return fingerprint_of(self.keys())

    def keys(self, rows: Sequence[int] | None = None) -> np.ndarray:
        """(N,) of 16 bytes each: a digest of each file's content, with its box.

        Names, sizes and times would be quicker to read, but different photos can share all three.
        """
        return np.array([self._key(row) for row in (range(len(self)) if rows is None else rows)], dtype="S16")

    def _key(self, row: int) -> bytes:
        path, box = self.paths[row], None if self.boxes is None else self.boxes[row].tolist()
        # A subclass may open the same file as another picture.
        digest = hashlib.sha256(ascii((type(self).__qualname__, box)).encode())
        try:
            with path.open("rb") as file:
                return hashlib.file_digest(file, lambda: digest).digest()[:16]
        except OSError as error:
            raise BadPhoto(f"{path}: cannot read this image: {error.strerror}.") from None


class ForgivingPhotos(PhotoFiles):
    """A photo that cannot be read gives a blank picture, and is noted in `faults` by its row."""

    def __init__(self, paths: Sequence[Path]) -> None:
        super().__init__(paths)
        self.faults: dict[int, str] = {}

    def open(self, row: int) -> Image.Image:
        try:
            return super().open(row)
        except BadPhoto as error:
            self.faults[row] = str(error)
            return Image.new("RGB", (64, 64), "grey")


def fingerprint_of(keys: np.ndarray) -> str:
    return hashlib.sha256(keys.tobytes()).hexdigest()


def find_photos(folder: Path) -> list[Path]:
    """The images under `folder`, sorted, but none hidden or in a run. Unreadable types count too."""
    suffixes = UNREADABLE_SUFFIXES | _formats_by_suffix().keys()
    return [path for path in _visible_files(Path(folder), frozenset()) if path.suffix.lower() in suffixes]


def photo_faults(paths: Sequence[Path], headers_only: bool = False) -> list[str]:
    """A message for each photo that cannot be read."""

    def fault(path: Path) -> str | None:
        try:
            _decode(path, least_side=1, header_only=headers_only)
        except BadPhoto as error:
            return str(error)
        return None

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(filter(None, pool.map(fault, paths)))


def all_faults(faults: Sequence[str]) -> str:
    if len(faults) == 1:
        return faults[0]
    return "\n  ".join([f"{len(faults):,} photos cannot be read:", *faults])


def _visible_files(folder: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    """Follows links to folders, except those that lead in a circle."""
    try:
        with os.scandir(folder) as scan:
            entries = sorted((entry.name, entry.is_dir()) for entry in scan)
    except OSError as error:
        raise InputError(f"{folder}: cannot list this folder of images: {error.strerror}.") from None
    ancestors |= {folder.resolve()}
    for name, is_folder in entries:
        if name.startswith(".") or name in ("__MACOSX", "@eaDir"):
            continue
        if not is_folder:
            yield folder / name
        elif (folder / name).resolve() not in ancestors and not _is_finished_run(folder / name):
            yield from _visible_files(folder / name, ancestors)


def _is_finished_run(folder: Path) -> bool:
    """Its figures are no samples."""
    return (folder / ".hydra").exists() and (folder / "model.safetensors").exists()


@cache
def _formats_by_suffix() -> dict[str, str]:
    return {suffix: name for suffix, name in Image.registered_extensions().items() if name in FORMATS}


def _decode(
    path: Path, least_side: int | None = None, box: np.ndarray | None = None, header_only: bool = False
) -> tuple[Image.Image, Image.Transpose | None, int]:
    """The stored pixels in RGB, the turn that EXIF asks for, and what the sides were divided by."""
    formats = [name for name in FORMATS if name in _formats_by_suffix().values()]
    try:
        with Image.open(path, formats=formats) as picture:
            if header_only:
                return picture, None, 1
            reduction = _draft(picture, least_side, box) if least_side else 1
            picture.load()
            turn = _TURN_UPRIGHT.get(picture.getexif().get(ExifTags.Base.Orientation, 1))
            return to_rgb(picture), turn, reduction
    except Image.DecompressionBombError:
        cause = f"it has more than {2 * (Image.MAX_IMAGE_PIXELS or 0):,} pixels; scale it down"
    except UnidentifiedImageError:
        cause = f"it is empty, damaged, or none of {', '.join(formats)}"
        if path.suffix.lower() in UNREADABLE_SUFFIXES:
            advice = "Convert it to JPEG or PNG, and move the original away"
            cause = f"{path.suffix} images are not read. {advice}"
    except Exception as error:  # Decoders raise nearly every type on damaged files.
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
    raise BadPhoto(f"{path}: cannot read this image: {cause}.")


def _draft(picture: Image.Image, least_side: int, box: np.ndarray | None) -> int:
    """Divide a JPEG's sides by 1, 2, 4 or 8, so far as its `box` keeps `least_side`. Returns the divisor."""
    width, height = picture.size
    left, top, right, bottom = (0, 0, width, height) if box is None else _corners(picture, box)
    most = min(right - left, bottom - top) // least_side
    drafted = picture.draft(None, (width // most, height // most)) if most >= 2 else None
    return round(width / drafted[1][2]) if drafted else 1


def to_rgb(picture: Image.Image) -> Image.Image:
    if picture.mode == "I" and picture.format == "TIFF":  # Nothing says which value is white.
        raise ValueError("its pixels are signed or 32-bit integers; save it with 8 or 16 bits, unsigned")
    if picture.mode.startswith(("I", "F")):  # Pillow would clip these to 255, not scale them.
        white = 1 if picture.mode == "F" else 65535
        grey = np.asarray(picture, dtype=np.float32) / white
        if not (grey.min() >= 0 and grey.max() <= 1):
            raise ValueError(f"its values are not all between 0 and {white}; save it with 8 or 16 bits")
        picture = Image.fromarray(np.rint(255 * grey).astype(np.uint8))
    if picture.has_transparency_data:
        picture = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
    return picture.convert("RGB")


def _corners(picture: Image.Image, box: np.ndarray) -> tuple[int, int, int, int]:
    """Left, top, right and bottom. Published boxes often overhang the picture, so they are clipped to it."""
    left, top = np.clip(np.rint(box[:2]), 0, picture.size)
    right, bottom = np.clip(np.rint(box[:2] + box[2:]), 0, picture.size)
    return (int(left), int(top), int(right), int(bottom)) if np.isfinite(box).all() else (0, 0, 0, 0)


def _crop(picture: Image.Image, box: np.ndarray, path: Path) -> Image.Image:
    left, top, right, bottom = _corners(picture, box)
    if not (left < right and top < bottom):
        raise InputError(
            f"{path}: the box {box.tolist()} (x, y, width, height) holds none of the image's "
            f"{picture.width} × {picture.height} pixels."
        )
    return picture.crop((left, top, right, bottom))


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
