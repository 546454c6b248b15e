import numpy as np
import pytest

from synczsl.model.classifier import SynthesizedClassifier
from synczsl.training.method import Context
from tests.problems import METHODS, default_values, draw, training_set

pytestmark = pytest.mark.slow


def awkward_data():
    x, labels, a = draw(classes=4, rows=4)
    lonely = (labels > 0) | (np.arange(16) == labels.argmin())
    return {
        "two classes": draw(classes=2),
        "one feature": draw(classes=4, width=1),
        "one attribute": draw(classes=4, attributes=1),
        "more features than rows": draw(classes=3, rows=2, width=20),
        "one row in every class": draw(classes=4, rows=1),
        "one row in a class": (x[lonely], labels[lonely], a),
        "some zero rows": (x * (np.arange(16) % 3 > 0)[:, None], labels, a),
        "only zero rows": (0 * x, labels, a),
        "equal descriptions": (x, labels, a[[0, 0, 1, 1]]),
        "a zero description": (x, labels, a * [[0], [1], [1], [1]]),
    }


def is_finite(method, data, **hyper):
    seen = training_set(*data)
    fit = method.fit(seen, default_values(method, seen) | hyper, Context(max_iterations=10))
    scores = SynthesizedClassifier(fit.scorer, seen.embeddings.flip(1))(seen.rows.features)
    return scores.isfinite().all() and np.isfinite(list(fit.metrics.values())).all()


@pytest.mark.parametrize("name", METHODS)
def test_awkward_data_give_finite_results(name):
    assert [case for case, data in awkward_data().items() if not is_finite(METHODS[name], data)] == []


@pytest.mark.parametrize("name", METHODS)
def test_the_most_extreme_settings_allowed_give_finite_results(name):
    method, data = METHODS[name], awkward_data()["equal descriptions"]
    scales = {"lam", "sigma", "ridge", "shrinkage", "rate", "gamma"}
    keys = sorted(scales & set(default_values(method, training_set(*data))))
    settings = [{key: value} for key in keys for value in (1e-30, 1e-12, 1e12, 1e30)]
    assert [hyper for hyper in settings if not is_finite(method, data, **hyper)] == []
