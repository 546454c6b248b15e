"""Embeddings of texts on disk. A cache that cannot be read or written only costs time."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from synczsl.features.backbone import Backbone
from synczsl.runtime.configs import cache_folder
from synczsl.runtime.files import atomic_path

VERSION = 1  # Raise it whenever the same text and network come to give another embedding.


class TextCache:
    """One network's folder, with an `.npz` file for each set of texts that was encoded together."""

    def __init__(self, backbone: Backbone) -> None:
        network = _key(f"{VERSION} {backbone.digest} {backbone.args['architecture']}")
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
                    if rows := {wanted[key]: row for row, key in enumerate(keys) if key in wanted}:
                        values, logit_scale = stored["values"], float(stored["logit_scale"])
                        found |= zip(rows, values[list(rows.values())], strict=True)
        return found, logit_scale

    def write(self, embeddings: Mapping[str, np.ndarray], logit_scale: float) -> None:
        keys, values = [_key(text) for text in embeddings], np.stack(list(embeddings.values()))
        with suppress(OSError), atomic_path(self.folder / f"{_key(''.join(keys))}.npz") as partial:
            np.savez(partial, keys=np.array(keys), values=values, logit_scale=logit_scale)


def _key(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:32]
