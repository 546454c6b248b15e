"""A run in a finished run's folder, and a sweep that is repeated."""

import itertools
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer

from synczsl.cli import run as command
from synczsl.reporting import run_folder
from tests.cli.commands import QUICK, refusal, results_in, synczsl, train, write_folder
from tests.cli.test_processes import killed_run

STAGES = [
    "synczsl.cli.settings.build_trainer",
    "synczsl.pipeline.steps.build_dataset",
    "synczsl.pipeline.steps.load_features",
    "synczsl.tuning.tuner.Tuner.select",
    "synczsl.pipeline.trainer.Trainer._fit",
    "synczsl.pipeline.trainer.Trainer._with_post_hoc_fits",
    "synczsl.model.file.save_model",
    "synczsl.cli.run.evaluate",
    "synczsl.reporting.results.write_results",
    "synczsl.reporting.board.write_projector",
    "synczsl.reporting.figures.draw_figures",
    "synczsl.reporting.run_folder.replace_run",
]


class Killed(BaseException):
    pass


def kill(*_, **__):
    raise Killed


def contents(folder):
    """Every file but those of an unfinished run."""
    files = {str(path.relative_to(folder)): path for path in folder.rglob("*") if path.is_file()}
    return {
        name: x.read_bytes() for name, x in files.items() if not name.startswith(("unfinished", "checkpoint"))
    }


@pytest.fixture(scope="module")
def finished(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    train(folder, *small, *QUICK, "generalized=true")
    assert {".hydra/overrides.yaml", "train.log", "figures/seen_unseen.png"} <= contents(folder).keys()
    assert not (folder / "unfinished").exists()
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.slow
def test_a_run_that_dies_at_any_stage_leaves_the_earlier_one_unchanged(
    small, finished, folder, stage, monkeypatch
):
    monkeypatch.setattr(stage, kill)
    with pytest.raises(Killed):
        train(folder, *small, *QUICK, "seed=1")
    assert contents(folder) == contents(finished)


@pytest.mark.slow
def test_a_killed_successor_blocks_nothing_and_resumes(small, finished, folder):
    second = [*small, *QUICK, "seed=1"]
    assert killed_run("train", 2, *second, f"hydra.run.dir={folder}") == -signal.SIGKILL
    assert contents(folder) == contents(finished)
    assert train(folder, *small, *QUICK, "generalized=true")["accuracy"] == results_in(finished)["accuracy"]
    assert train(folder, *second)["run"]["seed"] == 1
    assert "Resuming" in (folder / "train.log").read_text(encoding="utf-8")
    assert "seed=1" in (folder / ".hydra" / "overrides.yaml").read_text()
    assert not [
        *folder.glob("checkpoint*"),
        *folder.glob("unfinished"),
        *folder.glob("figures/seen_unseen.png"),
    ]
    assert len(list(folder.glob("events.*"))) == 1


def test_a_bad_test_row_leaves_the_earlier_run(finished, folder, tmp_path):
    data = write_folder(tmp_path / "data")
    features = np.load(tmp_path / "data" / "features.npy")
    features[-1, 0] = np.nan
    np.save(tmp_path / "data" / "features.npy", features)
    assert "row 239" in refusal("train", *data, *QUICK, f"hydra.run.dir={folder}")
    assert contents(folder) == contents(finished)


def test_a_kill_while_the_files_move_never_mixes_results_and_is_made_good(finished, tmp_path, monkeypatch):
    new, replace = {name: b"new" for name in contents(finished) if "seen_unseen" not in name}, Path.replace
    for lives in range(len(new)):
        folder, moves = shutil.copytree(finished, tmp_path / str(lives)), itertools.count(-lives)
        for name, content in new.items():
            (folder / "unfinished" / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / "unfinished" / name).write_bytes(content)
        with monkeypatch.context() as patch:
            patch.setattr(
                Path, "replace", lambda *paths, moves=moves: (replace if next(moves) else kill)(*paths)
            )
            with pytest.raises(Killed):
                run_folder.replace_run(folder)
        assert not (folder / "results.json").exists()
        run_folder.finish_replacement(folder)
        assert contents(folder) == new


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_a_repeated_sweep_runs_only_what_is_new_or_changed(tmp_path):
    sweep = tmp_path / "sweep"
    arguments = ["train", "-m", *write_folder(tmp_path / "data"), *QUICK, f"hydra.sweep.dir={sweep}"]
    synczsl(*arguments, "seed=0")
    first = contents(sweep / "0")
    synczsl(*arguments, "seed=0,1")
    assert contents(sweep / "0") == first
    assert not (sweep / "0" / "unfinished").exists()
    assert results_in(sweep / "1")["run"]["seed"] == 1
    features = np.load(tmp_path / "data" / "features.npy")
    features[-1] += 1
    np.save(tmp_path / "data" / "features.npy", features)
    synczsl(*arguments, "seed=0")
    assert contents(sweep / "0")["results.json"] != first["results.json"]


@pytest.mark.usefixtures("no_figures")
def test_a_checkpoint_does_not_depend_on_how_a_device_rounds(small, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(command, "evaluate", kill)
        with pytest.raises(Killed):
            train(tmp_path, *small, *QUICK)
    monkeypatch.setattr(
        "synczsl.pipeline.plan.unit_rows", lambda rows, _: torch.nn.functional.normalize(rows) * 1.000001
    )
    train(tmp_path, *small, *QUICK)
    assert "Resuming" in (tmp_path / "train.log").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("target", "error", "words"),
    [
        (
            "synczsl.cli.run.evaluate",
            torch.OutOfMemoryError("CUDA out of memory. Tried 2 GiB"),
            "out of memory",
        ),
        ("synczsl.pipeline.steps.load_features", MemoryError(), "out of memory"),
        ("pathlib.Path.mkdir", PermissionError(13, "Permission denied", "run"), "run: Permission denied"),
    ],
)
def test_no_memory_and_no_permission_give_a_message(small, tmp_path, monkeypatch, target, error, words):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(target, fail)
    assert words in refusal("train", *small, *QUICK, f"hydra.run.dir={tmp_path}")


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_a_sweeps_runs_are_named_in_tensorboard_and_keep_their_numbered_folders(small, tmp_path):
    def names():
        return set(EventMultiplexer().AddRunsFromDirectory(str(tmp_path)).Runs())

    synczsl("train", "-m", *small, *QUICK, "loss=ovo,cs", "seed=3", f"hydra.sweep.dir={tmp_path}")
    assert names() == {"0/loss=ovo", "1/loss=cs"}
    assert results_in(tmp_path / "1")["name"] == "loss=cs"
    synczsl("train", "-m", *small, *QUICK, "seed=1,2", f"hydra.sweep.dir={tmp_path}")
    assert names() == {"0/seed=1", "1/seed=2"}
    assert [path.name for path in tmp_path.glob("0/*=*")] == ["seed=1"]
    assert (tmp_path / "0" / "seed=1" / "projector_config.pbtxt").exists()
