"""A folder's labelled rows: its stored features, or else its photos."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from synczsl.data.formats.column_roles import NOTHING_CHOSEN, Chosen, class_column
from synczsl.data.formats.flags import one_hot_columns
from synczsl.data.formats.listing import list_columns, read_listing
from synczsl.data.formats.splits import SPLIT_NAMES
from synczsl.data.names import count_known, is_file_name, listed
from synczsl.data.photos import find_photos
from synczsl.data.user_files.examples import Examples
from synczsl.data.user_files.files import FolderFiles
from synczsl.data.user_files.label_tables import usual_tables
from synczsl.data.user_files.labelled_features import of_features
from synczsl.data.user_files.labelled_photos import of_photos
from synczsl.errors import InputError

log = logging.getLogger(__name__)


def find_examples(
    files: FolderFiles, known: Sequence[str], use_images: bool, chosen: Chosen = NOTHING_CHOSEN
) -> Examples:
    """Features and photos may differ, so only one is offered: the features, unless `use_images`."""
    examples = _found(files, known, use_images, chosen._replace(label_file="label_file" in files.given))
    if label_file := files.find("label_file"):  # It is used only if the labels came from it.
        del files.used[label_file]
        files.remarked |= {label_file} if examples.photos else set()
    for source in examples.labels.sources or [examples.labels.path]:
        if source.is_file():
            files.used.setdefault(source, "label_file")
    return examples


def _found(files: FolderFiles, known: Sequence[str], use_images: bool, chosen: Chosen) -> Examples:
    label_file, (root, folders) = files.find("label_file"), _photo_folders(files, known)
    feature_file = None if use_images else files.find("feature_file")
    if feature_file and (examples := of_features(feature_file, label_file, known, chosen=chosen)):
        if folders:
            log.warning("The rows are those of %s. To use the photos, name a backbone.", feature_file)
        return examples
    hint = files.hint("dataset.label_file")
    if feature_file:
        fault = f"{feature_file} needs labels.txt beside it, or a column or array named 'label' inside it."
        fault += " Name any other column with dataset.label_column."
        if not folders or "feature_file" in files.given:
            raise InputError(fault + hint)
        log.warning("%s The photos are used instead.", fault)
    if folders:
        return of_photos(folders, root, label_file, known, chosen, files.folder, hint)

    labels = read_listing(label_file, known, chosen) if label_file else None
    has_photos = use_images or any(is_file_name(x.name) and x.suffix != ".npy" for x in files.entries)
    if labels and labels.keys and (has_photos or is_file_name(labels.keys[0])):
        return of_photos([root], root, label_file, known, chosen)
    if not labels and usual_tables(root, root) and find_photos(root):
        return of_photos([root], root, None, known, chosen, hint=hint)
    if labels and not use_images:
        return Examples(labels)
    need = "a backbone needs photos in" if use_images else "it needs features.npy with labels.txt, or"
    hint = files.hint("dataset.image_folder, dataset.label_file or dataset.feature_file")
    raise InputError(
        f"{files.folder} has no images folder; {need} images/<class>/. "
        f"With semantic=clip, the names in classes.txt are enough.{hint}"
    )


def has_no_labels(files: FolderFiles) -> bool:
    """Whether the folder has no labels, no features, and no photo in a folder that could name its class."""
    if files.find("label_file") or files.find("feature_file"):
        return False
    root = files.find("image_folder") or files.folder
    runs = [entry for entry in files.entries if (entry / ".hydra").exists() or entry.name == "outputs"]
    photos = [photo for photo in find_photos(root) if not any(map(photo.is_relative_to, runs))]
    if any(photo.parent != root for photo in photos) or (photos and _has_label_table(root, files.folder)):
        return False
    if photos:
        log.info("%s: %d photos have no class; synczsl predict can classify them.", root, len(photos))
    return True


def _has_label_table(root: Path, home: Path) -> bool:
    """A table of captions is none."""
    with suppress(InputError):
        tables = (list_columns(table, (), NOTHING_CHOSEN) for table in usual_tables(root, home))
        return any(class_column(columns, (), home) or one_hot_columns(columns, ()) for columns in tables)
    return False


def _photo_folders(files: FolderFiles, known: Sequence[str]) -> tuple[Path, list[Path]]:
    """Where the photos' paths begin, and the folders that hold them: images/, or splits, or classes."""
    if images := files.find("image_folder"):
        return images, [images]
    folders = [entry for entry in files.entries if entry.is_dir()]
    splits = [folder for folder in folders if SPLIT_NAMES.fullmatch(folder.name)]
    classes = [folder for folder in folders if count_known([folder.name], known)]
    chosen = classes if len(classes) > max(len(splits), 1) else splits
    files.used |= dict.fromkeys(chosen, "image_folder")
    others = [folder for folder in folders if chosen and folder.name in files.passed_over()]
    if pictured := [each.name for each in others if any(is_file_name(x.name) for x in each.rglob("*"))]:
        log.warning(
            "%s: the photos in %s are left out; it is no split and no class.", files.folder, listed(pictured)
        )
    return files.folder, chosen
