"""The loop that learns a graph: rounds of steps on β or M, in turn with the base classifiers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from synczsl.methods.sync.problem import Bases
from synczsl.runtime.checkpoint import State, nested, part
from synczsl.runtime.progress import Progress
from synczsl.training.method import Context, WarmStart

FIRST_REACH = 0.1  # of a backtracking step, as a share of its variable's length


class Round(NamedTuple):
    """The result of a round: the learned state, a warm start for the next solve, and metrics to plot."""

    state: State
    warm: WarmStart
    metrics: Mapping[str, float] = {}


class OuterObjective(ABC):
    """The objective that the graph minimises. It is stateless: each round takes and returns the state."""

    start: Round

    @abstractmethod
    def round(self, state: State, number: int, context: Context) -> Round:
        """Run round `number`, counted from 1."""

    @abstractmethod
    def finish(self, state: State, context: Context) -> Bases:
        """The base classifiers of the graph that was learned."""


def alternate(objective: OuterObjective, rounds: int, context: Context) -> Bases:
    checkpoint, done = context.checkpoint / "rounds", 0
    state, warm, metrics = objective.start
    context.report(Progress("round", 0, rounds, metrics))
    if saved := checkpoint.load():
        state, warm, done = part(saved, "state"), part(saved, "warm"), int(saved["done"])
    for number in range(done + 1, rounds + 1):
        state, warm, metrics = objective.round(state, number, context.quietly_at(number).starting_from(warm))
        warm = dict(warm)  # No more than a checkpoint holds, so that a resumed run takes the same steps.
        if context.saves_each_round or checkpoint.is_due():
            place = {"done": state["variable"].new_tensor(number)}
            checkpoint.save(nested("state", state) | nested("warm", warm) | place)
        context.report(Progress("round", number, rounds, metrics))
    return replace(objective.finish(state, context.starting_from(warm)), is_learned=True)
