import numpy as np
import pytest
import torch
from sklearn.svm import LinearSVC

from synczsl.model.losses import CrammerSinger, OneVersusOther
from synczsl.training.linear import fit_linear
from synczsl.training.method import Context
from tests.problems import arrays, seen_classes


@pytest.mark.parametrize(("loss", "kind"), [(OneVersusOther(), "ovr"), (CrammerSinger(), "crammer_singer")])
def test_a_fold_is_fitted_with_the_svm_cost_that_the_whole_set_has(loss, kind):
    seen, lam = seen_classes(torch.float64), 0.01
    cost = 1 / (lam * len(seen.rows) * (seen.class_count if kind == "ovr" else 1))
    fold = seen.subset(seen.rows.labels < 4)
    svm = LinearSVC(C=cost, multi_class=kind, fit_intercept=False, tol=1e-9).fit(*arrays(fold)[:2])
    np.testing.assert_allclose(
        fit_linear(fold, loss, lam, Context(tolerance=1e-9)).weights, svm.coef_, atol=1e-3
    )
