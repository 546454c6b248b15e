"""A model's files, for any library: in a repository of the Hugging Face hub at one commit, or in a folder.

The hub is called only for a file that its cache lacks. Nothing here runs a repository's code.
"""

import json
import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from synczsl.backbones.adapter import matches, require
from synczsl.backbones.weights import absolute
from synczsl.errors import InputError, brief
from synczsl.runtime.files import SILENCE_SECONDS

log = logging.getLogger(__name__)

REPOSITORY = r"\w[\w.-]*/\w[\w.-]*"
CONFIG_FILE, OPEN_CLIP_CONFIG_FILE = "config.json", "open_clip_config.json"
TOKENIZER_FILES = (  # all that transformers may read beside tokenizer_config.json
    *(CONFIG_FILE, "tokenizer.json", "special_tokens_map.json", "added_tokens.json", "vocab.json"),
    *("vocab.txt", "merges.txt", "spiece.model", "tokenizer.model", "sentencepiece.bpe.model"),
)
GIVE_A_FOLDER = "Download it elsewhere, and give features=FOLDER, or to a trained model --weights FOLDER."


class Folder:
    """A model's files on this machine. `name` is what messages call it."""

    revision: str | None = None

    def __init__(self, path: Path | str) -> None:
        self.name = str(absolute(path))

    def find(self, *names: str, along_with: Sequence[str] = ()) -> Path | None:
        """The first of the files `names` that the model has. Those of `along_with` then lie beside it."""
        paths = (Path(self.name, name) for name in names)
        return next(filter(os.path.isfile, paths), None)

    def file(self, *names: str, along_with: Sequence[str] = ()) -> Path:
        """As `find`, for a file that is needed."""
        path = self.find(*names, along_with=along_with)
        if path is None:
            raise InputError(f"{self.name} has no {names[0]}.")
        return path

    def weights_file(self, name: str | None = None) -> Path:
        """timm's or open_clip's file `name`, or the usual one. Its safetensors twin goes first."""
        name = name or "pytorch_model.bin"
        twin = re.sub(r"(?:pytorch_(model))?\.bin$", r"\1.safetensors", name)
        return self.file(twin, name)

    def tokenizer_folder(self) -> Path:
        return self.file("tokenizer_config.json", along_with=TOKENIZER_FILES).parent

    def pinned(self, weights: str) -> str:
        """`weights` as a backbone stores them: with the commit that the files came from."""
        return f"{weights}@{self.revision}" if self.revision else weights


class Repository(Folder):
    """A model's files on the hub. `revision` becomes a commit with the first file, and then stays."""

    def __init__(self, name: str, revision: str | None = None, advice: str = GIVE_A_FOLDER) -> None:
        is_revision = revision is None or matches(r"\w+([./-]\w+)*", revision)
        require(is_revision, "revision", revision, "a commit, a branch or a tag, as a text")
        self.name, self.revision, self.advice = name, revision, advice

    def find(self, *names: str, along_with: Sequence[str] = ()) -> Path | None:
        import huggingface_hub as client

        with self._explaining():
            for name in names:
                cached = client.try_to_load_from_cache(self.name, name, revision=self.revision)
                if isinstance(cached, str):
                    return self._pin(Path(cached))
            listing = client.model_info(self.name, revision=self.revision, timeout=SILENCE_SECONDS)
            present = {file.rfilename for file in listing.siblings or ()}
            found = [name for name in names if name in present]
            if not found:
                return None
            for name in along_with:  # These come first, so that a cached file vouches for them.
                if name in present:
                    self._download(name)
            return self._download(found[0])

    def _download(self, name: str) -> Path:
        """The hub's client draws the progress bar."""
        import huggingface_hub as client

        size = client.get_hf_file_metadata(client.hf_hub_url(self.name, name, revision=self.revision)).size
        if size and size >= 1e6:
            log.info("Downloading %s of %s (%.0f MB)", name, self.name, size / 1e6)
        return self._pin(Path(client.hf_hub_download(self.name, name, revision=self.revision)))

    def _pin(self, path: Path) -> Path:
        self.revision = path.parent.name  # The cache has a folder for each commit.
        return path

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        from huggingface_hub import errors

        log_in = "log in with `hf auth login`, or set HF_TOKEN"
        try:
            yield
        except errors.GatedRepoError:
            raise InputError(
                f"{self.name} is gated. Ask for access on its page of the Hugging Face hub; then {log_in}."
            ) from None
        except (errors.RepositoryNotFoundError, errors.HFValidationError):
            raise InputError(
                f"{self.name} is neither a folder nor a model on the Hugging Face hub. Check its spelling. "
                f"If it is private, {log_in}."
            ) from None
        except errors.RevisionNotFoundError:
            raise InputError(f"{self.name} has no revision {self.revision} on the hub.") from None
        except Exception as error:  # Each of the client's releases has other types for a failed connection.
            cause = brief(error)
            raise InputError(f"Cannot fetch {self.name} from the hub ({cause}). {self.advice}") from None


def is_folder(name: str) -> bool:
    return os.path.isdir(absolute(name))  # noqa: PTH112 (Path's raises on a long name.)


def files_of(name: str, revision: str | None) -> Folder:
    """The model that a user calls `name`. A folder goes before a repository of the same name."""
    if is_folder(name):
        require(revision is None, "revision", revision, f"left out for a folder, such as {name}")
        return Folder(name)
    if not re.fullmatch(REPOSITORY, name):
        raise InputError(f"{name} is neither a folder nor a name on the hub, which reads ORG/NAME.")
    return Repository(name, revision)


def library_of(files: Folder) -> str:
    """Which of transformers, timm and open_clip wrote the model's configuration."""
    path = files.find(CONFIG_FILE, OPEN_CLIP_CONFIG_FILE)
    config = read_json(path) if path else {}
    if "architecture" in config:
        return "timm"
    if "model_type" in config:
        return "transformers"
    if path and files.find(OPEN_CLIP_CONFIG_FILE):
        return "open_clip"
    raise InputError(
        f"{files.name} is no model of transformers, timm or open_clip: it has neither their {CONFIG_FILE} "
        f"nor an {OPEN_CLIP_CONFIG_FILE}."
    )


def read_json(path: Path) -> dict[str, Any]:
    """A model's configuration, which anyone may have written. It is empty if the file holds no mapping."""
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read this model's configuration: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not JSON: {brief(error)}.") from None
    return content if isinstance(content, dict) else {}
