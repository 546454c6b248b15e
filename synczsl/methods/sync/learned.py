"""Phantom embeddings learned as sparse combinations of the seen classes, b = β a (section 3.2)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from synczsl.methods.sync.bilevel import HeldOutLoss
from synczsl.methods.sync.fixed import FixedPhantoms, synthesized
from synczsl.methods.sync.rounds import Round, alternate
from synczsl.model.graph import Graph
from synczsl.model.losses import Loss
from synczsl.runtime.progress import Progress
from synczsl.solvers.proximal import proximal_step
from synczsl.training.grid import Axis, Hyperparameters, Setting, axis, one_of, whole_number
from synczsl.training.linear import Synthesis, fit_linear
from synczsl.training.method import Context, Fit
from synczsl.training.similarity import graph_to
from synczsl.training.training_set import TrainingSet


@dataclass(frozen=True)
class LearnedPhantoms(FixedPhantoms):
    """min over β of J(β) + J₀/R · (η ‖β‖₁ + γ/2 Σ_r (‖b_r‖² − 1)²).

    J is the objective at the best V, or with `bilevel` the loss on hidden classes. Its value J₀ at the start
    is the unit of η and γ, so that one grid suits every loss.
    """

    eta: Setting = None
    gamma: Setting = None
    rounds: int = 10
    bilevel: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("phantom.rounds", self.rounds, 1)
        one_of("phantom.bilevel", self.bilevel, (False, True))

    def axes(self) -> list[Axis]:
        """Larger weights pin the phantoms down. Each value costs whole runs, so the grids never widen."""
        eta = axis("phantom.eta", self.eta, [0.0003, 0.001, 0.003], within=(0, 1e6))
        return [eta, axis("phantom.gamma", self.gamma, [0.0001, 0.001, 0.01], within=(0, 1e6))]

    def train(self, seen: TrainingSet, loss: Loss, hyper: Hyperparameters, context: Context) -> Fit:
        start = self.starting_weights(seen, context.seed)
        problem = _Problem(seen, loss, hyper, start, context, self.bilevel)
        beta = alternate(start, self.rounds, problem.round, context)
        graph = problem.graph(beta)
        synthesis = Synthesis.of(graph.similarities(seen.embeddings))
        linear = fit_linear(seen, loss, hyper["lam"], context, synthesis)
        figures = linear.figures | problem.figures(beta, linear.objective)
        if self.bilevel:  # The penalties belong to the outer objective alone.
            figures["objective"] = linear.objective
        return Fit(synthesized(graph, synthesis, linear), figures)


class _Problem:
    def __init__(
        self,
        seen: TrainingSet,
        loss: Loss,
        hyper: Hyperparameters,
        start: Tensor,
        context: Context,
        bilevel: bool,
    ) -> None:
        self.seen, self.loss, self.hyper = seen, loss, hyper
        self.held_out = None
        if bilevel:
            self.held_out = HeldOutLoss(seen, loss, hyper["lam"], self.graph(start), start.argmax(1), context)
        first = float(self.fitted(start, context.quietly_at("start")))
        self.eta, self.gamma = (hyper[name] * first / len(start) for name in ("eta", "gamma"))
        context.report(Progress("round", 0, None, self.figures(start, first)))

    def graph(self, beta: Tensor) -> Graph:
        return graph_to(beta @ self.seen.embeddings, self.seen, self.hyper)

    def fitted(self, beta: Tensor, context: Context) -> Tensor:
        """J(β). At the best V its gradient is that of the objective with V held still (Danskin's theorem)."""
        if self.held_out:
            return self.held_out(self.graph(beta))
        similarities = self.graph(beta).similarities(self.seen.embeddings)
        synthesis, lam = Synthesis.of(similarities), self.hyper["lam"]
        linear = fit_linear(self.seen, self.loss, lam, context, synthesis, with_gradient=beta.requires_grad)
        if linear.gradient is None:
            return beta.new_tensor(linear.objective)
        # Within the span of s the gradient is only the solver's error, which large bases would magnify.
        gradient = linear.gradient.double()
        gradient = gradient - synthesis.basis @ (synthesis.basis.T @ gradient)
        pull = gradient @ (synthesis.inverse @ linear.weights.double()).T
        return linear.objective + (pull * (similarities - similarities.detach())).sum()

    def norm_penalty(self, beta: Tensor) -> Tensor:
        return self.gamma / 2 * ((beta @ self.seen.embeddings).square().sum(1) - 1).square().sum()

    def figures(self, beta: Tensor, fitted: float) -> dict[str, float]:
        l1, norm = self.eta * float(beta.abs().sum()), float(self.norm_penalty(beta))
        zeros = float((beta == 0).double().mean())
        return {
            "objective": fitted + l1 + norm,
            "l1_penalty": l1,
            "norm_penalty": norm,
            "beta_sparsity": zeros,
        }

    def round(self, beta: Tensor, reach: float, context: Context) -> Round:
        """A proximal step on β, judged with V solved for again, so that the objective can only fall."""
        with torch.enable_grad():
            leaf = beta.detach().requires_grad_()
            fitted = self.fitted(leaf, context.at("gradient"))
            (gradient,) = torch.autograd.grad(fitted + self.norm_penalty(leaf), leaf)
        tried, warm = [self.figures(beta, float(fitted.detach()))], dict(context.warm)

        def objective(candidate: Tensor) -> float:
            tried.append(self.figures(candidate, float(self.fitted(candidate, context.at(len(tried))))))
            return tried[-1]["objective"]

        moved, reach = proximal_step(beta, gradient, tried[0]["objective"], reach, objective, self.eta)
        if moved is beta:
            context.warm.clear()
            context.warm.update(warm)
        return Round(moved, reach, tried[0 if moved is beta else -1])
