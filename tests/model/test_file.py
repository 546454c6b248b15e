import json
from dataclasses import replace

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load, save

from synczsl.errors import InputError
from synczsl.model.file import load_model, save_model
from synczsl.pipeline.trainer import Trained
from synczsl.runtime.files import MODEL
from synczsl.training.method import Context
from synczsl.tuning.tuner import Selection
from tests.problems import CPU, METHODS, default_values, zero_shot


def fitted(name):
    problem, method = zero_shot(6, 3, kinds=("binary", "word_vectors")), METHODS[name]
    hyper = default_values(method, problem.seen)
    fit = method.fit(problem.seen, hyper, Context(tolerance=0.1))
    return replace(problem.model(Trained(fit, Selection(hyper, None), 0.25)), method=name, backbone={"a": 1})


@pytest.fixture
def path(tmp_path):
    save_model(fitted("ovo"), tmp_path / MODEL)
    return tmp_path / MODEL


def rewrite(path, header=(), tensors=()):
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["synczsl"]) | dict(header)
    tensors = {name: t for name, t in (load(path.read_bytes()) | dict(tensors)).items() if t is not None}
    path.write_bytes(save(tensors, {"synczsl": json.dumps(header)}))


@pytest.mark.parametrize("name", METHODS)
def test_a_saved_model_scores_classes_that_it_never_met_as_before(tmp_path, name):
    model = fitted(name)
    save_model(model, tmp_path / MODEL)
    loaded = load_model(tmp_path, CPU)
    new, features = model.descriptions.flip(1).abs(), torch.linspace(-1, 2, 24).view(3, 8)
    torch.testing.assert_close(*(m.classifier(new, m.seen)(features) for m in (loaded, model)))
    for field in ("classes", "space", "hyperparameters", "seen_offset", "backbone", "method"):
        assert getattr(loaded, field) == getattr(model, field)


@pytest.mark.parametrize("keep", [0, 5, 200, -9])
def test_a_cut_off_file_is_named(path, keep):
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(InputError, match=f"{MODEL} is damaged"):
        load_model(path, CPU)


@pytest.mark.parametrize(
    ("header", "tensors"),
    [
        ({"classes": ["one"]}, {}),
        ({"feature_width": 7}, {}),
        ({"sources": []}, {}),
        ({"sources": [{"kind": "smell", "width": 9}]}, {}),
        ({"seen_offset": "much"}, {}),
        ({"scorer": "dap"}, {}),
        ({}, {"scorer.bases": None}),
        ({}, {"scorer.bases": torch.full((6, 8), torch.nan).double()}),
        ({}, {"descriptions": torch.ones(9, 9).double().index_fill(0, torch.tensor(8), torch.nan)}),
        ({}, {"seen": torch.full((9,), 0.5)}),
    ],
)
def test_a_file_whose_parts_disagree_is_named(path, header, tensors):
    rewrite(path, header, tensors)
    with pytest.raises(InputError, match=f"{MODEL} is damaged"):
        load_model(path, CPU)


@pytest.mark.parametrize(
    ("header", "message"),
    [({"format_version": 5}, "version 5; upgrade"), ({"scorer": "my.Scorer"}, "'my.Scorer' scorer; import")],
)
def test_a_file_from_other_code_says_what_to_do(path, header, message):
    rewrite(path, header)
    with pytest.raises(InputError, match=message):
        load_model(path, CPU)


def test_other_weights_and_a_missing_file_are_named(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        load_model(tmp_path, CPU)
    (tmp_path / MODEL).write_bytes(save({"weight": torch.ones(2)}))
    with pytest.raises(InputError, match="not a synczsl model"):
        load_model(tmp_path, CPU)
