"""The paper's objective for phantoms that are sparse combinations of the seen classes (section 3.2)."""

from dataclasses import replace

import torch
from torch import Tensor

from synczsl.methods.sync.outer import FIRST_REACH, OuterObjective, Round
from synczsl.methods.sync.problem import Bases, Problem
from synczsl.model.losses import Loss
from synczsl.runtime.checkpoint import State
from synczsl.solvers import products
from synczsl.solvers.proximal import proximal_step
from synczsl.solvers.rows import Rows
from synczsl.training.linear import Span, fit_linear
from synczsl.training.memo import last_memoized
from synczsl.training.method import Context, WarmStart
from synczsl.training.training_set import TrainingSet


class PhantomObjective(OuterObjective):
    """min over β of J(β) + J₀/R · (η ‖β‖₁ + γ/2 Σ_r (‖b_r‖² − 1)²), with b = β a.

    J is the training objective at the best V. Its value J₀ at the start is the unit of η and γ, so that one
    grid suits every loss. The paper's h is 1. Where the paper alternates, V is solved again for each trial β.
    """

    def __init__(self, problem: Problem, beta: Tensor, context: Context) -> None:
        # β is learned on `problem`, and the last V solved on `whole`. They differ only in a fold.
        self.whole = problem
        self.problem, self.feature_axes = _narrowed(problem, context) if context.is_fold else (problem, None)
        first, warm = self.fitted(beta, context)
        self.eta = problem.hyper["eta"] * float(first) / len(beta)
        self.gamma = problem.hyper["gamma"] * float(first) / len(beta)
        state = {"variable": beta, "reach": beta.new_tensor(FIRST_REACH)}
        self.start = Round(state, warm, self.metrics(beta, float(first)))

    def fitted(self, beta: Tensor, context: Context) -> tuple[Tensor, WarmStart]:
        """J(β). At the best V its gradient is that of the objective with V fixed (Danskin's theorem)."""
        problem = self.problem
        similarities = problem.similarities(problem.graph(beta))
        span = Span.of(similarities)
        linear = fit_linear(
            problem.seen,
            problem.loss,
            problem.hyper["lam"],
            context,
            span,
            start=context.warm,
            with_gradient=beta.requires_grad,
        )
        if not beta.requires_grad or linear.gradient is None:
            return beta.new_tensor(linear.objective), linear.warm
        # Within the span of s the gradient is only the solver's error, which large bases would magnify.
        gradient = linear.gradient.double()
        gradient = gradient - span.basis @ (span.basis.T @ gradient)
        bases = span.inverse @ linear.weights.double()
        pull_on_similarities = gradient @ bases.T
        zero_with_that_gradient = (pull_on_similarities * (similarities - similarities.detach())).sum()
        return linear.objective + zero_with_that_gradient, linear.warm

    def norm_penalty(self, beta: Tensor) -> Tensor:
        return self.gamma / 2 * length_errors(beta @ self.problem.geometry.embeddings).sum()

    def metrics(self, beta: Tensor, fitted: float) -> dict[str, float]:
        l1, norm = self.eta * float(beta.abs().sum()), float(self.norm_penalty(beta))
        penalties = {"l1_penalty": l1, "norm_penalty": norm}
        return {"objective": fitted + l1 + norm, **penalties, "beta_sparsity": sparsity(beta)}

    def round(self, state: State, number: int, context: Context) -> Round:
        """Take a proximal step on β. V is solved again at each trial, so the objective cannot rise."""
        beta = state["variable"]
        with torch.enable_grad():
            leaf = beta.detach().requires_grad_()
            fitted, warm = self.fitted(leaf, context.at("gradient"))
            (gradient,) = torch.autograd.grad(fitted + self.norm_penalty(leaf), leaf)
        before = latest = Round(state, warm, self.metrics(beta, float(fitted.detach())))
        tries = 0

        def objective(candidate: Tensor) -> float:
            nonlocal latest, tries
            tries += 1
            fitted, warm = self.fitted(candidate, context.at(tries).starting_from(latest.warm))
            latest = Round(state, warm, self.metrics(candidate, float(fitted)))
            return latest.metrics["objective"]

        value, reach = before.metrics["objective"], float(state["reach"])
        moved, reach = proximal_step(beta, gradient, value, reach, objective, self.eta)
        kept = before if moved is beta else latest
        return kept._replace(state={"variable": moved, "reach": beta.new_tensor(reach)})

    def finish(self, state: State, context: Context) -> Bases:
        beta = state["variable"]
        if self.feature_axes is not None:
            context = context.starting_from(
                {**context.warm, "weights": context.warm["weights"] @ self.feature_axes}
            )
        bases = self.whole.bases(self.whole.graph(beta), context)
        return replace(bases, outer_metrics=self.metrics(beta, bases.linear.objective))


def _narrowed(problem: Problem, context: Context) -> tuple[Problem, Tensor | None]:
    """Project the problem on the S-dimensional span of W: cheaper, and enough to rank η and γ."""
    if 2 * problem.seen.class_count >= problem.seen.rows.width:
        return problem, None
    solver = context.tolerance, context.max_iterations
    seen, axes = _in_span_of_classifiers(problem.seen, problem.loss, problem.hyper["lam"], *solver)
    return replace(problem, seen=seen), axes


@last_memoized
def _in_span_of_classifiers(
    seen: TrainingSet, loss: Loss, lam: float, tolerance: float, max_iterations: int
) -> tuple[TrainingSet, Tensor]:
    """The samples' coordinates in the span of the unconstrained W, and its orthonormal axes (S, D)."""
    free = fit_linear(
        seen, loss, lam, Context(tolerance=tolerance, max_iterations=max_iterations, is_fold=True)
    )
    axes, rows = torch.linalg.qr(free.weights.T).Q.T.contiguous(), seen.rows
    coordinates = [products.scores(rows.take(block)[0], axes) for block in rows.slices(len(axes))]
    return replace(seen, rows=Rows(torch.cat(coordinates), rows.labels, rows.owned)), axes


def length_errors(phantoms: Tensor) -> Tensor:
    """(‖b_r‖² − 1)², (R,)."""
    return (phantoms.square().sum(1) - 1).square()


def sparsity(beta: Tensor) -> float:
    """The share of exact zeros."""
    return float((beta == 0).double().mean())
