"""Time synczsl against its peers and against its latest release, on real CUB features.

    SYNCZSL_DATA=... python scripts/benchmark.py fits      single fits, against LinearSVC and autograd L-BFGS
    SYNCZSL_DATA=... python scripts/benchmark.py tuned     whole tuned runs, against the same grid by those
    SYNCZSL_DATA=... python scripts/benchmark.py commands  whole commands, against the latest release
    SYNCZSL_DATA=... python scripts/benchmark.py predict   a million rows to CSV, against the same
    SYNCZSL_DATA=... python scripts/benchmark.py grid      accuracy, against that of the full λ grid

All get the same rows, the same threads and float32 data (liblinear makes its own float64 copy). The peers
are told the optimum and stop within 1e-3 of it, at no cost for checking; synczsl has to prove its own gap.
"""

import argparse
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import against_release
import torch
from hydra import compose, initialize_config_dir
from peers import Problem, Timing, choose_routes, time_lbfgs, time_linear_svc

from synczsl.cli import settings as configured
from synczsl.cli.process import keep_freed_memory
from synczsl.cli.run import run
from synczsl.methods import LOSSES
from synczsl.methods.sync.plain import SynC
from synczsl.pipeline.loading import build_dataset
from synczsl.pipeline.make_task import make_task
from synczsl.pipeline.plan import Plan
from synczsl.pipeline.trainer import Trainer
from synczsl.reporting.tables import render
from synczsl.runtime import devices
from synczsl.runtime.configs import CONFIGS
from synczsl.semantics.kinds import describe
from synczsl.solvers.rows import Rows
from synczsl.training.linear import LAMS, fit_linear
from synczsl.training.method import Context
from synczsl.training.training_set import TrainingSet
from synczsl.tuning import search
from synczsl.tuning.cross_validation import classwise

T = TypeVar("T")
CPU = torch.device("cpu")
FITS = [("ovo", -20), ("ovo", -24), ("cs", -12), ("struct", -12)]
REFERENCE_ROWS = [
    "dataset=xlsa17",
    "dataset.feature_file=${data_root}/cub/features.npy",
    "dataset.label_file=${data_root}/cub/CUB_200_2011/images.txt",
]


def config_for(overrides: list[str]) -> Any:
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return compose("train", overrides)


def training_set(overrides: list[str]) -> TrainingSet:
    config = config_for(overrides)
    config.data_root = str(Path(config.data_root or configured.cache_folder()).resolve())
    dataset = build_dataset(configured.plain_settings(config))
    task = make_task(dataset, describe(dataset, ["attributes"]))
    return Plan(Trainer(SynC()), task, CPU).training_set(dataset.stored_features())


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median of the times, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return sorted(seconds)[repeats // 2], result


def problem_of(seen: TrainingSet, loss: str, lam: float, context: Context) -> Problem:
    """The peers' target rests on a value that was reached, which is never below the optimum."""
    reached = fit_linear(seen, LOSSES[loss](), lam, context).objective
    bound = LOSSES[loss]().for_classes(seen.distances)
    return Problem(seen.rows.features, seen.rows.owned_labels, loss, bound, lam, reached * (1 + 1e-3))


def processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    precision = "with" if devices.has_bfloat16() else "without"
    name = named[1] if named else platform.processor()
    return f"{name}, {precision} bfloat16, {torch.get_num_threads()} threads"


def single_fits(limit: float) -> None:
    seen = training_set(REFERENCE_ROWS)
    print(
        f"{len(seen.rows):,} rows. The peer multiplies {choose_routes(seen.rows.features, seen.class_count)}."
    )
    table = []
    for loss, exponent in FITS:
        lam = 2.0**exponent
        problem = problem_of(seen, loss, lam, Context(tolerance=5e-5, max_iterations=3000))

        def fit(loss: str = loss, lam: float = lam) -> float:
            fresh = replace(seen, rows=Rows(seen.rows.features, seen.rows.labels))  # so that set-up is timed
            return fit_linear(fresh, LOSSES[loss](), lam, Context()).objective

        # Turn by turn, since a shared machine's speed drifts.
        turns = [(timed(fit), time_lbfgs(problem, limit)) for _ in range(5)]
        assert all(objective <= problem.target for (_, objective), _ in turns)
        seconds, lbfgs = sorted(own for (own, _), _ in turns)[2], sorted(peer for _, peer in turns)[2]
        peers = [time_linear_svc(problem, limit), lbfgs]
        ratio = min(peer.seconds for peer in peers if peer) / seconds
        shown = [str(peer or "no such loss") for peer in peers]
        table.append([loss, f"2^{exponent}", f"{seconds:.2f} s", *shown, f"{ratio:.1f}×"])
    print(render(["loss", "λ", "synczsl", "LinearSVC", "L-BFGS", "ratio"], table, "text"))


def cold_grid(fold: TrainingSet, loss: str, limit: float) -> Timing:
    """One fold's λ grid, each λ by the faster peer. A fit that is cut off counts only as long as it ran.

    Smaller λ only get harder, so after two cut-offs in a row the rest count as `limit` each.
    """
    context, total, cut_offs = Context(tolerance=3e-4), 0.0, 0
    for lam in LAMS:
        best = Timing(limit, finished=False)
        if cut_offs < 2:
            problem = problem_of(fold, loss, lam, context)
            best = time_lbfgs(problem, limit)
            other = time_linear_svc(problem, best.seconds)
            best = other if other and other.finished and other.seconds < best.seconds else best
        total, cut_offs = total + best.seconds, 0 if best.finished else cut_offs + 1
        print(f"  {loss}, λ = {lam:.1e}: {best}", file=sys.stderr, flush=True)
    return Timing(total, finished=cut_offs == 0)


def tuned_runs(limit: float, losses: list[str]) -> None:
    seen = training_set(["dataset=cub"])
    fold, table = seen.subset(classwise(seen.rows.labels, 5, 0) != 0), []
    choose_routes(fold.rows.features, fold.class_count)
    for loss in losses:
        with tempfile.TemporaryDirectory() as folder:
            overrides = ["dataset=cub", f"loss={loss}", "device=cpu", f"hydra.run.dir={folder}"]
            command = [sys.executable, "-m", "synczsl", "train", *overrides]
            seconds, _ = timed(partial(subprocess.run, command, check=True, capture_output=True), repeats=3)
        one_fold = cold_grid(replace(fold, row_share=1, class_share=1), loss, limit)
        peer = one_fold._replace(seconds=5 * one_fold.seconds)
        ratio = f"{'' if peer.finished else '> '}{peer.seconds / seconds:.1f}×"
        table.append([loss, f"{seconds:.1f} s", str(peer), ratio])
    print(render(["loss", "whole run", "faster peer, 5 folds", "ratio"], table, "text"))


def full_grids(losses: list[str]) -> None:
    """What stopping the path early costs. The cap only bites far past the peak, where solves take minutes."""
    table = []
    for loss in losses:
        config = config_for(["dataset=cub", f"loss={loss}", "solver.max_iterations=150"])
        with tempfile.TemporaryDirectory() as folder:
            short = run(config, Path(folder), {})["accuracy"]
            with mock.patch.object(search, "is_past_peak", return_value=False):
                table.append([loss, f"{short:.2f}", f"{run(config, Path(folder), {})['accuracy']:.2f}"])
    print(render(["loss", "accuracy", "with the full grid"], table, "text"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "part", nargs="?", choices=["fits", "tuned", "commands", "predict", "grid"], help="default: all"
    )
    parser.add_argument("--limit", type=float, default=20, help="seconds after which a peer's fit is cut off")
    parser.add_argument(
        "--losses", nargs="+", choices=list(LOSSES), default=list(LOSSES), help="for tuned and grid"
    )
    parser.add_argument("--only", nargs="+", choices=list(against_release.COMMANDS), help="for commands")
    options = parser.parse_args()
    keep_freed_memory()  # as the command does, and for the peers too
    print(processor())
    if options.part in (None, "fits"):
        single_fits(options.limit)
    if options.part in (None, "tuned"):
        tuned_runs(options.limit, options.losses)
    if options.part in (None, "commands"):
        against_release.whole_commands(options.only or list(against_release.COMMANDS))
    if options.part in (None, "predict"):
        against_release.predictions()
    if options.part in (None, "grid"):
        full_grids(options.losses)
