from itertools import product

import numpy as np
import pytest
import torch
from scipy.linalg import fractional_matrix_power

from synczsl.methods import SynC, SynCPlus
from synczsl.training.method import Context
from tests.problems import LOSSES, draw, training_set, unit
from tests.solvers import oracle

_features, _labels, _descriptions = draw(classes=8, rows=5, width=3, attributes=5)
_train = (_labels < 5) & (np.arange(40) > 4)  # classes of unequal size
X, Y, A = unit(_features[_train]), _labels[_train], unit(_descriptions[:5] - 0.1)
TEST, UNSEEN = unit(_features[_labels >= 5]), unit(_descriptions[5:] - 0.1)
HYPER = {
    "lam": 0.02,
    "sigma": 1.3,
    "shrinkage": 0.5,
    "ridge": 0.3,
    "power": 0.7,
    "balance": 0.5,
    "evenness": 1.2,
}


def scores(method, hyper):
    scorer = method.fit(training_set(X, Y, A, torch.float64), hyper, Context(tolerance=1e-9)).scorer
    return scorer.score(torch.tensor(TEST), *scorer.synthesize(torch.tensor(UNSEEN))).numpy()


def expected_scores(loss, whiten, smooth, unit_classifiers):
    rows, test = X, TEST
    if whiten:
        means = np.stack([X[c == Y].mean(0) for c in range(5)])
        within = np.cov((X - means[Y]).T, bias=True)
        matrix = fractional_matrix_power(within + 0.5 * np.trace(within) / 3 * np.eye(3), -0.5)
        rows, test = unit((X - means.mean(0)) @ matrix), (TEST - means.mean(0)) @ matrix
    _, weights = oracle.optimum(loss, rows, Y, A, HYPER["lam"])

    seen, unseen = (unit(np.sign(a) * abs(a) ** 0.7) for a in (A, UNSEEN))
    scales = (seen.var(0) + 0.1 * seen.var(0).mean()) ** -0.25
    width = 1.3 * oracle.median(seen * scales)
    s, s_unseen = (oracle.similarities(a * scales, seen * scales, width) for a in (seen, unseen))
    bases = np.linalg.solve(s + smooth * 0.3 * (s.diagonal().mean() - 1 / 5) * np.eye(5), weights)
    made = s_unseen @ bases
    if unit_classifiers:
        made -= (s @ bases).mean(0)
        made /= np.linalg.norm(made, axis=1, keepdims=True) ** 1.2
    return test @ made.T


@pytest.mark.parametrize(
    ("loss", "switches"),
    [*product(["ovo"], product([True, False], repeat=3)), ("cs", [True] * 3), ("struct", [True] * 3)],
)
def test_the_scores_are_the_four_changes_on_scipys_optimum(loss, switches):
    named = dict(zip(["whiten", "smooth", "unit_classifiers"], switches, strict=True))
    found = scores(SynCPlus(LOSSES[loss], **named), HYPER)
    np.testing.assert_allclose(found, expected_scores(loss, **named), atol=2e-3)


def test_with_every_change_off_it_is_the_papers_method():
    off = SynCPlus(whiten=False, smooth=False, unit_classifiers=False)
    np.testing.assert_allclose(scores(off, HYPER | {"power": 1, "balance": 0}), scores(SynC(), HYPER))


def test_few_attributes_cost_a_smoothed_synthesis_no_rank():
    seen = training_set(*draw(classes=40, attributes=2))
    fit = SynCPlus().fit(seen, HYPER, Context())
    assert not fit.warnings
    assert fit.gap_covers.endswith("before they are smoothed or scaled")
