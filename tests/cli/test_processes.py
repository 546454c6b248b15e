"""Several processes, and processes that die: ranks, launchers, SIGKILL, Ctrl-C and a full disk."""

import errno
import os
import signal

import pytest
import torch
from safetensors.torch import load_file

from tests.cli.commands import (
    FEW_CANDIDATES,
    QUICK,
    python,
    refusal,
    results_in,
    synczsl,
    train,
    write_clip_folder,
    write_folder,
)
from tests.forks import forked, train_on_two_ranks

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_figures")]

# Sends itself a signal just after its nth save. Its solves save at every iteration.
DOOMED = """
import itertools, os, signal, sys
from synczsl.cli.main import main
from synczsl.runtime import checkpoint as module

signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs ignore it.
_, place, nth, number, *overrides = sys.argv
module.CheckpointFolder.is_due = lambda self: True
save, saves = module.CheckpointFolder.save, itertools.count(1)

def save_and_die(self, key, state):
    save(self, key, state)
    if place in key and next(saves) == int(nth):
        os.kill(os.getpid(), int(number))

module.CheckpointFolder.save = save_and_die
main(["train", *overrides])
"""


def killed_run(place, nth, *overrides):
    """The exit code of `DOOMED` under SIGKILL."""
    return forked(DOOMED, place, nth, int(signal.SIGKILL), *overrides).returncode


def torchrun(*arguments):
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return python("-m", "torch.distributed.run", "--nproc-per-node=2", *rendezvous, "train.py", *arguments)


def without_times(results):
    return {key: value for key, value in results.items() if key != "seconds"}


def test_two_ranks_give_the_result_of_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("SYNCZSL_CACHE", str(tmp_path / "cache"))  # The ranks share the extraction too.
    arguments = ["-m", "dataset.classes=40", "dataset.images_per_class=15", "generalized=true", "device=cpu"]
    arguments += ["method=sync,sync_struct,exemplar,ale", "loss.lam=[1e-3,1e-4]", "semantic.sigma=[0.7,1.4]"]
    arguments += ["tune.folds=2", "tune.repeats=1", "tune.tolerance=1e-4", "solver.tolerance=1e-4"]
    arguments += ["calibrate=false"]  # The next test has it.
    done = torchrun(*arguments, f"hydra.sweep.dir={tmp_path / 'two'}")
    assert done.returncode == 0, done.stderr
    synczsl("train", *arguments, f"hydra.sweep.dir={tmp_path / 'one'}")
    for job in "0123":
        one, two = results_in(tmp_path / "one" / job), results_in(tmp_path / "two" / job)
        assert two["hyperparameters"] == one["hyperparameters"]
        assert two.get("objective", 0) == pytest.approx(one.get("objective", 0), rel=1e-4)
        for key in ("accuracy", "cross_validation", "harmonic_mean"):
            assert two[key] == pytest.approx(one[key], abs=0.7)  # One of the 150 test rows is 0.67.
        assert (
            done.stdout.count(str(tmp_path / "two" / job))
            == done.stdout.count(str(tmp_path / "two" / "0"))
            > 0
        )
        assert (tmp_path / "two" / job / "train.log").read_text(encoding="utf-8").count("Training on") == 1


def test_two_ranks_whiten_and_learn_phantoms_as_one_process_does(small, tmp_path):
    arguments = [*small, *QUICK, "method=sync_plus", "phantom=bilevel", "phantom.ratio=0.3", "device=cpu"]
    arguments += ["generalized=true", "tune.repeats=1", "tune.tolerance=1e-5", "solver.tolerance=1e-5"]
    arguments += ["refit=true", *FEW_CANDIDATES]
    arguments += ["phantom.rounds=1"]  # On folds of nine classes, many more steps magnify the rounding.
    train_on_two_ranks(*arguments, f"hydra.run.dir={tmp_path / 'two'}")
    one, two = train(tmp_path / "one", *arguments), results_in(tmp_path / "two")
    assert two["hyperparameters"] == one["hyperparameters"]
    assert two["refit"]["sigma"] == pytest.approx(one["refit"]["sigma"], rel=1e-2)
    assert two["training"]["sigma"] == pytest.approx(one["training"]["sigma"], rel=1e-2)
    assert two["validation"]["likelihood"] == pytest.approx(one["validation"]["likelihood"], abs=0.1)
    assert two["accuracy"] == pytest.approx(one["accuracy"], abs=2)  # One of the 60 test rows is 1.7.


def test_two_ranks_build_on_the_text_classifier_as_one_process_does(tmp_path):
    arguments = ["-m", *write_clip_folder(tmp_path / "data"), *QUICK, "semantic=clip", "generalized=true"]
    arguments += ["method=exemplar,tip_adapter", "tune.repeats=1", "device=cpu"]
    train_on_two_ranks(*arguments, f"hydra.sweep.dir={tmp_path / 'two'}")
    synczsl("train", *arguments, f"hydra.sweep.dir={tmp_path / 'one'}")
    for job in "01":
        one, two = results_in(tmp_path / "one" / job), results_in(tmp_path / "two" / job)
        assert two["hyperparameters"] == one["hyperparameters"]
        assert two["cosine"] == pytest.approx(one["cosine"])
        assert two["harmonic_mean"] == pytest.approx(one["harmonic_mean"])


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_parallel_sweep_gives_the_results_of_single_runs(launcher, small, tmp_path):
    done = python(
        "train.py", "-m", f"launcher={launcher}", *small, *QUICK, "seed=0,1", f"hydra.sweep.dir={tmp_path}"
    )
    assert done.returncode == 0, done.stderr
    alone = train(tmp_path / "alone", *small, *QUICK, "seed=1")
    assert results_in(tmp_path / "0")["run"]["seed"] == 0
    assert results_in(tmp_path / "1")["cross_validation"] == pytest.approx(alone["cross_validation"])


LEARNED = ["loss=struct", "phantom=learned", "phantom.ratio=0.6", "phantom.rounds=3", "phantom.gamma=1"]
LEARNED += [
    "phantom.eta=0.01",
    "loss.lam=[1e-2,1e-3]",
    "semantic.sigma=1",
    "tune.folds=2",
    "generalized=true",
]


@pytest.fixture(scope="module")
def undisturbed(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    train(folder, *small, *LEARNED)
    return folder


@pytest.mark.parametrize(("place", "nth"), [("tune/0/1", 9), ("train/rounds", 2), ("train/2/1/solve", 2)])
def test_a_killed_run_resumes_to_the_same_result(small, undisturbed, tmp_path, place, nth):
    assert killed_run(place, nth, *small, *LEARNED, f"hydra.run.dir={tmp_path}") == -signal.SIGKILL
    assert without_times(train(tmp_path, *small, *LEARNED)) == without_times(results_in(undisturbed))
    assert "Resuming" in (tmp_path / "train.log").read_text(encoding="utf-8")
    resumed, whole = (load_file(folder / "model.safetensors") for folder in (tmp_path, undisturbed))
    assert all(torch.equal(resumed[name], whole[name]) for name in whole)


def test_ctrl_c_says_how_to_resume_and_another_run_is_refused_there(tmp_path):
    data, run = write_folder(tmp_path / "data"), tmp_path / "run"
    done = forked(DOOMED, "tune", 3, int(signal.SIGINT), *data, f"hydra.run.dir={run}")
    assert done.returncode == 130
    assert f"hydra.run.dir={run}" in done.stderr
    assert "Traceback" not in done.stderr
    assert not [*run.rglob(".partial*"), *run.glob("results.json")]

    assert "seed was 0, now 1" in refusal("train", *data, "seed=1", f"hydra.run.dir={run}")
    other = tmp_path / "other"
    write_folder(other, noise=0.4)
    (other / "features.npy").replace(tmp_path / "data" / "features.npy")
    assert "data was" in refusal("train", *data, f"hydra.run.dir={run}")


def test_a_full_disk_leaves_no_part_of_the_model_and_loses_no_work(small, tmp_path, monkeypatch):
    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[: len(content) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.write_bytes", write_half)
        message = refusal("train", *small, *QUICK, f"hydra.run.dir={tmp_path}")
    assert f"{tmp_path / 'model.safetensors'}: No space left on device" in message
    assert not list(tmp_path.rglob("*model.safetensors"))
    monkeypatch.setattr("synczsl.methods.SynC.fit", None)  # Fitting again would fail.
    assert train(tmp_path, *small, *QUICK)["accuracy"] > 30
