"""What keeps earlier releases' stored backbones, digests and feature caches working."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

log = logging.getLogger(__name__)

# A backbone's keys that the first release lacked. They are stored only if they differ from these values,
# since the cache's keys are made of what is stored, and must stay as they were.
LATER_KEYS = {"squash": False, "pad": False, "precision": "float32", "sizes": [], "power": 1.0}
LATER_KEYS |= {"pooling": None, "portable_digest": False, "crop_width": None, "resize_width": None}
SQUARE_CROP = "square_crop"  # the key that frames timm's photos as version 0.2 did, to resume its runs
MOST_ROUNDING = 1e-4  # of a feature vector's length


def as_square_crop(steps: dict[str, Any]) -> dict[str, Any]:
    """The preprocessing `steps`, with a square input and no padding."""
    steps = dict(steps)
    crop = steps.pop("crop_width", steps["crop"])
    resize = steps.pop("resize_width", steps["resize"])
    return steps | {"crop": crop, "resize": max(resize, crop), "pad": False}


def accepts_old_digest(digest: str, as_built: str, portable: str, described: str) -> bool:
    """Whether to use the weights `described`, although their digest `as_built` is not the stored `digest`.

    Version 0.2 took its digest after the position embeddings were resampled, which each processor rounds in
    its own way. If they were, so that `as_built` is not `portable`, a difference proves nothing.
    """
    if portable == as_built:
        return digest == portable
    log.warning(
        "Cannot confirm that %s are those that the model was trained with: an earlier release stored a "
        "digest that differs between processors. They are used. Training again stores one that does not.",
        described,
    )
    return True


def as_first_extracted(features: np.ndarray, old_chunks: Iterable[Path]) -> np.ndarray:
    """`features` (n, D); or those in one of the files `old_chunks`, if they differ only by rounding.

    Earlier releases' keys for photos cannot be trusted, so their photos are extracted again. But a run that
    one of them began resumes only on the very same numbers, and another batch size rounds otherwise.
    """
    most_error = MOST_ROUNDING * np.linalg.norm(features, axis=1)
    for path in old_chunks:
        with suppress(OSError, ValueError, EOFError):
            earlier = np.load(path, allow_pickle=False)
            is_alike = (earlier.shape, earlier.dtype) == (features.shape, features.dtype)
            if is_alike and (np.linalg.norm(earlier - features, axis=1) <= most_error).all():
                return earlier
    return features
