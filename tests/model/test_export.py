import json
import sys
from functools import cache
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

from synczsl import InputError, ZeroShotClassifier
from synczsl.backbones.backbone import Backbone
from synczsl.features.encoder import Encoder
from synczsl.methods import METHODS
from synczsl.model.file import save_model
from tests import problems

pytestmark = pytest.mark.usefixtures("few_episodes")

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
    content = (tmp_path / f"model{suffix}").read_bytes()
    for private in (Path(__file__).parents[2], sys.prefix, tmp_path, ".partial", '.py"', ".py\\"):
        assert str(private).encode() not in content


@pytest.mark.slow
def test_a_large_onnx_export_has_its_weights_in_a_named_file_beside_it(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("torch.onnx._internal.exporter._onnx_program._LARGE_MODEL_THRESHOLD", 0)
    model, out = estimator("eszsl", tmp_path, width=392), tmp_path / "out"
    model.export(out / "birds.onnx")
    assert "keeps its weights in birds.onnx.data" in caplog.text
    written = {path.name: path.read_bytes() for path in out.iterdir()}
    assert sorted(written) == ["birds.onnx", "birds.onnx.data"]

    def fill_the_disk(_, path, **__):
        path.with_name(f"{path.name}.data").write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(torch.onnx.ONNXProgram, "save", fill_the_disk)
    with pytest.raises(OSError, match=r"birds\.onnx"):
        model.export(out / "birds.onnx")
    assert {path.name: path.read_bytes() for path in out.iterdir()} == written

    run, _ = opened(out.rename(tmp_path / "moved") / "birds.onnx")
    batch = np.random.default_rng(0).random((3, 392), dtype=np.float32)
    np.testing.assert_allclose(run(batch)[0], model.decision_function(batch), atol=1e-4)


def test_another_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"ends in \.onnx or \.pt2"):
        estimator("eszsl", tmp_path).export(tmp_path / "model.pt")
