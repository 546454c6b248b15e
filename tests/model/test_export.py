import json
from functools import cache

import numpy as np
import onnxruntime
import pytest
import torch

from synczsl import InputError, ZeroShotClassifier
from synczsl.features.backbone import Backbone
from synczsl.features.encoder import Encoder
from synczsl.methods import METHODS
from synczsl.model.file import save_model
from tests import problems

PROBLEM = problems.zero_shot(8, 3)
ROWS = np.random.default_rng(0).normal(size=(9000, 8)).astype(np.float32)  # past the size of fast products
NAMED = {"sync": "ovo", "sync_plus": "plus"}


@cache
def trained(name, width):
    problem = problems.zero_shot(8, 3, width=width)
    return problem.model(problem.train(problems.METHODS[NAMED.get(name, name)]))


def estimator(name, folder, width=8):
    save_model(trained(name, width), folder / "model.safetensors")
    return ZeroShotClassifier.load(folder)


def opened(path):
    """A function from a batch to the outputs, and the stored facts."""
    if path.suffix == ".onnx":
        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        facts = json.loads(session.get_modelmeta().custom_metadata_map["synczsl.json"])
        return lambda batch: session.run(None, {facts["input"]["name"]: batch}), facts
    files = {"synczsl.json": ""}
    module = torch.export.load(path, extra_files=files).module()
    return lambda batch: [out.numpy() for out in module(torch.tensor(batch))], json.loads(
        files["synczsl.json"]
    )


@pytest.mark.parametrize("suffix", [".onnx", ".pt2"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_every_method_exports_for_any_batch_size(method, suffix, tmp_path):
    model, path = estimator(method, tmp_path), tmp_path / f"model{suffix}"
    if method == "exemplar":
        model.partial_fit(PROBLEM.features[:2], ["taught"] * 2)
    model.export(path)
    run, facts = opened(path)
    assert (facts["classes"], facts["preprocessing"]) == (model.classes_.tolist(), None)
    for batch in (ROWS[:1], PROBLEM.features.astype(np.float32), ROWS):
        scores, probabilities, unfamiliar = run(batch)
        np.testing.assert_allclose(scores, model.decision_function(batch), rtol=1e-3, atol=1e-3)
        np.testing.assert_allclose(probabilities, model.predict_proba(batch), atol=1e-3)
        assert np.mean(unfamiliar == model.is_unfamiliar(batch)) > 0.999


def test_the_module_itself_exports_with_a_dynamic_batch(tmp_path):
    module, batch = estimator("sync", tmp_path).to_module(), torch.tensor(ROWS)
    program = torch.export.export(module, (batch[:4],), dynamic_shapes=[{0: torch.export.Dim("batch")}])
    torch.testing.assert_close(program.module()(batch), module(batch), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("suffix", [".onnx", ".pt2"])
@pytest.mark.slow
def test_a_model_with_a_backbone_exports_from_pixels(tmp_path, suffix):
    model = estimator("eszsl", tmp_path, width=392)
    backbone = Backbone.from_config({"name": "gradients", "resize": 48, "crop": 48, "mean": 0, "std": 1})
    model._predictor.model.backbone = backbone.to_dict()
    model.export(tmp_path / f"model{suffix}")
    run, facts = opened(tmp_path / f"model{suffix}")
    pixels = np.random.default_rng(0).random((3, 3, 48, 48), dtype=np.float32)
    pixels[0, :, :30] = 1  # Drawings have flat parts, with no gradient and so no direction.
    expected = model.decision_function(Encoder(backbone)(torch.tensor(pixels)))
    np.testing.assert_allclose(run(pixels)[0], expected, atol=1e-4)
    assert (facts["input"]["shape"], facts["preprocessing"]["crop"]) == (["batch", 3, 48, 48], 48)


def test_another_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"ends in \.onnx or \.pt2"):
        estimator("eszsl", tmp_path).export(tmp_path / "model.pt")
