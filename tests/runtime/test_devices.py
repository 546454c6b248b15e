"""With `meta` as the default device, a tensor made without its input's device fails as it would on CUDA."""

from contextlib import contextmanager

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from synczsl.errors import InputError
from synczsl.evaluation.evaluate import evaluate
from synczsl.evaluation.metrics import components_for
from synczsl.methods.sync.plain import SynC
from synczsl.model.file import load_model, save_model
from synczsl.model.losses import Logistic
from synczsl.runtime.checkpoint import Checkpoint
from synczsl.runtime.devices import choose_device, has_bfloat16
from synczsl.runtime.files import MODEL
from synczsl.solvers import proximal as simplex
from synczsl.solvers import rows
from synczsl.training.method import Context
from tests.problems import CPU, METHODS, TEXT_METHODS, MemoryStore, seen_classes, with_clip, zero_shot

pytestmark = pytest.mark.usefixtures("few_episodes")


def holds_stray(value):
    """PyTorch's `tree_leaves` would take longer than the operations that it guards."""
    if isinstance(value, torch.Tensor):
        return value.is_meta
    if isinstance(value, dict):
        return holds_stray(list(value.values()))
    return isinstance(value, (list, tuple)) and any(map(holds_stray, value))


class RejectStrays(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        assert not holds_stray(args), function
        assert not holds_stray(kwargs), function
        return function(*args, **kwargs or {})


@contextmanager
def another_default_device():
    with torch.device("meta"), RejectStrays():
        yield


@pytest.mark.parametrize(
    "operation", [torch.matmul, lambda *pair: torch.cat(pair), lambda x, y: torch.add(x, other=y)]
)
def test_the_guard_notices_a_stray_tensor(operation):
    with another_default_device(), pytest.raises(AssertionError):
        operation(torch.ones(2, 2, device=CPU), torch.eye(2))


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_tuning_calibration_and_evaluation_stay_on_the_features_device(tmp_path, monkeypatch, name):
    monkeypatch.setattr(simplex, "by_newton", simplex.by_sorting)  # the route that a GPU takes
    monkeypatch.setattr(rows, "COPY_BELOW_BYTES", 400)  # some subsets are copied, and some gathered
    context = Context(max_iterations=1, checkpoint=Checkpoint(MemoryStore()))
    with another_default_device():
        problem = zero_shot(4, 2, kinds=("binary", "word_vectors"), generalized=True, attributes=8)
        model = problem.model(problem.train(METHODS[name], context))
        hierarchy = [("root", each) for each in problem.task.classes]
        results = evaluate(model, problem.task, problem.features, hierarchy).results
        assert components_for(model.classifier(model.descriptions).weight) >= 1
        save_model(model, tmp_path / MODEL)
    assert 0 <= results["harmonic_mean"] <= 100
    assert load_model(tmp_path, CPU).seen_offset == model.seen_offset


@pytest.mark.parametrize("name", TEXT_METHODS)
@pytest.mark.slow
def test_methods_on_the_text_classifier_stay_on_the_features_device(name):
    with another_default_device():
        problem = with_clip(6, 2, kinds=("attributes", "clip"), generalized=True)
        model = problem.model(problem.train(TEXT_METHODS[name], Context(max_iterations=1)))
        assert evaluate(model, problem.task, problem.features).results["base_accuracy"] > 0


@pytest.mark.parametrize("base", [Logistic, nn.CrossEntropyLoss])
def test_a_users_loss_is_moved_to_the_features_device(base):
    moved = []

    class Watched(base):
        def _apply(self, function, *args, **kwargs):
            moved.append(function(torch.ones(1)).device)
            return super()._apply(function, *args, **kwargs)

    SynC(Watched()).fit(seen_classes(), {"lam": 0.1, "sigma": 1}, Context())
    assert set(moved) == {CPU}


@pytest.mark.parametrize(
    ("gpus", "name", "chosen"), [(0, "auto", "cpu"), (2, "auto", "cuda:0"), (2, "cuda:1", "cuda:1")]
)
def test_a_gpu_is_chosen_where_there_is_one(monkeypatch, gpus, name, chosen):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    assert choose_device(name) == torch.device(chosen)


@pytest.mark.parametrize(
    ("name", "message"), [("cuda", "PyTorch sees 0"), ("gpu", "must be"), ("cuda:x", "must be")]
)
def test_a_device_that_is_not_there_is_named(monkeypatch, name, message):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    with pytest.raises(InputError, match=message):
        choose_device(name)


@pytest.mark.parametrize("cap", ["AVX512_CORE", "avx512_core_vnni"])
def test_bfloat16_is_not_used_where_onednn_is_capped_below_it(monkeypatch, cap):
    monkeypatch.setenv("ONEDNN_MAX_CPU_ISA", cap)
    assert not has_bfloat16.__wrapped__()
