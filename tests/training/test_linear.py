import numpy as np
import pytest
import torch
from sklearn.svm import LinearSVC

from synczsl.model.losses import CrammerSinger, OneVersusOther
from synczsl.training.linear import fit_linear
from synczsl.training.method import Context
from tests.problems import LOSSES, arrays, seen_classes
from tests.solvers import oracle


@pytest.mark.parametrize(("loss", "kind"), [(OneVersusOther(), "ovr"), (CrammerSinger(), "crammer_singer")])
def test_a_fold_is_fitted_with_the_svm_cost_that_the_whole_set_has(loss, kind):
    seen, lam = seen_classes(torch.float64), 0.01
    cost = 1 / (lam * len(seen.rows) * (seen.class_count if kind == "ovr" else 1))
    fold = seen.subset(seen.rows.labels < 4)
    svm = LinearSVC(C=cost, multi_class=kind, fit_intercept=False, tol=1e-9).fit(*arrays(fold)[:2])
    np.testing.assert_allclose(
        fit_linear(fold, loss, lam, Context(tolerance=1e-9)).weights, svm.coef_, atol=1e-3
    )


@pytest.mark.parametrize(
    ("loss", "other_set"),
    [("cs", {}), ("struct", {}), ("ovo", {"seed": 1}), ("cs", {"rows": 5}), ("cs", {"classes": 4})],
)
@pytest.mark.parametrize("first_loss", ["ovo", "cs"])
def test_a_warm_start_from_another_problem_gives_this_problems_optimum(first_loss, loss, other_set):
    seen, context = seen_classes(torch.float64), Context(tolerance=1e-6)
    other = seen_classes(torch.float64, **other_set) if other_set else seen
    first = fit_linear(seen, LOSSES[first_loss], 0.01, context)
    before = {name: tensor.clone() for name, tensor in first.warm.items()}
    second = fit_linear(other, LOSSES[loss], 0.01, context.starting_from(first.warm))
    assert second.objective == pytest.approx(oracle.optimum(loss, *arrays(other), 0.01)[0], rel=1e-5)
    assert all(torch.equal(first.warm[name], tensor) for name, tensor in before.items())
    assert not context.warm


def test_only_the_very_same_question_shares_a_solve():
    seen, loss, rough = seen_classes(), LOSSES["ovo"], Context(tolerance=0.1)
    first = fit_linear(seen, loss, 1e-4, rough)
    assert fit_linear(seen, loss, 1e-4, rough.starting_from(first.warm)) is first
    assert fit_linear(seen, loss, 1e-4, Context(tolerance=1e-4, warm=first.warm)).gap <= 1e-4 < first.gap
