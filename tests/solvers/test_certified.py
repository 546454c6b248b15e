from contextlib import contextmanager

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
from torch import nn

from synczsl.model.losses import Loss, PlainLoss
from synczsl.runtime.checkpoint import Checkpoint, CheckpointFolder
from synczsl.solvers import products, rows
from synczsl.training.linear import Span, fit_linear
from synczsl.training.method import Context
from tests.problems import CPU, LOSSES, Killed, MemoryStore, arrays, draw, seen_classes, training_set
from tests.solvers import oracle

TINY = {"classes": 4, "rows": 4, "width": 3}


def value_of(weights, loss, seen, lam):
    features, labels, embeddings = arrays(seen)
    weights = np.asarray(weights, dtype=float)
    return oracle.mean_loss(loss, features @ weights.T, labels, embeddings) + lam / 2 * np.sum(weights**2)


@pytest.mark.parametrize("lam", [1e-2, 1e-4])
@pytest.mark.parametrize("loss", ["ovo", "cs"])
def test_the_classifiers_are_those_of_linear_svc(loss, lam):
    seen = seen_classes(torch.float64)
    features, labels, _ = arrays(seen)
    terms, kind = (len(labels) * 6, "ovr") if loss == "ovo" else (len(labels), "crammer_singer")
    peer = LinearSVC(C=1 / (lam * terms), multi_class=kind, fit_intercept=False, tol=1e-9, max_iter=10**6)
    expected = peer.fit(features, labels).coef_
    fit = fit_linear(seen, LOSSES[loss], lam, Context(tolerance=1e-6, max_iterations=5000))
    assert fit.objective == pytest.approx(value_of(expected, loss, seen, lam), rel=1e-5)
    assert np.linalg.norm(fit.weights.numpy() - expected) < 1e-2 * np.linalg.norm(expected)


@pytest.mark.parametrize("penalize_bases", [False, True])
@pytest.mark.parametrize("phantoms", [2, 4, 6])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_constrained_fit_reaches_scipys_optimum(loss, phantoms, penalize_bases):
    seen = seen_classes(**TINY)
    synthesis = np.random.default_rng(0).dirichlet(np.full(phantoms, 0.5), size=4)
    best, weights = oracle.optimum(loss, *arrays(seen), 0.01, synthesis, penalize_bases)
    fit = fit_linear(
        seen,
        LOSSES[loss],
        0.01,
        Context(tolerance=1e-5),
        Span.of(torch.from_numpy(synthesis)),
        penalize_bases=penalize_bases,
    )
    assert fit.objective == pytest.approx(best, rel=2e-5)
    np.testing.assert_allclose(fit.weights, weights, atol=0.03)


@pytest.mark.parametrize("loss", LOSSES)
@given(
    seed=st.integers(0, 999),
    exponent=st.integers(-12, 2),
    steps=st.sampled_from([0, 1, 3, 10, 30, 1000]),
    phantoms=st.sampled_from([None, 2, 4]),
)
@pytest.mark.slow
def test_the_certificate_brackets_the_optimum_wherever_a_solve_stops(loss, seed, exponent, steps, phantoms):
    seen, lam, penalize = seen_classes(**TINY, seed=seed), 2.0**exponent, phantoms == 4
    matrix = np.random.default_rng(seed).dirichlet(np.ones(phantoms), size=4) if phantoms else np.eye(4)
    best, _ = oracle.optimum(loss, *arrays(seen), lam, matrix, penalize)
    synthesis, context = Span.of(torch.from_numpy(matrix)), Context(max_iterations=steps)
    fit = fit_linear(seen, LOSSES[loss], lam, context, synthesis, penalize_bases=penalize)
    rounding = 1e-6
    assert fit.objective * (1 - fit.gap) - rounding <= best <= fit.objective + rounding
    assert fit.gap <= 1e-3 or fit.iterations == steps


def test_running_out_of_iterations_is_warned_of_and_converging_is_not(caplog):
    fit_linear(seen_classes(), LOSSES["cs"], 1e-4, Context())
    assert not caplog.records
    fit = fit_linear(seen_classes(), LOSSES["cs"], 1e-4, Context(max_iterations=2))
    assert fit.iterations == 2
    assert fit.gap > 1e-3
    assert "ran out of iterations (solver.max_iterations)" in caplog.text


@pytest.mark.parametrize(("loss", "lam"), [("ovo", 2**-24), ("struct", 2**-19)])
@pytest.mark.slow
def test_a_few_separable_rows_are_certified_under_a_tiny_lambda_from_cold(caplog, loss, lam):
    features, labels, descriptions = draw(classes=10, rows=10, width=512, attributes=12, noise=1)
    seen = training_set(np.maximum(features + 1, 0), labels, descriptions)
    assert fit_linear(seen, LOSSES[loss], lam, Context()).gap <= 1e-3
    assert not caplog.records


class LeastSquares(Loss):
    def forward(self, scores, labels):
        return (scores - nn.functional.one_hot(labels, scores.shape[1])).square().sum(1).mean() / 2


def test_a_loss_with_only_a_forward_reaches_its_closed_form():
    seen = seen_classes(torch.float64)
    x, labels, _ = arrays(seen)
    expected = np.linalg.solve(x.T @ x + 0.01 * len(x) * np.eye(5), x.T @ np.eye(6)[labels]).T
    with torch.no_grad():
        fit = fit_linear(seen, LeastSquares(), 0.01, Context(tolerance=1e-12))
    np.testing.assert_allclose(fit.weights, expected, atol=1e-5)


def test_a_plain_torch_loss_gives_scikit_learns_logistic_regression():
    seen = seen_classes(torch.float64)
    peer = LogisticRegression(C=1 / (0.01 * len(seen.rows)), fit_intercept=False, tol=1e-10)
    fit = fit_linear(
        seen, PlainLoss(nn.CrossEntropyLoss(), torch.arange(6), 6), 0.01, Context(tolerance=1e-12)
    )
    np.testing.assert_allclose(fit.weights, peer.fit(*arrays(seen)[:2]).coef_, atol=1e-4)


@pytest.mark.parametrize("loss", LOSSES)
def test_small_blocks_of_gathered_rows_give_the_fit_of_one_copied_block(monkeypatch, loss):
    def fit():
        seen = seen_classes(torch.float64, rows=12)
        part = seen.subset(seen.rows.labels != 2)
        part = part.subset(np.arange(len(part.rows)) % 4 > 0)
        return part.rows, fit_linear(part, LOSSES[loss], 0.01, Context(max_iterations=12))

    copied, expected = fit()
    monkeypatch.setattr(rows, "COPY_BELOW_BYTES", 0)
    monkeypatch.setattr(rows, "block_rows", lambda *_: 7)
    gathered, found = fit()
    assert (len(copied.features), len(gathered.features)) == (45, 72)
    torch.testing.assert_close(found.weights, expected.weights)
    assert found.gap == pytest.approx(expected.gap)


@pytest.mark.parametrize("steps", [4, 1000])
@pytest.mark.parametrize("loss", LOSSES)
def test_steps_in_tf32_still_end_on_an_exact_certificate(monkeypatch, loss, steps):
    modes, used = [False], []

    @contextmanager
    def tf32(*, allowed):
        modes.append(allowed)
        yield
        modes.pop()

    def rounded(tensor):
        used.append(modes[-1])
        return (tensor.contiguous().view(torch.int32) & -(2**13)).view(torch.float32) if modes[-1] else tensor

    monkeypatch.setattr(products, "has_tensor_cores", lambda _: True)
    monkeypatch.setattr("synczsl.solvers.certified.tf32", tf32)
    monkeypatch.setattr(products, "scores", lambda x, w: rounded(x) @ rounded(w).T)
    monkeypatch.setattr(products, "weighted_sums", lambda g, x, **_: rounded(g).T @ rounded(x))
    seen = seen_classes(**TINY)
    fit = fit_linear(seen, LOSSES[loss], 1e-3, Context(tolerance=1e-4, max_iterations=steps))
    best, _ = oracle.optimum(loss, *arrays(seen), 1e-3)
    assert any(used)
    assert not used[-1]
    assert fit.objective == pytest.approx(value_of(fit.weights, loss, seen, 1e-3), rel=2e-6)
    assert fit.objective * (1 - fit.gap) <= best + 1e-6
    assert fit.gap <= 1e-4 or steps == 4


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.slow
def test_a_solve_resumed_from_disk_ends_on_the_same_bits(tmp_path, loss):
    seen = seen_classes(classes=12, rows=25, width=300, noise=2)  # large enough for the fast products
    expected = fit_linear(seen, LOSSES[loss], 1e-4, Context())
    dying, folder, steps = MemoryStore(lives=5), CheckpointFolder(tmp_path / "saved", {}, CPU), []
    with pytest.raises(Killed):
        fit_linear(seen, LOSSES[loss], 1e-4, Context(checkpoint=Checkpoint(dying)))
    folder.save("/solve", dying.states["/solve"])
    found = fit_linear(seen, LOSSES[loss], 1e-4, Context(checkpoint=Checkpoint(folder), report=steps.append))
    assert steps[0].step == 5
    assert torch.equal(found.weights, expected.weights)
    assert found.metrics == expected.metrics
    assert folder.load("/solve") is None


@pytest.mark.parametrize("lam", [0.5, 50, 5000])
def test_under_a_large_penalty_the_weights_are_right_and_not_only_the_objective(lam):
    seen = seen_classes(torch.float64)
    weights = fit_linear(seen, LOSSES["ovo"], lam, Context(tolerance=1e-2)).weights.numpy()
    _, best = oracle.optimum("ovo", *arrays(seen), lam)
    assert np.linalg.norm(weights - best) < 0.35 * np.linalg.norm(best)
