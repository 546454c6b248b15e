from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.special import log_softmax

from synczsl.methods.sync import learned, metric
from synczsl.methods.sync.bilevel import HeldOutLoss
from synczsl.methods.sync.fixed import FixedPhantoms
from synczsl.methods.sync.learned import LearnedPhantoms
from synczsl.methods.sync.metric import LearnedMetric
from synczsl.methods.sync.rounds import mean_loss
from synczsl.training.linear import fit_linear
from synczsl.training.method import Context
from tests.problems import LOSSES, arrays, seen_classes
from tests.solvers import oracle

HYPER = {"lam": 2**-8, "sigma": 1.0, "eta": 0.01, "gamma": 0.1}
OVO = LOSSES["ovo"]


def train(phantom, seen, loss=OVO, **hyper):
    """The fit, and the objective after each round."""
    reports = []
    fit = phantom.train(seen, loss, HYPER | hyper, Context(report=reports.append))
    return fit, [report.values["objective"] for report in reports if report.stage == "round"]


def slope_of(function, point, direction, step):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


@pytest.mark.parametrize("ratio", [0.5, 1, 1.5])
def test_fixed_phantoms_synthesize_scipys_optimal_classifiers(ratio):
    seen = seen_classes(torch.float64)
    fit = FixedPhantoms(ratio).train(seen, OVO, HYPER, Context(tolerance=1e-10))
    a, b = seen.embeddings, fit.scorer.phantoms
    best, weights = oracle.optimum(
        "ovo", *arrays(seen), HYPER["lam"], oracle.similarities(a, b, oracle.median(a))
    )
    assert len(b) == 6 * ratio
    assert fit.figures["objective"] == pytest.approx(best)
    np.testing.assert_allclose(fit.scorer.synthesize(a)[0], weights, atol=1e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_gradient_in_beta_is_the_slope_of_the_solved_objective(loss):
    seen = seen_classes(torch.float64, classes=5, rows=4, width=3)
    a, start = seen.embeddings.numpy(), FixedPhantoms(0.6).starting_weights(seen, 0)
    context, beta = Context(tolerance=1e-8, max_iterations=3000), start.clone().requires_grad_()
    problem = learned._Problem(seen, LOSSES[loss], HYPER, start, context, bilevel=False)
    (gradient,) = torch.autograd.grad(problem.fitted(beta, context), beta)

    def solved(beta):
        s = oracle.similarities(a, beta @ a, oracle.median(a))
        return oracle.optimum(loss, *arrays(seen), HYPER["lam"], s)[0]

    for direction in (gradient.numpy(), np.random.default_rng(0).normal(size=start.shape)):
        expected = slope_of(solved, start.numpy(), direction, 1e-4)
        assert np.sum(gradient.numpy() * direction) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("loss", LOSSES)
def test_learned_phantoms_lower_the_objective_round_by_round_to_below_fixed_ones(loss):
    seen = seen_classes(classes=10, width=12, attributes=8)
    fixed, _ = train(FixedPhantoms(0.6), seen, LOSSES[loss])
    fit, objectives = train(LearnedPhantoms(0.6, rounds=6), seen, LOSSES[loss])
    assert len(objectives) == 7
    assert all(after <= before for before, after in pairwise(objectives))
    assert fit.figures["objective"] < fixed.figures["objective"]
    assert fit.figures["objective"] == pytest.approx(objectives[-1], rel=1e-3)


def test_eta_makes_exact_zeros_and_gamma_holds_the_phantoms_length():
    seen, phantom = seen_classes(classes=10, attributes=8), LearnedPhantoms(0.6, rounds=5)
    dense, sparse = (train(phantom, seen, eta=eta)[0].figures["beta_sparsity"] for eta in (0, 0.3))
    assert dense == 0
    assert sparse > 0.5
    loose, held = (train(phantom, seen, eta=0.1, gamma=gamma)[0].scorer.phantoms for gamma in (0, 10))
    assert (held.norm(dim=1) - 1).abs().max() < (loose.norm(dim=1) - 1).abs().max() / 3


def test_with_as_many_phantoms_as_classes_the_data_do_not_pull_on_beta():
    seen = seen_classes()
    beta = FixedPhantoms().starting_weights(seen, 0).clone().requires_grad_()
    problem = learned._Problem(seen, OVO, HYPER, beta.detach(), Context(), bilevel=False)
    assert torch.autograd.grad(problem.fitted(beta, Context()), beta)[0].abs().max() < 1e-10


def test_the_metric_and_the_bases_are_fitted_on_overlapping_four_fifths():
    seen = seen_classes(rows=10)
    early, late = (part.rows for part in metric._overlapping_folds(seen, 0))
    first, second = ({tuple(row) for row in rows.features.tolist()} for rows in (early, late))
    assert (len(first), len(second), len(first & second)) == (48, 48, 36)
    assert np.bincount(early.labels).tolist() == np.bincount(late.labels).tolist() == [8] * 6


def test_a_learned_metric_reports_the_supplements_objective_and_lowers_it():
    seen = seen_classes(rows=20)
    x, labels, a = arrays(seen)
    fit, _ = train(LearnedMetric(), seen)
    still, _ = train(LearnedMetric().held_still(), seen)
    m, bases = fit.scorer.metrics.numpy(), fit.scorer.bases.numpy()
    loss = oracle.mean_loss("ovo", x @ (oracle.similarities(m * a, m * a, 1) @ bases).T, labels, a)
    expected = loss + HYPER["lam"] / 2 * np.sum(bases**2) + fit.figures["metric_penalty"]
    assert fit.figures["objective"] == pytest.approx(expected, rel=1e-5)
    assert fit.figures["objective"] < still.figures["objective"]
    stiff, _ = train(LearnedMetric(), seen, gamma=1e6)
    np.testing.assert_allclose(stiff.scorer.metrics, 1 / oracle.median(a), rtol=1e-3)


def test_the_blockwise_mean_loss_has_autograds_gradient():
    rows, weights = seen_classes(torch.float64).rows, torch.linspace(-1, 1, 30).view(6, 5).double()
    assert torch.autograd.gradcheck(lambda w: mean_loss(rows, OVO, w), weights.requires_grad_())
    torch.testing.assert_close(
        mean_loss(rows, OVO, weights), OVO(rows.features @ weights.T, rows.owned_labels)
    )


def held_out_loss(seen, ratio, loss=OVO):
    phantom = FixedPhantoms(ratio)
    graph, homes = phantom.starting_graph(seen, HYPER, 0), phantom.starting_weights(seen, 0).argmax(1)
    return HeldOutLoss(seen, loss, HYPER["lam"], graph, homes, Context(tolerance=1e-9)), graph


def test_the_held_out_loss_is_that_of_a_model_trained_without_the_hidden_classes():
    seen = seen_classes(torch.float64, classes=8)
    (x, labels, a), expected = arrays(seen), []
    held_out_loss(seen, 1, LOSSES["cs"])  # Another loss's classifiers must not be reused.
    held_out, graph = held_out_loss(seen, 1)
    for kept, hidden, _ in held_out.episodes:
        inside = np.isin(labels, kept)
        lam = HYPER["lam"] * (len(x) * 8) / (inside.sum() * len(kept))  # the same weight for each pair
        _, weights = oracle.optimum("ovo", x[inside], np.searchsorted(kept, labels[inside]), a[kept], lam)
        s = oracle.similarities(a, a[kept], oracle.median(a))
        scores = held_out.temperature * x[~inside] @ (s[hidden] @ np.linalg.solve(s[kept], weights)).T
        own = np.searchsorted(hidden, labels[~inside])
        expected.append(-log_softmax(scores, axis=1)[np.arange(len(own)), own].mean())
    assert sorted(c for episode in held_out.episodes for c in episode.hidden) == list(range(8))
    assert float(held_out(graph)) == pytest.approx(np.mean(expected), rel=1e-3)


@pytest.mark.parametrize("ratio", [0.5, 1, 1.5])
@pytest.mark.parametrize("part", ["phantoms", "metrics"])
def test_the_held_out_loss_has_the_gradient_of_finite_differences(part, ratio):
    held_out, graph = held_out_loss(seen_classes(torch.float64, classes=12, attributes=8), ratio)
    point = getattr(graph, part).clone().requires_grad_()
    (gradient,) = torch.autograd.grad(held_out(graph._replace(**{part: point})), point)
    direction = gradient / gradient.norm()
    expected = slope_of(
        lambda p: float(held_out(graph._replace(**{part: p}))), point.detach(), direction, 1e-5
    )
    assert float(gradient.norm()) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("phantom", [LearnedPhantoms(rounds=3), LearnedMetric(rounds=3)])
def test_a_bilevel_fit_lowers_the_held_out_loss_and_keeps_the_best_seen_classifiers(phantom):
    seen = seen_classes(classes=12)
    fit, objectives = train(replace(phantom, bilevel=True), seen)
    held_out, start = held_out_loss(seen, 1)
    assert objectives == sorted(objectives, reverse=True)
    assert held_out(fit.scorer.graph) < held_out(start)
    free = fit_linear(seen, OVO, HYPER["lam"], Context())
    assert fit.figures["objective"] == pytest.approx(free.objective, rel=1e-3)
