"""Each method's scores for unseen classes, against its paper's formulas in NumPy, SciPy or scikit-learn."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.linalg import fractional_matrix_power
from scipy.spatial.distance import cdist
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import cosine_similarity
from sklearn.svm import LinearSVC

from synczsl import ZeroShotClassifier, estimator
from synczsl.methods import ALE, COSTA, ESZSL, SJE, ConSE, Exemplar, baselines
from synczsl.solvers.rows import Rows
from synczsl.training.method import Context
from tests.problems import draw, training_set, unit
from tests.solvers import oracle

_features, _labels, _descriptions = draw(classes=9, rows=5, width=4, attributes=5)
_train = (_labels < 6) & (np.arange(45) > 4)  # classes of unequal size
X, Y, A = unit(_features[_train]), _labels[_train], unit(_descriptions[:6])
TEST, UNSEEN, N = unit(_features[_labels >= 6]), unit(_descriptions[6:]), int(_train.sum())
CUT = _descriptions[:6].mean()  # of the seen classes' raw values
PRESENT, UNSEEN_PRESENT = _descriptions[:6] > CUT, _descriptions[6:] > CUT


def scores(method, **hyper):
    context = Context(tolerance=1e-7 if isinstance(method, SJE) else 1e-12)
    scorer = method.fit(training_set(X, Y, A, torch.float64), hyper, context).scorer
    return scorer.score(torch.tensor(TEST), *scorer.synthesize(torch.tensor(UNSEEN))).numpy()


def attribute_scores(method, lam):
    """Through the whole pipeline, which is what cuts the descriptions."""
    model = ZeroShotClassifier(method, lam=lam, folds=0)
    with mock.patch.object(estimator, "Context", partial(Context, tolerance=1e-7)):
        return model.fit(X, Y, _descriptions).decision_function(TEST)


def assert_same_up_to_a_shift_of_each_row(found, expected, atol):
    np.testing.assert_allclose(found - found[:, :1], expected - expected[:, :1], atol=atol)


def logistic(strength):
    return LogisticRegression(C=1 / (strength * N), fit_intercept=False, tol=1e-10, max_iter=1000)


def lamperts_rule(probabilities):
    """log Π_m p(a_m | x) / p(a_m), with Laplace's estimate of the prior."""
    prior = (PRESENT.sum(0) + 1) / 8
    ratios = [
        np.where(has, probabilities / prior, (1 - probabilities) / (1 - prior)) for has in UNSEEN_PRESENT
    ]
    return np.log(np.prod(ratios, axis=2)).T


def test_the_raw_cut_differs_here_from_a_cut_after_scaling():
    assert ((A.mean() < A) != PRESENT).any()


def test_dap_multiplies_one_logistic_regression_for_each_attribute():
    train, test = (np.c_[x, np.ones(len(x))] for x in (X, TEST))
    columns = [logistic(1e-3 * 5).fit(train, has[Y]).predict_proba(test)[:, 1] for has in PRESENT.T]
    assert_same_up_to_a_shift_of_each_row(
        attribute_scores("dap", 1e-3), lamperts_rule(np.transpose(columns)), 5e-3
    )


def test_iap_reaches_the_attributes_through_the_seen_classes_probabilities():
    expected = lamperts_rule(logistic(0.01).fit(X, Y).predict_proba(TEST) @ PRESENT)
    assert_same_up_to_a_shift_of_each_row(attribute_scores("iap", 0.01), expected, 5e-3)


@pytest.mark.parametrize("top", [1, 3, 6, 50])
def test_conse_averages_the_likeliest_seen_classes_embeddings(top):
    embedded = []
    for p in logistic(0.01).fit(X, Y).predict_proba(TEST):
        likeliest = np.argsort(-p)[:top]
        embedded.append(np.average(A[likeliest], axis=0, weights=p[likeliest]))
    np.testing.assert_allclose(
        scores(ConSE(), lam=0.01, top=top), cosine_similarity(embedded, UNSEEN), atol=1e-5
    )


def test_costa_mixes_independently_trained_classifiers():
    svm = LinearSVC(C=1 / (0.01 * N * 6), fit_intercept=False, tol=1e-10).fit(X, Y)
    expected = svm.decision_function(TEST) @ oracle.similarities(UNSEEN, A, 0.5 * oracle.median(A)).T
    np.testing.assert_allclose(scores(COSTA(), lam=0.01, sigma=0.5), expected, atol=1e-5)


def test_eszsl_solves_its_papers_least_squares_problem():
    gamma, lam = 0.02 * N, 0.3
    terms = [  # X V Aᵀ ≈ Y, with penalties on V Aᵀ, X V and V
        np.kron(X, A),
        gamma**0.5 * np.kron(np.eye(4), A),
        lam**0.5 * np.kron(X, np.eye(5)),
        (gamma * lam) ** 0.5 * np.eye(20),
    ]
    targets = np.r_[np.eye(6)[Y].ravel(), np.zeros(sum(map(len, terms[1:])))]
    matrix = np.linalg.lstsq(np.vstack(terms), targets)[0].reshape(4, 5)
    np.testing.assert_allclose(scores(ESZSL(), gamma=0.02, lam=lam), TEST @ matrix @ UNSEEN.T, atol=1e-9)


def test_sje_solves_the_structured_svms_quadratic_programme():
    _, weights = oracle.optimum("cs", X, Y, A, 0.01, A, penalize_bases=True)
    expected = TEST @ (UNSEEN @ np.linalg.lstsq(A, weights)[0]).T
    np.testing.assert_allclose(scores(SJE(), lam=0.01), expected, atol=5e-3)


def test_ale_descends_the_weighted_ranking_loss():
    matrix = np.zeros((5, 4))
    for _ in range(4):  # All rows fit in one batch.
        gradient = np.zeros_like(matrix)
        for x, y in zip(X, Y, strict=True):
            violators = [c for c in range(6) if c != y and 1 + (A[c] - A[y]) @ matrix @ x > 0]
            for c in violators:
                weight = sum(1 / k for k in range(1, len(violators) + 1)) / len(violators)
                gradient += weight * np.outer(A[c] - A[y], x)
        matrix -= 20 / baselines.BATCH_SIZE * gradient
    np.testing.assert_allclose(scores(ALE(), rate=20, epochs=4), TEST @ matrix.T @ UNSEEN.T, atol=1e-9)


def test_ale_carried_on_from_earlier_epochs_equals_a_cold_start_and_spares_the_earlier_fit():
    seen, context = training_set(*draw(rows=50)), Context()
    settings = [{"rate": rate, "epochs": epochs} for rate, epochs in [(3, 1), (3, 3), (3, 2), (9, 4)]]
    warm = []
    for hyper in settings:
        fit = ALE().fit(seen, hyper, context)
        context = context.starting_from(fit.warm)
        warm.append(fit.scorer.matrix)
    for hyper, matrix in zip(settings, warm, strict=True):
        assert torch.equal(matrix, ALE().fit(seen, hyper, Context()).scorer.matrix)


def test_ales_batches_hold_every_row_once_however_the_rows_are_sharded():
    def batches(owned):
        rows = Rows(torch.zeros(len(owned), 1), np.arange(300), owned)
        return [labels.tolist() for _, labels in baselines.batches(rows, (0, 1))]

    whole, even, odd = batches(np.arange(300)), batches(np.arange(0, 300, 2)), batches(np.arange(1, 300, 2))
    assert sorted(np.concatenate(whole)) == list(range(300))
    assert whole == [sorted(left + right) for left, right in zip(even, odd, strict=True)]


@pytest.mark.parametrize(("power", "balance", "evenness"), [(1, 0, 0), (0.5, 1, 1), (0.7, 0.5, 0.5)])
def test_exemplars_are_kernel_ridge_predictions_of_whitened_means(power, balance, evenness):
    means = np.stack([X[c == Y].mean(0) for c in range(6)])
    within = np.cov((X - means[Y]).T, bias=True)
    whiten = fractional_matrix_power(within + 0.5 * np.trace(within) / 4 * np.eye(4), -0.5)
    targets, test = (means - means.mean(0)) @ whiten, (TEST - means.mean(0)) @ whiten

    seen, unseen = unit(A**power), unit(UNSEEN**power)
    scales = (seen.var(0) + 0.1 * seen.var(0).mean()) ** (-balance / 2)
    seen, unseen = seen * scales, unseen * scales

    def gaussian(left):
        return np.exp(-cdist(left, seen, "sqeuclidean") / (1.5 * oracle.median(seen)) ** 2)

    def evened(vectors, like):
        typical = np.linalg.norm(like, axis=1).mean()
        return vectors * (typical / np.linalg.norm(vectors, axis=1, keepdims=True)) ** evenness

    ridge = KernelRidge(alpha=0.1 * (1 - gaussian(seen).mean()), kernel="precomputed")
    ridge.fit(1 + gaussian(seen), evened(targets, targets))
    exemplars = evened(ridge.predict(1 + gaussian(unseen)), ridge.predict(1 + gaussian(seen)))
    found = scores(
        Exemplar(), shrinkage=0.5, sigma=1.5, ridge=0.1, power=power, balance=balance, evenness=evenness
    )
    assert_same_up_to_a_shift_of_each_row(found, -cdist(test, exemplars, "sqeuclidean") / 2, 1e-7)
