"""The choices that `synczsl fit` makes for a folder, as overrides of the config."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from synczsl.backbones.backbone import NO_BACKBONES, config_has_text_tower, features_config
from synczsl.data.dataset import Dataset, block_widths
from synczsl.data.names import listed
from synczsl.errors import InputError
from synczsl.inputs.prose_tables import holds_prose, prose_for
from synczsl.pipeline.loading import build_dataset, with_located_paths
from synczsl.runtime.configs import Settings, choices, read_choice
from synczsl.runtime.validators import one_of
from synczsl.semantics.kinds import SOURCE_NAMES, describe

# SigLIP knows the classes' names, and DINOv2 tells look-alikes apart better.
BACKBONES = "google/siglip-base-patch16-224+facebook/dinov2-small"


class Choices(NamedTuple):
    overrides: dict[str, Any]  # by config key, for `synczsl train FOLDER`
    facts: list[tuple[str, str]]  # what was read and chosen, for the user


def choose(folder: Path, given: Mapping[str, Any]) -> Choices:
    """Choose how to train on a folder.

    Parameters
    ----------
    folder : Path
        Laid out as for `dataset=folder`.
    given : mapping
        The user's own config keys, such as "dataset.label_file" or "features". They win over any choice.
    """
    if not folder.is_dir():
        raise InputError(f"{folder} is no folder.")
    naming_files = ("dataset.", "semantic.path", "features.path")
    of_files = {key: x for key, x in given.items() if key.startswith(naming_files)}
    provisional = {"semantic": "clip", "features": given.get("features", "auto")}
    settings = settings_for(folder, provisional | of_files)
    dataset, path = build_dataset(settings), settings["semantic"]["path"]
    is_stored = dataset.stored_features is not None and settings["features"]["name"] in NO_BACKBONES
    labelled = set(dataset.labels.tolist())
    seen = labelled.difference(dataset.unseen.tolist())

    overrides: dict[str, Any] = {"method": "fusion", "generalized": True}
    holds_some_out = len(seen) < len(labelled) < len(dataset.labels) or dataset.test_seen_rows is not None
    if holds_some_out and len(seen) > 1:
        overrides["refit"] = True
    if not is_stored:
        overrides["features"] = BACKBONES
    reads_names = not is_stored and ("features" not in given or config_has_text_tower(settings["features"]))
    if "semantic" not in given:
        overrides |= _semantic_keys(dataset, path, is_stored, reads_names, len(seen))
    overrides |= given
    return Choices(overrides, _facts(dataset, overrides, is_stored))


def _facts(dataset: Dataset, overrides: Mapping[str, Any], is_stored: bool) -> list[tuple[str, str]]:
    samples = "feature rows" if is_stored else "photos"
    one_of("semantic", overrides["semantic"], choices("semantic"))
    kinds = overrides.get("semantic.sources") or read_choice("semantic", overrides["semantic"])["sources"]
    unseen = f"{len(dataset.unseen):,} classes"
    if len(dataset.unseen):
        unseen += f", known by description alone: {listed((dataset.classes[x] for x in dataset.unseen), 3)}"
    candidates = ", with all classes as candidates" if overrides["generalized"] is True else ""
    is_plain = overrides["method"] == "fusion" and not len(dataset.labels)
    return [
        ("read", f"{len(dataset.classes):,} classes, with {len(dataset.labels):,} labelled {samples}"),
        ("unseen", unseen),
        ("described by", ", ".join(SOURCE_NAMES.get(kind, kind) for kind in kinds)),
        ("features", "stored" if is_stored else str(overrides["features"])),
        ("method", "the plain text model" if is_plain else f"{overrides['method']}{candidates}"),
    ]


def _semantic_keys(
    dataset: Dataset, path: str | None, is_stored: bool, reads_names: bool, seen_count: int
) -> dict[str, Any]:
    """Those that use every description in the folder, and the file at `path`."""
    vectors, prose = dataset.word_vectors, dataset.prose
    if path and holds_prose(Path(path)):
        prose = Path(path)
    elif path:
        vectors = Path(path)
    keys: dict[str, Any] = {}
    kinds = ["attributes"] if dataset.attributes else []

    # Class vectors as wide as stored features may be a text model's. If not, they get no weight as such.
    has_text_vectors = False
    if vectors and is_stored and dataset.stored_features:
        width = describe(dataset, ["word_vectors"], str(vectors))["word_vectors"].values.shape[1]
        has_text_vectors = width == block_widths(dataset.stored_features())[0]
    if has_text_vectors:
        keys["semantic.path"] = str(vectors)
    elif vectors and seen_count > 1:
        kinds.append("word_vectors")
    if prose and seen_count > 1 and all(prose_for(dataset.classes, prose)):
        kinds.append("text")
        if reads_names:  # Its words are a source of their own, so the text model reads the names alone.
            keys["semantic.use_prose"] = False
    has_names = reads_names or has_text_vectors
    if has_names:
        kinds.append("clip")

    shipped = ("attributes", "word_vectors", "text", "combined", "clip", "combined_clip")
    choice = next((name for name in shipped if read_choice("semantic", name)["sources"] == kinds), None)
    if choice or not kinds:
        return {"semantic": choice or "attributes"} | keys
    return {"semantic": "clip" if has_names else "attributes", "semantic.sources": kinds} | keys


def settings_for(folder: Path, overrides: Mapping[str, Any]) -> Settings:
    """The groups `dataset`, `features` and `semantic`, as `synczsl train FOLDER` would compose them."""
    name = overrides.get("features", "auto")
    settings = {
        "dataset": read_choice("dataset", "folder") | {"path": str(folder)},
        "features": read_choice("features", name) if name in NO_BACKBONES else features_config(name),
        "semantic": read_choice("semantic", overrides["semantic"]),
    }
    for key, value in overrides.items():
        group, _, setting = key.partition(".")
        if setting and group in settings:
            if setting not in settings[group]:
                raise InputError(
                    f"There is no setting {key}. There are {listed(list(settings[group])[1:], 20)}."
                )
            settings[group][setting] = value
    return with_located_paths(settings)
