from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch

from synczsl.data.dataset import Dataset
from synczsl.model.file import load_model
from synczsl.pipeline.loading import Features
from synczsl.pipeline.steps import held_out_rows, refit
from synczsl.reporting.run_folder import RunFolder
from synczsl.training.method import Context
from tests.cli.commands import QUICK, refusal, train
from tests.problems import CPU, METHODS, zero_shot

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_figures", "few_episodes")]

FIXED = ["method=exemplar", "tune.folds=0", "semantic.sigma=1", "method.shrinkage=1", "method.ridge=0.1"]
FIXED += ["method.power=1", "method.balance=0", "method.evenness=0"]


def weights(model):
    return model.classifier(model.descriptions).weight


def test_a_refit_saves_the_model_of_all_seen_images_and_the_results_of_before(small, tmp_path, capsys):
    before = train(tmp_path / "before", *small, *FIXED, "generalized=true")
    assert "never saw 36 of the seen classes' 180 images" in capsys.readouterr().out
    after = train(tmp_path / "after", *small, *FIXED, "generalized=true", "refit=true")
    assert "measured before the refit" in capsys.readouterr().out
    train(tmp_path / "whole", *small, *FIXED, "refit=true")  # Nothing is held out here.
    out, err = capsys.readouterr()
    assert "saved model" not in out
    assert "refit=true has no effect" in err

    for key in ("accuracy", "generalized", "calibration_error", "hyperparameters", "training"):
        assert after[key] == before[key]
    assert after["digest"] != before["digest"]
    first, refitted, whole = (
        load_model(tmp_path / name / "model.safetensors", CPU) for name in ("before", "after", "whole")
    )
    torch.testing.assert_close(weights(refitted), weights(whole))
    assert not torch.allclose(weights(refitted), weights(first))
    for name in ("seen_offset", "inverse_temperature", "update_settings"):
        assert getattr(refitted, name) == getattr(first, name)
    last_line = (tmp_path / "after" / "train.log").read_text(encoding="utf-8").splitlines()[-1]
    assert f"Result: accuracy {after['accuracy']:.2f} %" in last_line


def test_an_interrupted_run_resumes_with_refit_added_and_fits_nothing_twice(small, tmp_path, monkeypatch):
    arguments = [*small, *QUICK, "generalized=true"]
    expected = train(tmp_path / "whole", *arguments, "refit=true")
    for more in ([], ["refit=true"]):
        with mock.patch.object(RunFolder, "finish", side_effect=KeyboardInterrupt), pytest.raises(SystemExit):
            train(tmp_path / "run", *arguments, *more)
    monkeypatch.setattr(type(METHODS["ovo"]), "fit", None)
    assert train(tmp_path / "run", *arguments, "refit=true")["refit"] == expected["refit"]
    assert torch.equal(
        *(weights(load_model(tmp_path / name / "model.safetensors", CPU)) for name in ("run", "whole"))
    )


def test_a_refit_reads_no_image_of_an_unseen_class():
    problem = zero_shot(generalized=True)
    trained, features = problem.train(METHODS["eszsl"]), problem.features.copy()
    features[problem.task.test_rows] = np.nan
    _, refitted = refit(
        problem.plan, trained, Features("", features), "", problem.task.test_seen_rows, Context()
    )
    assert weights(problem.model(refitted)).isfinite().all()


def test_a_published_split_holds_images_out_even_when_nothing_tests_them():
    task = zero_shot().task
    dataset = Dataset(
        "",
        task.classes,
        task.labels,
        np.arange(0),
        test_seen_rows=np.r_[task.train_rows[:3], task.test_rows[:2]],
    )
    assert (
        held_out_rows(dataset, replace(task, train_rows=task.train_rows[2:])).tolist()
        == task.train_rows[:2].tolist()
    )


def test_refit_is_true_or_false(small, tmp_path):
    assert "refit must be one of" in refusal("train", *small, "refit=3", f"hydra.run.dir={tmp_path}")
