"""No result depends on the order of a table's rows, or of the classes."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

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


@cache
def fitted_in_order(method):
    return fitted(method, Y[SEEN], DESCRIPTIONS)


@pytest.mark.parametrize("method", SETTINGS)
@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(order=st.permutations(range(12)))
@pytest.mark.slow
def test_shuffled_or_renumbered_classes_give_the_same_model(method, order):
    plain = fitted_in_order(method)
    shuffled = fitted(method, Y[SEEN], {label: DESCRIPTIONS[label] for label in order})
    assert shuffled.classes_.tolist() == plain.classes_.tolist()
    np.testing.assert_array_equal(shuffled.decision_function(X), plain.decision_function(X))

    renumbered = fitted(method, np.argsort(order)[Y[SEEN]], DESCRIPTIONS[order])
    assert (renumbered.hyperparameters_, renumbered.cv_score_) == (plain.hyperparameters_, plain.cv_score_)
    new = DESCRIPTIONS[9:]
    found, expected = (
        model.to_module({f"new {k}": row for k, row in enumerate(new)}) for model in (renumbered, plain)
    )
    assert torch.equal(found.weight, expected.weight)


@pytest.mark.parametrize("overrides", ["generalized=true", "classes.seen=12 classes.unseen=5"])
@settings(max_examples=3, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(order=st.permutations(range(24)))
@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_a_shuffled_table_gives_the_same_file(tmp_path_factory, overrides, order):
    folder = tmp_path_factory.mktemp("order")
    arguments = [*write_folder(folder / "data"), *overrides.split(), "tune.folds=2", "loss.lam=[1e-3,1e-4]"]
    before = train(folder / "before", *arguments, "semantic.sigma=[1,2]")
    header, *rows = (folder / "data" / "attributes.csv").read_text().splitlines()
    (folder / "data" / "attributes.csv").write_text("\n".join([header, *(rows[place] for place in order)]))
    after = train(folder / "after", *arguments, "semantic.sigma=[1,2]")
    assert after | {"seconds": None} == before | {"seconds": None}
    assert len({(folder / run / "model.safetensors").read_bytes() for run in ("before", "after")}) == 1


def test_a_losss_class_weights_follow_the_order_that_the_classes_were_listed_in():
    order = [4, 0, 7, 2, 8, 1, 5, 3, 6]
    weight = torch.tensor([1e-4] * 9).index_fill(0, torch.tensor(2), 1.0)  # all on the third listed, 7
    model = ZeroShotClassifier(loss=torch.nn.CrossEntropyLoss(weight), lam=0.1, sigma=1, folds=0)
    model.fit(X[SEEN], Y[SEEN], {label: DESCRIPTIONS[label] for label in order})
    assert model.classes_[model.to_module().weight.norm(dim=1).argmax()] == 7
