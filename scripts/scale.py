"""Time and memory at ImageNet's shape, on generated features: 1,024 dimensions, 1,000 seen classes.

    python scripts/scale.py fit 128000 1280000 [--loss struct]
    SYNCZSL_DATA=... python scripts/scale.py score 100000 1000000

`score` ranks 20,345 classes on the real hierarchy, with both metrics in all three scenarios. Rows are written
to temporary shards (4 kB a row) and read back as a run reads them. Each size is measured in its own process.
"""

import argparse
import multiprocessing
import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import torch
from torch.nn import functional

from synczsl.cli.process import keep_freed_memory
from synczsl.cli.settings import cache_folder
from synczsl.data.task import Task
from synczsl.datasets.imagenet import SCENARIOS, read_edges
from synczsl.evaluation.evaluate import evaluate
from synczsl.inputs.feature_files import open_features
from synczsl.methods import LOSSES
from synczsl.methods.sync.plain import SynC
from synczsl.model.classifier import Model
from synczsl.model.scorer import Bilinear
from synczsl.pipeline.plan import Size, load_rows, training_bytes
from synczsl.reporting.tables import render
from synczsl.semantics.source import Source
from synczsl.semantics.space import SemanticSpace
from synczsl.training.method import Context
from synczsl.training.training_set import TrainingSet

WIDTH, SEEN, UNSEEN, WORDS, SHARD = 1024, 1000, 20_345, 500, 16_000
LAMS = {"ovo": 2**-22, "cs": 2**-15, "struct": 2**-15}
SPACE, CPU = SemanticSpace([Source("word_vectors", WORDS)]), torch.device("cpu")


def world(classes: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Class embeddings (C, 500) with a falling spectrum, and the linear map from those to class means."""
    torch.manual_seed(0)
    embeddings = functional.normalize(torch.randn(classes, WORDS) / torch.arange(1, WORDS + 1).sqrt())
    return embeddings, torch.randn(WORDS, WIDTH)


def write_shards(folder: Path, labels: np.ndarray, classes: int) -> None:
    """Like pooled activations: a class's mean, plus noise mostly along the same directions, cut at 0."""
    embeddings, projection = world(classes)
    for start in range(0, len(labels), SHARD):
        own = embeddings[labels[start : start + SHARD]]
        blurred = own + 0.1 * torch.randn_like(own)
        np.save(folder / f"{start}.npy", (blurred @ projection + torch.randn(len(own), WIDTH)).relu().numpy())


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts in KiB.


def fit(folder: Path, labels: np.ndarray, options: argparse.Namespace) -> list[str]:
    method, ticks = SynC(LOSSES[options.loss]()), []
    rows = load_rows(open_features(folder), np.arange(len(labels)), labels, CPU)
    seen, start = TrainingSet(rows, SPACE.embed(world(SEEN)[0]), SPACE.masks(CPU)), time.perf_counter()
    context = Context(
        max_iterations=options.max_iterations, report=lambda _: ticks.append(time.perf_counter())
    )
    metrics = method.fit(seen, {"lam": LAMS[options.loss], "sigma": 1}, context).metrics
    stated = training_bytes(method, Size(len(labels), WIDTH, SEEN, SEEN), folds=0) / 1e9
    times = f"{np.diff(ticks).mean():.2f} s", f"{time.perf_counter() - start:.0f} s"
    return [
        str(metrics["iterations"]),
        f"{metrics['gap']:.0e}",
        *times,
        f"{stated:.1f} GB",
        f"{peak_gb():.1f} GB",
    ]


def score(folder: Path, labels: np.ndarray, _: argparse.Namespace) -> list[str]:
    home = Path(os.environ.get("SYNCZSL_DATA") or cache_folder()) / "imagenet"
    scenarios = {name: (home / file).read_text().split() for name, file in SCENARIOS.items()}
    # The paper's count: the lists' classes, less some of those beyond three hops.
    classes = list(dict.fromkeys(name for names in scenarios.values() for name in names))[:UNSEEN]
    embeddings, projection = world(UNSEEN)
    model = Model(Bilinear(matrix=projection), SPACE, classes, embeddings, torch.zeros(UNSEEN).bool(), WIDTH)
    rows, edges = np.arange(len(labels)), read_edges(home / "wordnet.is_a.txt")
    task, start, working = (
        Task(classes, 0, {}, labels, rows[:0], rows, rows[:0]),
        time.perf_counter(),
        psutil.Process(),
    )
    before = working.memory_info().rss / 1e9
    result = evaluate(model, task, open_features(folder), edges, scenarios).results["ranking"]["scenarios"][
        "all"
    ]
    metrics = result["flat_hit"]["5"], result["hierarchical_precision"]["5"]
    seconds = time.perf_counter() - start
    return [
        *(f"{value:.2f}" for value in metrics),
        f"{seconds:.0f} s",
        f"{peak_gb() - before:.2f} GB",
        f"{peak_gb():.2f} GB",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["fit", "score"])
    parser.add_argument("rows", type=int, nargs="+")
    parser.add_argument("--loss", choices=list(LOSSES), default="ovo")
    parser.add_argument("--max-iterations", type=int, default=1000)
    options = parser.parse_args()
    work, classes, header = {
        "fit": (fit, SEEN, ["iterations", "gap", "per iteration", "whole fit", "stated need", "peak"]),
        "score": (score, UNSEEN, ["hit@5", "precision@5", "time", "working memory", "peak"]),
    }[options.part]
    table = []
    for count in options.rows:
        labels, spawn = np.arange(count) * classes // count, multiprocessing.get_context("spawn")
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, spawn, keep_freed_memory, max_tasks_per_child=1) as pool,
        ):
            pool.submit(write_shards, Path(folder), labels, classes).result()
            table.append([f"{count:,}", *pool.submit(work, Path(folder), labels, options).result()])
    print(render(["rows", *header], table, "markdown"))
