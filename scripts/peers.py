"""The solvers that synczsl is timed against, each brought to the same objective value."""

import multiprocessing
import time
import timeit
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.svm import LinearSVC
from torch import Tensor, nn

from synczsl.solvers import products

Product = Callable[[Tensor, Tensor], Tensor]
ROUTES: dict[str, dict[str, Product]] = {
    "X Wᵀ": {"MKL": lambda x, w: x @ w.T, "oneDNN": products.scores},
    "Gᵀ X": {"MKL": lambda g, x: g.T @ x, "oneDNN": products.weighted_sums},
}
fastest: dict[str, str] = {}  # the route of each product, by `choose_routes`


def choose_routes(features: Tensor, classes: int) -> str:
    """Time every dense float32 route that synczsl has, on this problem's shapes."""
    weights, gradient = torch.randn(classes, features.shape[1]), torch.randn(len(features), classes)
    rates = []
    for product, operands in (("X Wᵀ", (features, weights)), ("Gᵀ X", (gradient, features))):
        routes = ROUTES[product].items()
        seconds = {name: min(timeit.repeat(partial(f, *operands), number=1, repeat=20)) for name, f in routes}
        fastest[product] = min(seconds, key=seconds.__getitem__)
        rate = 2 * features.numel() * classes / seconds[fastest[product]]
        rates.append(f"{product} by {fastest[product]} at {rate / 1e9:.0f} GFLOP/s")
    return ", ".join(rates)


class FastestProduct(torch.autograd.Function):
    """X Wᵀ and its gradient in W, each by the route that is fastest here."""

    @staticmethod
    def forward(context: Any, features: Tensor, weights: Tensor) -> Tensor:
        context.features = features
        return ROUTES["X Wᵀ"][fastest["X Wᵀ"]](features, weights)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, ROUTES["Gᵀ X"][fastest["Gᵀ X"]](gradient, context.features)


class Problem(NamedTuple):
    features: Tensor
    labels: Tensor
    name: str
    loss: nn.Module
    lam: float
    target: float  # the objective value that counts as solved

    def objective(self, weights: Tensor) -> Tensor:
        scores = FastestProduct.apply(self.features, weights)
        return self.loss(scores, self.labels) + self.lam / 2 * weights.square().sum()


class Timing(NamedTuple):
    seconds: float
    finished: bool

    def __str__(self) -> str:
        return f"{'' if self.finished else '> '}{self.seconds:.1f} s"


class _StopError(Exception):
    pass


def time_lbfgs(problem: Problem, limit: float) -> Timing:
    """torch.optim.LBFGS with its strong Wolfe search, stopped at its first value on target."""
    classes = int(problem.labels.max()) + 1
    weights = torch.zeros(classes, problem.features.shape[1], requires_grad=True)
    start, values = time.perf_counter(), []

    def closure() -> Tensor:
        weights.grad = None
        value = problem.objective(weights)
        values.append(value.item())
        if values[-1] <= problem.target or time.perf_counter() - start > limit:
            raise _StopError
        value.backward()
        return value

    # The default tolerances would end the search early, since these objectives are small numbers.
    # Of the history sizes 5, 10, 20 and 100, 20 was the fastest.
    settings = {"tolerance_grad": 0, "tolerance_change": 0, "history_size": 20, "max_iter": 10**6}
    with suppress(_StopError):
        while True:  # If its line search gives up on a kink, it is nudged off and started again.
            torch.optim.LBFGS([weights], line_search_fn="strong_wolfe", **settings).step(closure)
            weights.data += 1e-4 * torch.randn_like(weights)
    return Timing(time.perf_counter() - start, values[-1] <= problem.target)


def time_linear_svc(problem: Problem, limit: float) -> Timing | None:
    """The one fit with the loosest tolerance that is on target. liblinear can use only one thread."""
    if problem.name == "struct":
        return None
    rows, classes = len(problem.labels), int(problem.labels.max()) + 1
    if problem.name == "ovo":
        settings = {"C": 1 / (problem.lam * rows * classes), "dual": True}
    else:
        settings = {"C": 1 / (problem.lam * rows), "multi_class": "crammer_singer"}
    for tolerance in (1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4):
        model = LinearSVC(fit_intercept=False, tol=tolerance, max_iter=10**6, random_state=0, **settings)
        with multiprocessing.get_context("fork").Pool(1) as pool:  # so that it can be cut off
            pending = pool.apply_async(_fit, (model, problem.features.numpy(), problem.labels.numpy()))
            try:
                seconds, weights = pending.get(limit + 0.3)
            except multiprocessing.TimeoutError:
                return Timing(limit, finished=False)
        if problem.objective(torch.tensor(weights, dtype=torch.float32)) <= problem.target:
            return Timing(seconds, finished=True)
    return Timing(seconds, finished=False)


def _fit(model: LinearSVC, features: np.ndarray, labels: np.ndarray) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    model.fit(features, labels)
    return time.perf_counter() - start, model.coef_
