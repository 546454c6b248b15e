"""Whole commands of this tree against those of the latest release, from start to exit. Linux only."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from synczsl.reporting.tables import render

REPO, RELEASE = Path(__file__).resolve().parents[1], "88e37d8"
COMMANDS = {
    "struct": "loss=struct",
    "cs": "loss=cs",
    **{name: f"method={name}" for name in ("dap", "iap", "conse", "ale", "sje")},
    "learned": "phantom=learned phantom.ratio=0.6",
    "wide": "method=exemplar features=file",
}
WIDE, PREDICTED_WIDTH = 4096, 128
# Linux starts a child's peak at its parent's size, so a small process stands between.
MEASURE = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Usage(NamedTuple):
    seconds: float
    gigabytes: float  # at the peak


def synczsl(tree: Path, *arguments: object) -> Usage:
    command = [sys.executable, "-c", MEASURE, "-m", "synczsl", *map(str, arguments)]
    settings = os.environ | {"SYNCZSL_DATA": str(data_root()), "PYTHONPATH": str(tree)}
    start = time.perf_counter()
    done = subprocess.run(command, cwd=tree, env=settings, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return Usage(time.perf_counter() - start, int(done.stdout) * 1024 / 1e9)


def data_root() -> Path:
    return Path(
        os.environ.get("SYNCZSL_DATA") or sys.exit("Set SYNCZSL_DATA to the folder that holds cub/.")
    ).resolve()


@contextmanager
def released_tree() -> Iterator[Path]:
    """Compiled, as this tree is. It is scratch space too."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=REPO, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder, REPO / "synczsl"], check=True)
        yield Path(folder)


def cub_of_width(width: int) -> np.ndarray:
    """CUB's features through a random layer and a ReLU."""
    features = np.load(data_root() / "cub" / "features.npy").astype(np.float32)
    features = (features - features.mean()) / features.std()
    layer = np.random.default_rng(0).normal(size=(features.shape[1], width)).astype(np.float32)
    return np.maximum(features @ layer / np.float32(features.shape[1] ** 0.5), 0)


def whole_commands(names: list[str]) -> None:
    """Each released run stands between two of this tree, since a shared machine's speed drifts."""
    table = []
    with released_tree() as released:
        for name in names:
            overrides = ["dataset=cub", "device=cpu", *COMMANDS[name].split()]
            if name == "wide":
                np.save(released / "wide.npy", cub_of_width(WIDE))
                overrides.append(f"features.path={released / 'wide.npy'}")
            seconds, accuracies = [], []
            for turn, tree in enumerate((REPO, released, REPO)):
                run = released / "runs" / f"{name}-{turn}"
                seconds.append(synczsl(tree, "train", *overrides, f"hydra.run.dir={run}").seconds)
                accuracies.append(json.loads((run / "results.json").read_bytes())["accuracy"])
            before, now = seconds[1], (seconds[0] + seconds[2]) / 2
            times = [f"{before:.1f} s", f"{now:.1f} s", f"{before / now:.1f}×"]
            table.append([name, *times, f"{accuracies[1]:.1f}", f"{accuracies[0]:.1f}"])
            print(*table[-1], file=sys.stderr, flush=True)
    print(render(["command", "released", "now", "ratio", "accuracy, released", "now"], table, "text"))


def predictions() -> None:
    """Each tree's own `exemplar` model gives each row its best five of CUB's 50 unseen classes."""
    table, features = [], cub_of_width(PREDICTED_WIDTH)
    with released_tree() as released:
        models = {tree: released / f"model-{number}" for number, tree in enumerate((released, REPO))}
        np.save(rows := released / "rows.npy", features)
        for tree, model in models.items():
            overrides = ["dataset=cub", "method=exemplar", "features=file", f"features.path={rows}"]
            synczsl(tree, "train", *overrides, f"hydra.run.dir={model}")
        for count in (100_000, 1_000_000):
            np.save(rows, np.resize(features, (count, PREDICTED_WIDTH)))
            out = ["--out", released / "out.csv", "--device", "cpu"]
            before, now = (synczsl(tree, "predict", model, rows, *out) for tree, model in models.items())
            times = [
                f"{before.seconds:.1f} s",
                f"{now.seconds:.1f} s",
                f"{before.seconds / now.seconds:.1f}×",
            ]
            table.append([f"{count:,}", *times, f"{before.gigabytes:.2f} GB", f"{now.gigabytes:.2f} GB"])
    print(render(["rows", "released", "now", "ratio", "peak, released", "now"], table, "text"))
