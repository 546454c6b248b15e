"""Photos to features, by the backbone that a model file describes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from synczsl.data.photos import PhotoFiles
from synczsl.errors import InputError
from synczsl.features.backbone import Backbone
from synczsl.features.extract import extract
from synczsl.runtime.progress import Report, silent


@dataclass(frozen=True)
class StoredBackbone:
    stored: dict[str, Any] | None  # as the model holds it
    trusted_target: str | None = None  # the user's consent to run the code that it names
    weights: Path | str | None = None  # where its weights file is now

    def opened(self) -> Backbone | None:
        if self.stored is None:
            return None
        backbone = Backbone.from_dict(self.stored)
        return backbone.with_weights(self.weights) if self.weights else backbone

    def features(self, photos: PhotoFiles, device: torch.device, report: Report = silent) -> np.ndarray:
        if (backbone := self.opened()) is None:
            raise InputError(
                f"{photos.paths[0]} cannot be classified: the model was trained on stored features and "
                "knows no backbone. Give it features made in the same way, in a file such as .npy or .csv."
            )
        rows = extract(photos, backbone, device, None, trusted_target=self.trusted_target, report=report)
        return rows[np.arange(len(photos))]
