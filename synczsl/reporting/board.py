"""A run in TensorBoard: its curves and scores, its row of the HParams table, and the projector."""

import io
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from synczsl.model.classifier import Model
from synczsl.model.graph import AlongGraph
from synczsl.reporting.results import Outcome, metrics, ranking_metrics
from synczsl.reporting.tables import printable
from synczsl.runtime.files import write_text

log = logging.getLogger(__name__)


CURVES = ("solve", "round")  # the stages of training whose values are plotted step by step
EVENTS_PREFIX = "events.out.tfevents."
PROJECTOR_FILES = ("projector_config.pbtxt", "projector/vectors.tsv", "projector/labels.tsv")
CONFIG, VECTORS, LABELS = PROJECTOR_FILES
MOST_PROJECTED = 2000  # of each kind of class; the projector slows to a crawl on many more


class EventFile:
    """An event file, written with no thread, so that a failure can neither hang nor go unseen.

    It replaces the events in `folder`. A `resumed` run keeps its curves so far, and repeats no step.
    """

    def __init__(self, folder: Path, resumed: bool) -> None:
        earlier = sorted(folder.glob(f"{EVENTS_PREFIX}*.synczsl"))
        self.path = folder / f"{EVENTS_PREFIX}{time.time():.6f}.synczsl"
        self.last_steps: dict[str, int] = {}
        self.size, self.failed = 0, False
        self._append(Event(wall_time=time.time(), file_version="brain.Event:2"))
        for path in earlier:
            for event in _curves(path) if resumed else ():
                values = {value.tag: value.simple_value for value in event.summary.value}
                self.scalars(values, event.step, event.wall_time)
            path.unlink()

    def scalars(self, values: Mapping[str, float], step: int = 0, when: float | None = None) -> None:
        new = {tag: value for tag, value in values.items() if step > self.last_steps.get(tag, -1)}
        if new:
            self.last_steps |= dict.fromkeys(new, step)
            summary = Summary(value=[Summary.Value(tag=tag, simple_value=x) for tag, x in new.items()])
            self._append(Event(wall_time=when or time.time(), step=step, summary=summary))

    def image(self, tag: str, encoded: bytes) -> None:
        """`encoded` is a PNG or a JPEG."""
        width, height = Image.open(io.BytesIO(encoded)).size
        image = Summary.Image(width=width, height=height, colorspace=3, encoded_image_string=encoded)
        summary = Summary(value=[Summary.Value(tag=tag, image=image)])
        self._append(Event(wall_time=time.time(), summary=summary))

    def hyperparameters(self, values: Mapping[str, str | float | bool], name: str) -> None:
        """One row of the HParams table.

        No list of columns is written: TensorBoard would take one run's list for the whole sweep,
        whereas without any it joins the columns of all.
        """
        self._append(Event(wall_time=time.time(), summary=hparams_pb(values, trial_id=name)))

    def _append(self, event: Event) -> None:
        """Whole or not at all. Training is worth more than its curves, so it outlives a failure here."""
        if self.failed:
            return
        record = io.BytesIO()
        RecordWriter(record).write(event.SerializeToString())
        try:
            with self.path.open("ab") as file:
                file.write(record.getvalue())
            self.size += record.tell()
        except BaseException as error:
            with suppress(OSError), self.path.open("r+b") as file:
                file.truncate(self.size)
            if not isinstance(error, OSError):
                raise
            self.failed = True
            log.warning("%s: %s. TensorBoard will miss the rest of this run.", self.path, error.strerror)


def _curves(path: Path) -> Iterator[Event]:
    """The events of `CURVES`, up to the record that a kill may have cut short."""
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

    for event in LegacyEventFileLoader(str(path)).Load():
        if event.summary.value and event.summary.value[0].tag.partition("/")[0] in CURVES:
            yield event


def write_scores(events: EventFile, outcome: Outcome, run_name: str) -> None:
    """Add the search's trials, the results, and the HParams row of the run called `run_name`."""
    results = outcome.results
    for step, trial in enumerate(outcome.trials):
        tried = {f"tune/{name}": value for name, value in trial.hyperparameters.items()}
        events.scalars({"tune/score": trial.score, **tried}, step)

    scores = metrics(results) | {"seconds": sum(results["seconds"].values())}
    scores |= {name: results[name] for name in ("objective", "gap") if results.get(name) is not None}
    for (kind, scenario), values in ranking_metrics(results).items():
        if kind == "scenarios":
            scores |= {f"{scenario}/{name}": value for name, value in values.items()}
    events.scalars({f"results/{name}": value for name, value in scores.items()})

    row = {name: value for name, value in results["run"].items() if value is not None}
    if "split" in row:
        row["split"] = str(row["split"])  # A column has one type, and a split may be a name.
    row = {name: printable(value) if isinstance(value, str) else value for name, value in row.items()}
    events.hyperparameters(row | results["hyperparameters"], printable(run_name))


def write_projector(folder: Path, model: Model) -> None:
    """The real classes, and the phantoms if the method has any, in the semantic space."""
    placed = model.space.embed(model.descriptions)
    if isinstance(model.scorer, AlongGraph):
        placed = model.scorer.placed(placed)
    embeddings, seen = placed.cpu().numpy(), model.seen.cpu().numpy()
    names = np.array([printable(str(name)) for name in model.classes])
    kinds = {"seen": (names[seen], embeddings[seen]), "unseen": (names[~seen], embeddings[~seen])}
    if isinstance(model.scorer, AlongGraph):
        phantoms = model.scorer.phantoms.cpu().numpy()
        kinds["phantom"] = np.array([f"phantom {place + 1}" for place in range(len(phantoms))]), phantoms

    vectors, labels = io.StringIO(), ["class\tkind\n"]
    for kind, (kind_names, kind_vectors) in kinds.items():
        count = len(kind_names)
        kept = np.linspace(0, count - 1, min(count, MOST_PROJECTED)).round().astype(int)
        np.savetxt(vectors, kind_vectors[kept], fmt="%.5g", delimiter="\t")
        labels += [f"{name}\t{kind}\n" for name in kind_names[kept]]
    write_text(folder / VECTORS, vectors.getvalue())
    write_text(folder / LABELS, "".join(labels))
    entry = f'tensor_name: "classes" tensor_path: "{VECTORS}" metadata_path: "{LABELS}"'
    write_text(folder / CONFIG, f"embeddings {{ {entry} }}\n")
