"""What a finished run adds to TensorBoard: its scores, its row of the HParams table, and the projector."""

import io
from pathlib import Path

import numpy as np

from synczsl.model.classifier import Model
from synczsl.model.graph import AlongGraph
from synczsl.reporting.events import EventFile
from synczsl.reporting.outcome import Outcome
from synczsl.reporting.results import metrics, ranking_metrics
from synczsl.reporting.tables import printable
from synczsl.runtime.files import write_text
from synczsl.runtime.run_files import PROJECTOR_FILES

CONFIG, VECTORS, LABELS = PROJECTOR_FILES
MOST_PROJECTED = 2000  # of each kind of class; the projector slows to a crawl on many more


def write_scores(events: EventFile, outcome: Outcome, run_name: str) -> None:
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
    for kind, (own_names, own_vectors) in kinds.items():
        count = len(own_names)
        kept = np.linspace(0, count - 1, min(count, MOST_PROJECTED)).round().astype(int)
        np.savetxt(vectors, own_vectors[kept], fmt="%.5g", delimiter="\t")
        labels += [f"{name}\t{kind}\n" for name in own_names[kept]]
    write_text(folder / VECTORS, vectors.getvalue())
    write_text(folder / LABELS, "".join(labels))
    entry = f'tensor_name: "classes" tensor_path: "{VECTORS}" metadata_path: "{LABELS}"'
    write_text(folder / CONFIG, f"embeddings {{ {entry} }}\n")
