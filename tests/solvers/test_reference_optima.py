"""CUB's 7,057 trainval rows, against optima that independent solvers agree on to 1e-4."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist

from synczsl.pipeline.make_task import make_task
from synczsl.semantics.kinds import describe
from synczsl.training.linear import fit_linear
from synczsl.training.method import Context
from tests.datasets.miniature import load
from tests.problems import LOSSES, Problem, arrays
from tests.solvers import oracle

pytestmark = pytest.mark.slow

MEDIAN = 0.91001  # over all 200 classes, as the authors take it


@pytest.fixture(scope="module")
def cub(real_data):
    files = {"feature_file": "cub/features.npy", "label_file": "cub/CUB_200_2011/images.txt"}
    data = load("xlsa17", real_data, **{key: str(real_data / file) for key, file in files.items()})
    problem = Problem(make_task(data, describe(data, ["attributes"])), data.stored_features())
    assert np.median(pdist(problem.plan.space.embed(problem.plan.descriptions))) == pytest.approx(
        MEDIAN, abs=1e-5
    )
    problem.seen.distances = torch.from_numpy(cdist(*[problem.seen.embeddings] * 2) / MEDIAN)
    return problem.seen


@pytest.mark.parametrize(
    ("loss", "exponent", "optimum"),
    [
        ("ovo", -20, 0.014638),
        ("ovo", -24, 0.0047946),
        ("cs", -12, 0.83136),
        ("struct", -12, 0.60303),
        ("struct", -16, 0.14172),
    ],
)
def test_the_reference_optimum_is_met(cub, monkeypatch, loss, exponent, optimum):
    monkeypatch.setattr(oracle, "median", lambda _: MEDIAN)
    lam, (features, labels, embeddings) = 2.0**exponent, arrays(cub)
    fit = fit_linear(cub, LOSSES[loss], lam, Context())
    weights = fit.weights.double().numpy()
    value = oracle.mean_loss(loss, features @ weights.T, labels, embeddings) + lam / 2 * np.sum(weights**2)
    assert fit.gap <= 1e-3
    assert value == pytest.approx(optimum, rel=1e-3)
    assert fit.objective == pytest.approx(value, rel=1e-5)
