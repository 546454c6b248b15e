"""What `synczsl teach` does: labelled examples to features, and those into a new model."""

import difflib
import logging
from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import torch

from synczsl.cli.opened import Batch, OpenedModel
from synczsl.data.datasets.folder import read_examples
from synczsl.data.formats.name_list import read_name_list
from synczsl.data.names import find_names, listed, match_one_to_one, name_key
from synczsl.errors import InputError
from synczsl.model.adapt import check_batch
from synczsl.model.classifier import Label, Model
from synczsl.model.file import save_model
from synczsl.model.teach import including, teach
from synczsl.reporting.tables import printable, show

log = logging.getLogger(__name__)


@torch.no_grad()
def give_lesson(options: Namespace) -> None:
    opened = OpenedModel(options)
    model = opened.model
    model.checked_class_space()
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
    save_model(teach(model, torch.as_tensor(features, device=opened.device), labels), options.out)
    counts = f"{len(labels):,} examples of {len(set(labels)):,} classes"
    show(f"Taught {counts}. The new model is {printable(str(options.out))}.\n")


def _examples(opened: OpenedModel, options: Namespace) -> Batch:
    """Its names are the examples' classes."""
    source, known = options.examples, list(map(str, opened.model.classes))
    if not source.exists():
        raise InputError(f"{source} does not exist.")
    if options.labels:
        names = read_name_list(options.labels, known)
        return Batch(names, [], opened.stored_features(source, len(names)))
    if not source.is_dir():
        raise InputError(
            f"{source} has no class. Put each photo in a folder named after its class, and name the folder "
            "above those; or give a feature file with --labels FILE."
        )
    names, photos, file = read_examples(source, known)
    return Batch(names, photos, opened.stored_features(file, len(names)) if file else None)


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
