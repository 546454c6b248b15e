"""Rough steps, short lists and shared work save time, and must change nothing that it certifies."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from synczsl.methods import ESZSL, Exemplar, SynC, SynCPlus
from synczsl.runtime import devices
from synczsl.runtime.checkpoint import Checkpoint
from synczsl.solvers import objective, products, rows
from synczsl.training import training_set, whitening
from synczsl.training.linear import fit_linear
from synczsl.training.method import Context
from synczsl.tuning import cross_validation
from synczsl.tuning.cross_validation import classwise
from synczsl.tuning.search import starting_values
from tests.problems import LOSSES, Killed, MemoryStore, seen_classes
from tests.solvers.test_certified import value_of

SIZE = {"classes": 60, "rows": 6, "width": 40}


@pytest.fixture
def shortcuts(monkeypatch):
    """As on large data. Any processor can multiply bfloat16, if slowly. Gives the lists that were used."""
    monkeypatch.setattr(devices, "has_bfloat16", lambda: True)
    monkeypatch.setattr(rows, "ROUNDED_SIZES", range(2**26))
    monkeypatch.setattr(objective, "FEWEST_SCORES", 0)
    used, listed_sums = [], products.listed_sums
    monkeypatch.setattr(products, "listed_sums", lambda *given: used.append(given[1]) or listed_sums(*given))
    return used


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.slow
def test_the_certificate_is_of_the_exact_problem(shortcuts, monkeypatch, loss, tolerance):
    seen, context = seen_classes(**SIZE), Context(tolerance=tolerance, max_iterations=3000)
    fit = fit_linear(seen, LOSSES[loss], 1e-3, context)
    assert seen.rows.rounded.features.dtype == torch.bfloat16
    assert bool(shortcuts) == (loss != "ovo")
    assert fit.objective == pytest.approx(value_of(fit.weights, loss, seen, 1e-3), rel=2e-6)

    monkeypatch.setattr(objective, "MOST_KEPT_SCORES", 0)
    plain = fit_linear(
        seen_classes(torch.float64, **SIZE), LOSSES[loss], 1e-3, replace(context, tolerance=1e-6)
    )
    assert fit.gap <= tolerance
    assert fit.objective * (1 - fit.gap) <= plain.objective * (1 + 1e-6)


def test_a_solve_on_short_lists_resumes_to_the_same_bits(shortcuts):
    def solve(store):
        return fit_linear(seen_classes(**SIZE), LOSSES["struct"], 1e-3, Context(checkpoint=Checkpoint(store)))

    whole = solve(None)
    store = MemoryStore(lives=whole.iterations - 10)
    with pytest.raises(Killed):
        solve(store)
    assert torch.equal(solve(store).weights, whole.weights)


def test_rows_that_hardly_differ_are_not_rounded(shortcuts):
    alike = rows.Rows(1 + 1e-3 * torch.randn(50, 8), np.zeros(50, dtype=int))
    assert alike.rounded is alike


def test_a_folds_scatter_is_the_same_by_subtraction():
    seen = seen_classes(torch.float64)
    fold = seen.subset(seen.rows.labels != 2)
    assert fold.left_out is not None
    torch.testing.assert_close(
        whitening.scatter_of(fold).covariance, whitening.scatter_of(replace(fold)).covariance
    )


@pytest.mark.parametrize("method", [SynC(lam=1e-3), SynCPlus(lam=1e-2), Exemplar(), ESZSL()])
def test_folds_score_alike_in_the_span_of_few_rows_and_of_the_classifiers(method, monkeypatch):
    def score(seen):
        folds = cross_validation.CrossValidation(
            seen, [classwise(seen.rows.labels, 3, 0)], "likelihood", Context(tolerance=1e-6, is_fold=True)
        )
        return folds.scores(method, [starting_values(method.stages(12, 1))])

    seen = seen_classes(classes=12, rows=4, width=100)
    assert seen.in_own_span().rows.width == len(seen.rows) <= training_set.FEW_ROWS * 100
    quick = score(seen.in_own_span())
    monkeypatch.setattr(cross_validation, "MOST_PROJECTED", 0)
    assert quick == pytest.approx(score(seen), rel=2e-3)


def test_a_candidate_is_fitted_once_by_each_method(monkeypatch):
    fitted, fit = [], SynC.fit

    def counted(method, seen, hyper, context):
        fitted.append(hyper["sigma"])
        return fit(method, seen, hyper, context)

    monkeypatch.setattr(SynC, "fit", counted)
    seen, method = seen_classes(classes=12, rows=4, width=100), SynC()
    partitions = [classwise(seen.rows.labels, 2, 0)]
    folds = cross_validation.CrossValidation(seen, partitions, "likelihood", Context(is_fold=True))
    narrow, wide = ({"lam": 1e-3, "sigma": sigma} for sigma in (1, 2))

    first = folds.scores(method, [narrow])
    assert folds.scores(method, [wide, narrow])[1:] == folds.scores(method, [narrow]) == first
    assert fitted == [1, 1, 2, 2]
    folds.scores(SynC(lam=1e-3), [narrow])
    assert fitted[4:] == [1, 1]


def test_a_class_outside_the_active_set_counts_in_the_loss():
    augmented, listed = torch.tensor([[1.0, 2.0, 9.0]]), torch.tensor([[0, 1]])
    sets = objective.ActiveSets.of(augmented, listed, anchor=torch.zeros(1, 2))
    assert sets.losses.tolist() == [9 - 1]
    assert sets.is_stale(slack=torch.tensor(1.0))
