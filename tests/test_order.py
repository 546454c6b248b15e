"""No result depends on the order of a table's rows, or of the classes."""

import numpy as np
import pytest
import torch

from synczsl import ZeroShotClassifier
from tests.cli.commands import train, write_folder
from tests.problems import draw

pytestmark = pytest.mark.usefixtures("few_episodes")

X, Y, DESCRIPTIONS = draw(classes=12, rows=6, width=8, attributes=5)
SEEN = Y < 9
SETTINGS = {
    "sync": {"loss": "struct", "lam": [1e-2, 1e-3], "sigma": [1, 2], "options": {"ratio": 0.5}},
    "sync_plus": {
        "phantom": "bilevel",
        "lam": 1e-2,
        "sigma": [1, 2],
        "options": {"ratio": 0.4, "rounds": 1, "shrinkage": 1, "power": 1, "balance": 0, "ridge": 0.3},
    },
    "eszsl": {"tune": "samplewise", "lam": [0.1, 1], "options": {"gamma": 0.01}},
}


def fitted(method, labels, descriptions):
    model = ZeroShotClassifier(method, folds=2, generalized=True, **SETTINGS[method])
    return model.fit(X[SEEN], labels, descriptions)


def shuffles(size, count):
    return [np.random.default_rng(seed).permutation(size).tolist() for seed in range(count)]


@pytest.mark.parametrize("method", SETTINGS)
@pytest.mark.slow
def test_shuffled_or_renumbered_classes_give_the_same_model(method):
    plain = fitted(method, Y[SEEN], DESCRIPTIONS)
    new = {f"new {k}": row for k, row in enumerate(DESCRIPTIONS[9:])}
    for order in shuffles(12, count=3):
        shuffled = fitted(method, Y[SEEN], {label: DESCRIPTIONS[label] for label in order})
        assert shuffled.classes_.tolist() == plain.classes_.tolist()
        np.testing.assert_array_equal(shuffled.decision_function(X), plain.decision_function(X))

        renumbered = fitted(method, np.argsort(order)[Y[SEEN]], DESCRIPTIONS[order])
        assert renumbered.hyperparameters_ == plain.hyperparameters_
        assert renumbered.cv_score_ == plain.cv_score_
        assert torch.equal(renumbered.to_module(new).weight, plain.to_module(new).weight)


@pytest.mark.parametrize("overrides", ["generalized=true", "classes.seen=12 classes.unseen=5"])
@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_a_shuffled_table_gives_the_same_file(tmp_path, overrides):
    arguments = [*write_folder(tmp_path / "data"), *overrides.split(), "tune.folds=2"]
    arguments += ["loss.lam=[1e-3,1e-4]", "semantic.sigma=[1,2]"]
    before, table = train(tmp_path / "before", *arguments), tmp_path / "data" / "attributes.csv"
    header, *rows = table.read_text().splitlines()
    for number, order in enumerate(shuffles(24, count=2)):
        table.write_text("\n".join([header, *(rows[place] for place in order)]))
        after = train(tmp_path / f"after{number}", *arguments)
        assert after | {"seconds": None} == before | {"seconds": None}
    assert len({file.read_bytes() for file in tmp_path.glob("*/model.safetensors")}) == 1


def test_a_losss_class_weights_follow_the_order_that_the_classes_were_listed_in():
    order = [4, 0, 7, 2, 8, 1, 5, 3, 6]
    weight = torch.tensor([1e-4] * 9).index_fill(0, torch.tensor(2), 1.0)  # all on the third listed, 7
    model = ZeroShotClassifier(loss=torch.nn.CrossEntropyLoss(weight), lam=0.1, sigma=1, folds=0)
    model.fit(X[SEEN], Y[SEEN], {label: DESCRIPTIONS[label] for label in order})
    assert model.classes_[model.to_module().weight.norm(dim=1).argmax()] == 7
