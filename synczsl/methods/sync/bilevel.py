"""Bilevel learning of the graph: minimise the loss of classifiers synthesized for held-out seen classes.

An `Episode` is zero-shot learning among the seen classes: some are hidden, and synthesized from the others.
`HiddenClassLoss` descends on its cross-entropy. What it learns is the phantoms (`PhantomWeights`) or the
metric (`MetricFactors`).
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from synczsl.evaluation.metrics import best_inverse_temperature
from synczsl.methods.sync.learned import OuterObjective, Round, length_errors, sparsity
from synczsl.methods.sync.problem import Bases, Problem, smoothed_inverse
from synczsl.model.graph import Graph, lengths_of
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import State, nested, part
from synczsl.solvers import products
from synczsl.solvers.proximal import adam_step
from synczsl.solvers.rows import Rows
from synczsl.training.method import Context

HIDDEN_SHARE = 1 / 3
BLUR_DIRECTIONS = 300  # In each direction the blur has the embeddings' total variance over this, or less.
MOST_ROWS = 50  # of each class; more would cost time and add little


STEPS_PER_ROUND = 20
FIRST_RIDGE = 0.3  # where the method has none of its own
BLUR = 1.3
BETA_RATE = 2.5
# With fewer classes or attributes than this, steps point along so few directions that they throw the
# phantoms far off. They are then held to a share of the classes' distance from their mean.
FEW_DIRECTIONS, LONGEST_MOVE = 100, 0.15
LOG_RATE = 0.003  # for σ, the ridge and the inverse temperature
PULL = 0.3  # of each phantom back to its start, for each seen class


class Episode(NamedTuple):
    hidden: list[int]
    kept: list[int]
    blur: Tensor  # (H, A): noise on the held-out embeddings, so that the graph cannot overfit them


class Episodes:
    """Draws and scores episodes.

    Synthesized classifiers are mixes of the free classifiers W (S, D), so a sample matters only through its
    S scores under W, and an episode needs no features.
    """

    def __init__(self, problem: Problem, weights: Tensor, blur: float, seed: int) -> None:
        """`blur` scales the noise on the hidden classes' embeddings; 0 leaves them exact."""
        self.embeddings, self.evenness = problem.geometry.embeddings, problem.evenness
        self.seed = seed
        variances = self.embeddings.var(0, correction=0)
        self.blur_size = blur * (variances.sum() / max(len(variances), BLUR_DIRECTIONS)).sqrt()
        self.responses = _responses(problem.seen.rows, weights, seed)
        self.gram = weights.double() @ weights.double().T

    def draw(self, number: int) -> Episode:
        classes = len(self.responses)
        count = max(2, round(HIDDEN_SHARE * classes))
        random = np.random.default_rng([self.seed, number])
        order = random.permutation(classes).tolist()
        hidden, kept = order[:count], order[count:] or order  # Two classes cannot spare any.
        noise = random.standard_normal((count, self.embeddings.shape[1]))
        return Episode(hidden, kept, self.blur_size * self.embeddings.new_tensor(noise))

    def scores(self, episode: Episode, graph: Graph, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """The scores (n, H) of the held-out classes' samples among those classes, and their labels (n,).

        V is solved from the kept classes alone. The scores are differentiable in `graph` and `ridge`.
        """
        hidden, kept, blur = episode
        of_kept = graph.similarities(self.embeddings[kept])
        of_hidden = graph.similarities(self.embeddings[hidden] + blur)
        # Centring moves all of a sample's scores alike, but it matters to the classifiers' lengths.
        shares = (of_hidden - of_kept.mean(0)) @ smoothed_inverse(of_kept, graph, ridge)
        lengths = lengths_of(shares, self.gram[kept][:, kept])
        shares = shares / lengths[:, None] ** self.evenness
        responses = self.responses[hidden][:, :, kept]
        labels = torch.arange(len(hidden), device=shares.device).repeat_interleave(responses.shape[1])
        return responses.flatten(0, 1) @ shares.to(responses).T, labels


def _responses(rows: Rows, weights: Tensor, seed: int) -> Tensor:
    """W x for n random samples of each class, (S, n, S), on every rank. A small class repeats some."""
    by_class = rows.shuffled_by_class(seed)
    count = min(max(map(len, by_class)), MOST_ROWS)
    chosen = np.concatenate([np.resize(members, count) for members in by_class])
    responses = rows.gathered(chosen, lambda features: products.scores(features, weights))
    return responses.reshape(len(by_class), count, -1)


class PhantomWeights:
    """β, under 1/R · (η ‖β‖₁ + γ/2 Σ_r (‖b_r‖² − 1)²) + PULL/S · Σ_r ‖b_r − its start‖².

    Many phantoms could fit the seen classes' noise, so the pull grows with R and the steps shrink. From
    R = S on, the phantoms can make any classifiers where they are, and only σ and the ridge move.
    """

    def __init__(self, problem: Problem, beta: Tensor) -> None:
        phantoms, classes = beta.shape
        self.problem, self.start = problem, beta
        freedom = max(1 - phantoms / classes, 0)
        self.rate = BETA_RATE * freedom / classes  # A step on β moves b in proportion to S.
        self.blur = BLUR * freedom
        self.l1_weight = problem.hyper["eta"] / phantoms

    def graph(self, beta: Tensor) -> Graph:
        return self.problem.graph(beta)

    def penalty(self, beta: Tensor) -> Tensor:
        embeddings = self.problem.geometry.embeddings
        off_length = length_errors(beta @ embeddings).mean()
        moved = ((beta - self.start) @ embeddings).square().sum() / len(embeddings)
        return self.problem.hyper["gamma"] / 2 * off_length + PULL * moved

    def allowed_share(self, step: Tensor) -> float:
        """The factor by which to clip a `step` on β."""
        embeddings = self.problem.geometry.embeddings
        if min(embeddings.shape) >= FEW_DIRECTIONS:
            return 1.0
        move = float((step @ embeddings).square().sum(1).mean().sqrt())
        longest = LONGEST_MOVE * float(embeddings.var(0).sum().sqrt())
        return 1.0 if move <= longest else longest / move

    def metrics(self, beta: Tensor) -> dict[str, float]:
        return {"beta_sparsity": sparsity(beta)}


class MetricFactors:
    """M / M₀, entry by entry, under γ/2 ‖M − M₀‖² / ‖M₀‖²."""

    rate, blur, l1_weight = 0.01, 0.0, 0.0

    def __init__(self, problem: Problem, beta: Tensor) -> None:
        self.first, self.gamma = problem.graph(beta), problem.hyper["gamma"]
        self.start = torch.ones_like(self.first.metrics)

    def graph(self, factors: Tensor) -> Graph:
        return self.first._replace(metrics=factors * self.first.metrics)

    def penalty(self, factors: Tensor) -> Tensor:
        squares = self.first.metrics.square()
        return self.gamma / 2 * ((factors - 1).square() * squares).sum() / squares.sum()

    def allowed_share(self, step: Tensor) -> float:
        return 1.0

    def metrics(self, factors: Tensor) -> dict[str, float]:
        return {}


class HiddenClassLoss(OuterObjective):
    """The cross-entropy among hidden classes, in units of its first value J₀, plus the variable's penalty.

    The free classifiers W are solved once. Each step hides a random third of the classes, solves V from the
    others' W under a ridge, and descends through that solve: on the variable, and on the logarithms of σ, the
    ridge and the inverse temperature. The last V has that ridge too; without it the learning does harm.
    """

    def __init__(
        self, problem: Problem, variable: PhantomWeights | MetricFactors, rounds: int, context: Context
    ) -> None:
        self.problem, self.variable, self.steps = problem, variable, rounds * STEPS_PER_ROUND
        self.free = problem.solved(context)
        self.episodes = Episodes(problem, self.free.weights, variable.blur, context.seed)

        ridge = variable.start.new_tensor(problem.ridge or FIRST_RIDGE)
        scores, labels = self.episodes.scores(self.episodes.draw(0), variable.graph(variable.start), ridge)
        inverse_temperature, first_loss = best_inverse_temperature([(scores, labels)], whole=True)
        self.unit = max(first_loss, 0.1)  # Classes that are already told apart need no large steps.
        learned = {
            "variable": variable.start,
            "log_widening": ridge.new_zeros(()),
            "log_ridge": ridge.log(),
            "log_sharpness": ridge.new_tensor(math.log(inverse_temperature)),
        }
        self.start = Round(learned, {}, self.metrics(learned))

    def graph(self, state: State) -> Graph:
        graph = self.variable.graph(state["variable"])
        return graph._replace(metrics=graph.metrics / state["log_widening"].exp())

    def on_hidden(self, state: State, episode: Episode) -> tuple[Tensor, Tensor]:
        """The cross-entropy and the accuracy (in percent) on the episode's held-out classes."""
        scores, labels = self.episodes.scores(episode, self.graph(state), state["log_ridge"].exp())
        loss = functional.cross_entropy(state["log_sharpness"].exp() * scores, labels)
        return loss, 100 * (scores.argmax(1) == labels).to(loss).mean()

    def step(self, state: State, number: int) -> tuple[State, Tensor]:
        """The state after step `number`, counted from 1, and that episode's loss and accuracy (2,)."""
        with torch.enable_grad():
            leaves = {name: state[name].detach().requires_grad_() for name in self.start.state}
            loss, accuracy = self.on_hidden(leaves, self.episodes.draw(number))
            objective = loss / self.unit + self.variable.penalty(leaves["variable"])
            gradients = torch.autograd.grad(objective, list(leaves.values()))

        after, decay = {}, 1 - (number - 1) / self.steps
        for name, gradient in zip(leaves, gradients, strict=True):
            gradient = ranks.total(gradient) / ranks.count()  # Machines may round differently.
            is_variable = name == "variable"
            rate = self.variable.rate if is_variable else LOG_RATE
            l1_weight = self.variable.l1_weight if is_variable else 0
            before = part(state, name)
            step_by = partial(adam_step, state[name], gradient, before, number, l1_weight=l1_weight)
            after[name], moments = step_by(decay * rate)
            share = self.variable.allowed_share(after[name] - state[name]) if is_variable else 1
            if share < 1:
                after[name], moments = step_by(share * decay * rate)
            after |= nested(name, moments)
        return after, torch.stack([loss.detach(), accuracy])

    def round(self, state: State, number: int, context: Context) -> Round:
        done, outcomes = (number - 1) * STEPS_PER_ROUND, []
        for step in range(done + 1, done + STEPS_PER_ROUND + 1):
            state, outcome = self.step(state, step)
            outcomes.append(outcome)
        loss, accuracy = torch.stack(outcomes).mean(0).tolist()
        return Round(state, {}, {"outer_loss": loss, "held_out_accuracy": accuracy} | self.metrics(state))

    def metrics(self, state: State) -> dict[str, float]:
        sigma = self.problem.hyper["sigma"] * float(state["log_widening"].exp())
        ridge = float(state["log_ridge"].exp())
        return {"sigma": sigma, "ridge": ridge} | self.variable.metrics(state["variable"])

    def finish(self, state: State, context: Context) -> Bases:
        metrics = self.metrics(state)
        smoothed = replace(self.problem, ridge=metrics["ridge"])
        bases = smoothed.bases(self.graph(state), context.starting_from(self.free.warm))
        # The next fit begins with the free classifiers again.
        return replace(bases, warm=self.free.warm, outer_metrics=metrics)
