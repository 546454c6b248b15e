from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch

from synczsl.methods import SynC, SynCPlus
from synczsl.methods.sync.learned import PhantomObjective, mean_loss, overlapping_folds
from synczsl.methods.sync.phantoms import FixedPhantoms, LearnedMetric, LearnedPhantoms
from synczsl.methods.sync.problem import Problem
from synczsl.training.linear import fit_linear
from synczsl.training.method import Context
from synczsl.training.similarity import plain_geometry
from synczsl.tuning.cross_validation import samplewise
from tests.problems import LOSSES, arrays, seen_classes
from tests.solvers import oracle

HYPER = {"lam": 2**-8, "sigma": 1.0, "eta": 0.01, "gamma": 0.1}
OVO = LOSSES["ovo"]


def train(phantom, seen, loss=OVO, **hyper):
    """The fit, and the objective after each round."""
    reports = []
    fit = SynC(loss, phantom).fit(seen, HYPER | hyper, Context(report=reports.append))
    return fit, [
        report.values["objective"] for report in reports if report.stage == "round" and report.values
    ]


def slope_of(function, point, direction, step):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


@pytest.mark.parametrize("ratio", [0.5, 1, 1.5])
def test_fixed_phantoms_synthesize_scipys_optimal_classifiers(ratio):
    seen = seen_classes(torch.float64)
    fit = SynC(OVO, FixedPhantoms(ratio)).fit(seen, HYPER, Context(tolerance=1e-10))
    a, b = seen.embeddings, fit.scorer.phantoms
    best, weights = oracle.optimum(
        "ovo", *arrays(seen), HYPER["lam"], oracle.similarities(a, b, oracle.median(a))
    )
    assert len(b) == 6 * ratio
    assert fit.metrics["objective"] == pytest.approx(best)
    np.testing.assert_allclose(fit.scorer.synthesize(a)[0], weights, atol=1e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_gradient_in_beta_is_the_slope_of_the_solved_objective(loss):
    seen = seen_classes(torch.float64, classes=5, rows=4, width=3)
    a, start = seen.embeddings.numpy(), FixedPhantoms(0.6).starting_weights(plain_geometry(seen), 0)
    context, beta = Context(tolerance=1e-8, max_iterations=3000), start.clone().requires_grad_()
    problem = PhantomObjective(Problem(seen, plain_geometry(seen), LOSSES[loss], HYPER), start, context)
    (gradient,) = torch.autograd.grad(
        problem.fitted(beta, context.starting_from(problem.start.warm))[0], beta
    )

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
    assert fit.metrics["objective"] < fixed.metrics["objective"]
    assert fit.metrics["objective"] == pytest.approx(objectives[-1], rel=1e-3)


def test_eta_makes_exact_zeros_and_gamma_holds_the_phantoms_length():
    seen, phantom = seen_classes(classes=10, attributes=8), LearnedPhantoms(0.6, rounds=5)
    dense, sparse = (train(phantom, seen, eta=eta)[0].metrics["beta_sparsity"] for eta in (0, 0.3))
    assert dense == 0
    assert sparse > 0.5
    loose, held = (train(phantom, seen, eta=0.1, gamma=gamma)[0].scorer.phantoms for gamma in (0, 10))
    assert (held.norm(dim=1) - 1).abs().max() < (loose.norm(dim=1) - 1).abs().max() / 3


def test_with_as_many_phantoms_as_classes_the_data_do_not_pull_on_beta():
    seen = seen_classes()
    beta = FixedPhantoms().starting_weights(plain_geometry(seen), 0).clone().requires_grad_()
    problem = PhantomObjective(Problem(seen, plain_geometry(seen), OVO, HYPER), beta.detach(), Context())
    assert torch.autograd.grad(problem.fitted(beta, Context())[0], beta)[0].abs().max() < 1e-10


def test_the_metric_and_the_bases_are_fitted_on_overlapping_four_fifths():
    seen = seen_classes(rows=10)
    early_set, late = overlapping_folds(seen, 0)
    early = early_set.rows
    first, second = ({tuple(row) for row in rows.features.tolist()} for rows in (early, late))
    assert (len(first), len(second), len(first & second)) == (48, 48, 36)
    assert np.bincount(early.labels).tolist() == np.bincount(late.labels).tolist() == [8] * 6


def test_the_metrics_bases_are_fitted_on_the_early_rows_and_judged_on_the_late():
    seen, context = seen_classes(torch.float64, rows=10), Context(tolerance=1e-10)
    (x, labels, a), folds = arrays(seen), samplewise(seen.rows.labels, 5, 0)
    early, late, s = folds != 4, folds != 0, oracle.similarities(a, a, oracle.median(a))
    _, weights = oracle.optimum("ovo", x[early], labels[early], a, 1e-4 / 0.8, s, penalize_bases=True)
    reports, held = [], {"lam": 1e-4, "gamma": 1e12}  # M cannot move.
    SynC(OVO, LearnedMetric(rounds=1)).fit(seen, HYPER | held, replace(context, report=reports.append))
    (found,) = (report.values["objective"] for report in reports if report.stage == "round" and report.step)
    assert found == pytest.approx(oracle.mean_loss("ovo", x[late] @ weights.T, labels[late], a), rel=1e-4)


def test_a_learned_metric_reports_the_supplements_objective_and_lowers_it():
    seen = seen_classes(rows=20)
    x, labels, a = arrays(seen)
    fit, _ = train(LearnedMetric(), seen)
    still, _ = train(LearnedMetric().held_still(), seen)
    m, bases = fit.scorer.metrics.numpy(), fit.scorer.bases.numpy()
    loss = oracle.mean_loss("ovo", x @ (oracle.similarities(m * a, m * a, 1) @ bases).T, labels, a)
    expected = loss + HYPER["lam"] / 2 * np.sum(bases**2) + fit.metrics["metric_penalty"]
    assert fit.metrics["objective"] == pytest.approx(expected, rel=1e-5)
    assert fit.metrics["objective"] < still.metrics["objective"]
    stiff, _ = train(LearnedMetric(), seen, gamma=1e6)
    np.testing.assert_allclose(stiff.scorer.metrics, 1 / oracle.median(a), rtol=1e-3)


def test_the_blockwise_mean_loss_has_autograds_gradient():
    rows, weights = seen_classes(torch.float64).rows, torch.linspace(-1, 1, 30).view(6, 5).double()
    assert torch.autograd.gradcheck(lambda w: mean_loss(rows, OVO, w), weights.requires_grad_())
    torch.testing.assert_close(
        mean_loss(rows, OVO, weights), OVO(rows.features @ weights.T, rows.owned_labels)
    )


@pytest.mark.parametrize("kind", [SynC, SynCPlus])
@pytest.mark.parametrize(
    "phantom",
    [LearnedPhantoms(0.5), LearnedPhantoms(bilevel=True), LearnedMetric(), LearnedMetric(0.5, bilevel=True)],
)
@pytest.mark.slow
def test_only_the_last_stages_of_tuning_learn_and_they_do_learn(kind, phantom):
    method = kind(phantom=phantom)
    stages, learning = method.stages(20, 1), len(phantom.axes())
    earlier, last = stages[:-learning], stages[-learning:]
    assert all(isinstance(stage.method.phantom, FixedPhantoms) for stage in earlier)
    assert earlier[-1].method.phantom.ratio == phantom.ratio
    assert earlier[-1].method.phantom.penalizes_bases == phantom.penalizes_bases
    assert all(stage.method is method for stage in last)


def test_a_fit_says_what_its_gap_covers():
    seen = seen_classes()
    assert train(FixedPhantoms(0.5), seen)[0].gap_covers == ""
    for phantom in (LearnedPhantoms(0.5, rounds=1), LearnedMetric(rounds=1)):
        assert "V alone, for the learned graph" in train(phantom, seen)[0].gap_covers


def test_a_loss_of_rank_is_reported_with_the_gap_that_it_flatters():
    seen = seen_classes(torch.float64, classes=40, attributes=2, width=12)
    fit, _ = train(FixedPhantoms(), seen)
    true_gap = 1 - fit_linear(seen, OVO, HYPER["lam"], Context()).objective / fit.metrics["objective"]
    rank = np.linalg.matrix_rank(fit.scorer.graph.similarities(seen.embeddings), rtol=1e-11)
    assert true_gap > 10 * fit.metrics["gap"]
    assert fit.metrics["lost_rank"] == 40 - rank
    assert f"rank {rank} of 40" in fit.gap_covers
    assert "a smaller problem" in fit.warnings[0]
