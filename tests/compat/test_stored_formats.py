"""Files as released versions wrote them, spelt out. These must open in every later release."""

import hashlib
import json
import math

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import save_file

from synczsl import ZeroShotClassifier
from tests.cli.commands import synczsl

EYE, ONE = np.eye(2), np.ones(1)
NEAR = 1 / (1 + math.exp(-2))  # a softmax over squared distances of 0 and 2
ATTRIBUTES = {"threshold": np.array(0.5), "prior": np.full(2, 0.5)}
EXEMPLAR = {"landmarks": EYE[None], "metrics": np.ones((1, 2)), "mix": ONE, "power": np.array(1.0)}
EXEMPLAR |= {"regression": np.linalg.inv(1 + EYE + math.exp(-2) * (1 - EYE)), "gram": EYE, "directions": EYE}
EXEMPLAR |= {"centre": np.zeros(2), "typical_length": np.array(1.0), "evenness": np.array(0.0)}
REFINED = {"phantoms": EYE, "metrics": np.ones((1, 2)), "mix": ONE, "masks": np.ones((1, 2))}
REFINED |= {"power": np.array(0.7), "shares": EYE - 0.5, "directions": 2 * EYE, "gram": EYE}
REFINED |= {"centre": np.array([0.5, 0]), "evenness": np.array(1.0)}
# Each scorer's tensors, and its scores for the features (1, 0) against the descriptions (1, 0), (0, 1).
VERSION_1 = {
    "graph": ({"phantoms": EYE, "metrics": np.ones((1, 2)), "mix": ONE, "bases": EYE}, [NEAR, 1 - NEAR]),
    "refined_graph": (REFINED, [0.5**0.5, -(0.5**0.5)]),
    "bilinear": ({"matrix": 3 * EYE}, [3, 0]),
    "exemplar": (EXEMPLAR, [0.5, -0.5]),
    "conse": ({"weights": EYE, "embeddings": EYE, "places": np.arange(1)}, [1, 0]),
    "dap": ({"weights": np.array([[2.0, 0, 1], [0, 2, -1]]), **ATTRIBUTES}, [3, -1]),
    "iap": ({"weights": EYE, "present": EYE, **ATTRIBUTES}, [1, -1]),
}


@pytest.mark.parametrize("kind", VERSION_1)
def test_a_version_1_model_opens_and_scores_as_it_did(kind, tmp_path):
    tensors, scores = VERSION_1[kind]
    header = {
        "format_version": 1,
        "scorer": kind,
        "sources": [{"kind": "attributes", "width": 2, "columns": ["a", "b"], "threshold": None}],
        "classes": ["old", "new"],
        "feature_width": 2,
        "hyperparameters": {"lam": 0.5},
        "seen_offset": 0.25,
        "backbone": None,
        "method": "sync",
    }
    stored = {f"scorer.{name}": tensor for name, tensor in tensors.items()}
    stored |= {"descriptions": 7 * EYE, "seen": np.array([True, False])}
    save_file(stored, tmp_path / "model.safetensors", {"synczsl": json.dumps(header)})
    model = ZeroShotClassifier.load(tmp_path)
    assert (model.classes_.tolist(), model.hyperparameters_) == (["old", "new"], {"lam": 0.5})
    np.testing.assert_allclose(model.decision_function([[4, 0]]), [[scores[0] - 0.25, scores[1]]], atol=1e-6)


def test_a_version_2_model_opens_with_its_confidence_and_its_lessons(tmp_path, caplog):
    header = {
        "format_version": 2,
        "scorer": "bilinear",
        "sources": [
            {"kind": "text", "width": 2, "columns": ["red", "tall"], "threshold": None, "idf": [1, 2]}
        ],
        "classes": ["old", "zebra", "taught"],
        "feature_width": 2,
        "hyperparameters": {},
        "seen_offset": None,
        "backbone": None,
        "method": "exemplar",
        "sorts_classes": True,
        "sharpness": 2.0,
        "recipes": [[8, 32], [1, 8], [[5, 60], 3, 0, 0.9], [[5, 60], 0.3, 0, 0]],
    }
    single = {
        "familiarity.means": [[1, 0]],
        "familiarity.threshold": 0.5,
        "class_space.centre": [0, 0],
        "class_space.factor": EYE,
        "class_space.span": [[1, 0]],
        "class_space.gain": 1,
        "class_space.length": 0,
        "class_space.blank_score": 0.25,
        "lessons.counts": [0, 0, 1],
        "lessons.sums": [[0, 0], [0, 0], [1, 0]],
        "lessons.shifts": np.zeros((3, 2)),
        "lessons.boosts": [0, 0.125, 0],
    }
    stored = {name: np.array(values, dtype=np.float32) for name, values in single.items()}
    stored |= {"scorer.matrix": EYE, "descriptions": np.array([[1.0, 0], [0, 2], [0, 0]])}
    stored |= {"seen": np.array([True, False, False]), "lessons.described": np.array([True, True, False])}
    save_file(stored, tmp_path / "model.safetensors", {"synczsl": json.dumps(header)})
    model = ZeroShotClassifier.load(tmp_path)
    assert model.classes_.tolist() == ["taught", "zebra"]
    np.testing.assert_allclose(model.decision_function([[4, 0]]), [[0.25 + 0.5 - 0.125, 0.125]])
    np.testing.assert_allclose(model.predict_proba([[4, 0]])[0, 0], 1 / (1 + math.exp(-1)))
    assert model.is_unfamiliar([[4, 0], [0, 4]]).tolist() == [False, True]
    np.testing.assert_allclose(model.decision_function([[4, 0]], {"new": "Tall, réd"}), [[5**-0.5]])
    model.partial_fit([[0, 4]], ["zebra"]).score([[1, 4]], ["zebra"])
    assert "does not know all its training samples" in caplog.text
    model = ZeroShotClassifier.load(tmp_path)
    # That release took `tall猫` for one word.
    np.testing.assert_allclose(model.decision_function([[4, 0]], {"new": "tall猫 red"}), [[1]])
    # And it read one column of a table.
    (tmp_path / "new.csv").write_text("class,size,description\nnew,it is very tall,red")
    np.testing.assert_allclose(model.decision_function([[4, 0]], tmp_path / "new.csv"), [[1]])


def test_a_version_3_model_opens_with_its_text_classifier_and_its_chosen_classes(tmp_path):
    header = {
        "format_version": 3,
        "scorer": "text_blend",
        "sources": [{"kind": "clip", "width": 2, "columns": [], "threshold": None, "encoder": None}],
        "classes": ["old", "new", "other"],
        "feature_width": 2,
        "hyperparameters": {},
        "seen_offset": None,
        "backbone": None,
        "method": "exemplar",
        "sorts_classes": True,
        "sharpness": 1.0,
        "recipes": [[8, 32], [1, 8], None, [[5, 60], 0.3, 0, 0]],
        "chosen": [0, 1],
    }
    scorer = {"text_scale": 10.0, "text_centre": [0.5, 0], "blend": 0.5, "seen_embeddings": [[1.0, 0]]}
    scorer |= {"seen_weights": [[2.0, 0]], "seen_biases": [-1.0]}
    stored = {f"scorer.{name}": np.array(values) for name, values in scorer.items()}
    stored |= {"descriptions": np.array([[1.0, 0], [0, 2], [3, 4]]), "seen": np.array([True, False, False])}
    save_file(stored, tmp_path / "model.safetensors", {"synczsl": json.dumps(header)})
    model = ZeroShotClassifier.load(tmp_path)
    assert model.classes_.tolist() == ["new", "old"]
    np.testing.assert_allclose(model.decision_function([[4, 0]]), [[-5, 5 + 2 - 1]])
    np.testing.assert_allclose(model.decision_function([[4, 0]], {"old": [4, 3]}), [[3 + 2 - 1]])


def write_probe(folder, version, descriptions, **tensors):
    """Three seen classes, whose learned classifiers score the features (1, 0) as 1, 2 and 3."""
    header = {
        "format_version": version,
        "scorer": "linear_probe",
        "sources": [{"kind": "clip", "width": 2, "columns": [], "threshold": None, "encoder": None}],
        "classes": ["a", "b", "c"],
        "feature_width": 2,
        "hyperparameters": {},
        "seen_offset": None,
        "backbone": None,
        "method": "linear_probe",
        "sorts_classes": True,
        "sharpness": 1.0,
        "recipes": [[8, 32], [1, 8], None, [[5, 60], 0.3, 0, 0]],
        "chosen": None,
    }
    header |= {"blocks": []} if version == 4 else {}
    scorer = {"text_scale": 10.0, "text_centre": [0.0, 0], "seen_embeddings": [[0.0, 1], [1, 0], [1, 0]]}
    scorer |= {"weights": [[1.0, 0], [2, 0], [3, 0]]}
    stored = {f"scorer.{name}": np.array(values) for name, values in scorer.items()}
    stored |= {"descriptions": np.array(descriptions), "seen": np.ones(3, bool), **tensors}
    save_file(stored, folder / "model.safetensors", {"synczsl": json.dumps(header)})


def test_a_version_3_models_classes_find_their_classifiers_though_described_anew_or_alike(tmp_path, caplog):
    write_probe(tmp_path, 3, [[1.0, 0], [1, 0], [0.3, 1]])
    model = ZeroShotClassifier.load(tmp_path)
    np.testing.assert_allclose(model.decision_function([[4, 0]]), [[2, 3, 1]])
    assert model.score([[4, 0]], ["b"]) == 1
    assert "does not know all its training samples" in caplog.text


def test_a_version_4_model_opens_with_its_order_of_seen_classes_and_its_digests(tmp_path, capsys):
    row = int.from_bytes(hashlib.sha256(np.float32([4, 0]).tobytes()).digest()[:8], "little", signed=True)
    write_probe(tmp_path, 4, [[1.0, 0]] * 3, seen_order=np.array([1, 2, 0]), digests=np.array([[row, 0]]))
    np.testing.assert_allclose(ZeroShotClassifier.load(tmp_path).decision_function([[4, 0]]), [[3, 1, 2]])
    np.savez(tmp_path / "examples.npz", features=[[4.0, 0], [5, 1]], labels=["b", "a"])
    synczsl("evaluate", tmp_path, tmp_path / "examples.npz", "--format", "json")
    assert json.loads(capsys.readouterr().out)["per_class_accuracy"] == {"a": 100}


def test_a_version_3_model_opens_with_its_statistics_its_categories_and_its_characters(tmp_path):
    traits = {"kind": "attributes", "width": 2, "columns": ["wing", "home=marsh"]}
    traits |= {"mean": [10, 0.5], "deviation": [2, 0.5]}
    text = {"kind": "text", "width": 2, "columns": ["条纹", "猫"], "idf": [3, 4], "by_script": True}
    header = {
        "format_version": 3,
        "scorer": "bilinear",
        "sources": [traits, text],
        "classes": ["small", "large"],
        "feature_width": 5,
        "hyperparameters": {},
        "seen_offset": None,
        "backbone": None,
        "method": "eszsl",
        "sorts_classes": True,
        "sharpness": 1.0,
        "recipes": [[8, 32], [1, 8], None, [[5, 60], 0.3, 0, 0]],
        "chosen": None,
    }
    stored = {"scorer.matrix": np.eye(5), "descriptions": np.array([[8.0, 0, 1, 0], [12, 1, 0, 1]])}
    save_file(
        stored | {"seen": np.ones(2, bool)}, tmp_path / "model.safetensors", {"synczsl": json.dumps(header)}
    )
    new = pd.DataFrame({"home": ["Marsh"], "wing": [12]}, index=["new"]), {"new": "有条纹的猫"}
    scores = ZeroShotClassifier.load(tmp_path).decision_function(np.eye(5), new)
    np.testing.assert_allclose(scores[:, 0] * 2**0.5, [0.5, 0.5, 0.5**0.5, 0.6, 0.8], atol=1e-6)
