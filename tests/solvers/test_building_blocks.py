import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from synczsl.solvers import products
from synczsl.solvers.certified import leading_spectrum, newton_step, remember
from synczsl.solvers.proximal import by_newton, by_sorting, proximal_step
from synczsl.solvers.rows import Rows
from tests.forks import forked
from tests.problems import arrays, seen_classes


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("project", [by_newton, by_sorting])
class TestSimplexProjection:
    @given(st.lists(st.floats(-4, 4) | st.integers(-2, 2), min_size=1, max_size=12))
    def test_it_cuts_at_the_threshold_that_leaves_a_sum_of_one(self, project, values):
        values = np.array(values, dtype=float)
        cut = brentq(lambda t: (values - t).clip(0).sum() - 1, -6, 6, xtol=1e-14)
        np.testing.assert_allclose(project(torch.tensor(values)[None])[0], (values - cut).clip(0), atol=1e-12)

    def test_values_too_large_to_notice_a_one_still_land_on_the_simplex(self, project):
        rows = torch.tensor([[3e9, 3e9, 0], [-1e20, 5e20, 1e20]])
        assert project(rows).tolist() == [[0.5, 0.5, 0], [0, 1, 0]]


@pytest.mark.parametrize("density", [0, 0.02, 1])
@pytest.mark.parametrize("shape", [(300, 256, 9), (70_000, 1, 3), (1, 70_000, 2), (300, 256, 1), (0, 5, 3)])
def test_the_fast_products_equal_matmul(shape, density):
    count, width, classes = shape
    features, weights = normal(width, count).T, normal(classes, width, seed=1)
    shares = normal(count, classes, seed=2) * (normal(count, classes, seed=3).erf().abs() < density)
    shares[:, -1] *= density == 1
    close = {"atol": 1e-5 * max(count, width) ** 0.5, "rtol": 1e-4, "check_dtype": False}
    torch.testing.assert_close(
        products.scores(features, weights), features.double() @ weights.double().T, **close
    )
    for mostly_zero in (False, True):
        found = products.weighted_sums(shares, features, mostly_zero=mostly_zero)
        torch.testing.assert_close(found, shares.double().T @ features.double(), **close)


@pytest.mark.skipif(torch.__version__ < "2.9", reason="earlier versions have one switch")
@pytest.mark.slow
def test_choosing_a_precision_leaves_a_users_own_choice_as_it_was():
    """In another process, since these switches are global and cannot all be put back."""
    script = """
import torch
from synczsl.runtime.devices import tf32
matmul = torch.backends.cuda.matmul
def solve():
    for rough in (True, False):
        with tf32(allowed=rough):
            assert (matmul.fp32_precision == "tf32") == rough
matmul.fp32_precision = "tf32"
solve()
assert matmul.fp32_precision == "tf32"
torch.set_float32_matmul_precision("medium")
solve()
assert torch.get_float32_matmul_precision() == "medium"
"""
    done = forked(script)
    assert done.returncode == 0, done.stderr


def test_the_spectrum_inverts_the_penalized_covariance():
    seen = seen_classes(torch.float64)
    x, gradient = arrays(seen)[0], normal(2, 5).double()
    found = leading_spectrum(seen.rows).inverse(gradient.new_tensor([[0.1], [2]]), 3)(gradient)
    for row, lam in enumerate([0.1, 2]):
        hessian = lam * np.eye(5) + 3 * x.T @ x / len(x)
        np.testing.assert_allclose(found[row], np.linalg.solve(hessian, gradient[row]))


def test_the_two_loop_recursion_equals_the_dense_bfgs_update():
    root, steps = normal(4, 4).double(), normal(3, 4, seed=1).double()
    changes, gradient, pairs = steps @ (root @ root.T + torch.eye(4)), root[0], []
    dense = torch.eye(4).double() * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for step, change in zip(steps, changes, strict=True):
        pairs = remember(pairs, step, change, torch.dot)
        left = torch.eye(4) - step.outer(change) / (step @ change)
        dense = left @ dense @ left.T + step.outer(step) / (step @ change)
    torch.testing.assert_close(newton_step(gradient, pairs, torch.clone, torch.dot), -dense @ gradient)


def test_proximal_steps_reach_the_soft_thresholded_target_with_exact_zeros():
    target, point, reach = torch.tensor([2, -0.3, 0.1, -1]).double(), torch.ones(4).double(), 0.1

    def lasso(x):
        return float((x - target).square().sum() / 2 + 0.5 * x.abs().sum())

    for _ in range(60):
        point, reach = proximal_step(point, point - target, lasso(point), reach, lasso, 0.5)
    assert point.tolist() == pytest.approx([1.5, 0, 0, -0.5], abs=1e-4)
    assert point[1] == point[2] == 0


def test_a_subset_of_a_shard_keeps_its_rows_with_their_labels():
    owned = np.array([1, 3, 5])
    part = Rows(torch.tensor(owned)[:, None].float(), np.arange(6) * 10, owned).subset(np.arange(6) % 3 > 0)
    features, labels = part.take(slice(None))
    assert (len(part), features[:, 0].tolist(), labels.tolist()) == (4, [1, 5], [10, 50])
