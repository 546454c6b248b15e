"""What `synczsl teach` does: labelled examples to features, and those into a new model."""

import difflib
import logging
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from synczsl.cli.opened import Batch, OpenedModel
from synczsl.data.formats.features import FEATURE_SUFFIXES
from synczsl.data.names import count_known, find_names, listed, match_one_to_one, name_key
from synczsl.data.user_files.class_files import find_list
from synczsl.data.user_files.class_ids import by_name, with_ids
from synczsl.data.user_files.examples import Examples
from synczsl.data.user_files.files import FolderFiles
from synczsl.data.user_files.labelled_features import of_features
from synczsl.data.user_files.labelled_photos import of_photos
from synczsl.data.user_files.rows import find_examples
from synczsl.errors import InputError
from synczsl.model.classifier import Label, Model
from synczsl.model.few_shot import few_shot_update, including
from synczsl.model.file import save_model
from synczsl.model.transductive import check_batch
from synczsl.reporting.tables import printable, show

log = logging.getLogger(__name__)


@torch.no_grad()
def give_lesson(options: Namespace) -> None:
    opened = OpenedModel(options)
    model = opened.model
    model.checked_prototype_space()
    if options.classes:
        new, places = opened.new_classes()
        as_known = [
            name if at is None else model.classes[at] for name, at in zip(new.labels, places, strict=True)
        ]
        model = including(model, new._replace(labels=as_known))

    examples = _examples(opened, options)
    check_batch(len(examples.names), model, 1)
    labels = _as_labels(examples.names, model, str(options.examples))
    features = opened.features(examples)[np.arange(len(labels))]
    save_model(few_shot_update(model, torch.as_tensor(features, device=opened.device), labels), options.out)
    counts = f"{len(labels):,} examples of {len(set(labels)):,} classes"
    show(f"Taught {counts}. The new model is {printable(str(options.out))}.\n")


def _examples(opened: OpenedModel, options: Namespace) -> Batch:
    """Its names are the examples' classes."""
    source, known = options.examples, list(map(str, opened.model.classes))
    if not source.exists():
        raise InputError(f"{source} does not exist.")
    width, examples = opened.model.feature_width, None
    if source.is_dir() and not options.labels:
        examples = _in_folder(source, known)
    elif source.is_dir() or source.suffix.lower() in FEATURE_SUFFIXES:
        examples = of_features(source, options.labels, known, width)
    if examples is None or not (examples.photos or examples.features) or not examples.labels.names:
        raise InputError(
            f"{source} has no class. Put each photo in a folder named after its class, and name the folder "
            "above those; or give a feature file with a column 'label', or with --labels FILE."
        )
    names = _named(examples.labels.settled(known).names, known, source)
    return Batch(
        names,
        list(examples.photos),
        opened.fitted(examples.features(), source) if examples.features else None,
    )


def _in_folder(folder: Path, known: Sequence[str]) -> Examples:
    """Photos need no images/ folder."""
    files = FolderFiles(folder)
    if any(map(files.find, ("image_folder", "label_file", "feature_file"))):
        return find_examples(files, known, use_images=not files.find("feature_file"))
    return of_photos([folder], folder, None, known)


def _named(labels: Sequence[str], known: Sequence[str], source: Path) -> list[str]:
    """Labels that the model does not know may be ids, with a list of names beside them."""
    if count_known(labels, known):
        return list(labels)
    class_list = find_list(FolderFiles(source if source.is_dir() else source.parent), "class_file")
    return by_name(labels, class_list and with_ids(class_list.settled(known), labels, ()))


def _as_labels(names: Sequence[str], model: Model, where: str) -> list[Label]:
    """The model's own label for each name that it knows, however that is spelt."""
    known = list(map(str, model.classes))
    places = find_names(names, known, where)
    new = [name for name in dict.fromkeys(names) if name not in places]
    match_one_to_one(new, new, where)
    by_key = {name_key(name): name for name in known}
    for name in new:
        for close in difflib.get_close_matches(name_key(name), by_key, n=1, cutoff=0.85):
            log.warning(
                "%s is taken for a new class. Did you mean %s?", listed([name]), listed([by_key[close]])
            )
    return [model.classes[places[name]] if name in places else name for name in names]
