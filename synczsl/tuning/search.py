"""Model selection: a grid search, stage by stage, that stops past a path's peak and widens at an edge."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from synczsl.training.grid import Axis, Hyperparameters
from synczsl.training.method import Method, Stage

log = logging.getLogger(__name__)

MOST_WIDENINGS = 5
SHORTEST_PATH = 7  # Crammer-Singer dips at large λ before its real peak; by now it is rising again.
CLEAR_FALL = 0.5  # points of accuracy
PATIENCE = 4  # steps without a new best, after which any fall is clear enough
MOST_CONTENDERS = 6
CLOSE = 1.0  # points of accuracy

Score = Callable[[Method, list[Hyperparameters]], list[float]]


class Trial(NamedTuple):
    stage: int
    hyperparameters: Hyperparameters
    score: float


@dataclass(frozen=True)
class Selection:
    hyperparameters: Hyperparameters
    score: float | None  # None if nothing was validated
    trials: Sequence[Trial] = ()


def starting_values(stages: Sequence[Stage]) -> Hyperparameters:
    return {axis.name: axis.start for stage in stages for axis in stage.axes}


def select(stages: Sequence[Stage], score: Score, second_opinions: Sequence[Score] = ()) -> Selection:
    """The hyper-parameters with the highest `score`; `second_opinions` help to settle a close race.

    The trials and the winner's score are those of `score` alone, so that they compare between runs.
    """
    best = starting_values(stages)
    trials: list[Trial] = []
    open_stages = [stage for stage in stages[:-1] if any(len(axis.values) > 1 for axis in stage.axes)]
    doubts: dict[str, str] = {}
    for number, stage in enumerate([*open_stages, stages[-1]]):
        search = _StageSearch(number, stage, best, score)
        search.walk_grid()
        search.widen()
        winner = search.run_off(second_opinions)
        best, trials = winner.hyperparameters, [*trials, *search.trials]
        doubts |= {axis.key: axis.name if search.past_edge(axis, winner) else "" for axis in stage.axes}
    for key, name in doubts.items():
        if name:
            log.warning("The best %s, %.3g, is on the edge of the values tried; try more.", key, best[name])
    return Selection(best, winner.score, trials)


def is_past_peak(scores: Sequence[float]) -> bool:
    """Whether a path with these `scores` so far has had its best, and is still falling."""
    if len(scores) < SHORTEST_PATH or scores[-1] > scores[-2] or max(scores[-2:]) == max(scores):
        return False
    return max(scores) - scores[-1] >= CLEAR_FALL or max(scores[-PATIENCE:]) < max(scores)


class _StageSearch:
    def __init__(self, number: int, stage: Stage, given: Hyperparameters, score: Score) -> None:
        self.number, self.stage, self.given, self.score = number, stage, given, score
        self.trials: list[Trial] = []

    def merit(self, trial: Trial, other_scores: Sequence[float] = ()) -> tuple[float, float]:
        """A tie goes to the values nearest those that the stage was given."""
        pairs = ((value, self.given[name]) for name, value in trial.hyperparameters.items())
        remoteness = sum(abs(value - given) / (value + given) for value, given in pairs if value != given)
        return round(trial.score + sum(other_scores), 6), -remoteness

    def run(self, candidates: list[Hyperparameters]) -> float:
        scores = self.score(self.stage.method, candidates)
        self.trials += [Trial(self.number, *pair) for pair in zip(candidates, scores, strict=True)]
        return max(scores)

    def walk_grid(self) -> None:
        """The first axis moves slowest, so that the others share the work that depends on it alone."""
        lead, *others = self.stage.axes
        names, path = [axis.name for axis in self.stage.axes], []
        for value in lead.values:
            cells = product([value], *(axis.values for axis in others))
            path.append(self.run([self.given | dict(zip(names, cell, strict=True)) for cell in cells]))
            if lead.is_path and is_past_peak(path):
                break

    def widen(self) -> None:
        for _ in range(MOST_WIDENINGS):
            best = max(self.trials, key=self.merit)
            steps = [(axis, self.past_edge(axis, best)) for axis in self.stage.axes if axis.widens]
            beyond = [best.hyperparameters | {axis.name: value} for axis, value in steps if value]
            if not beyond:
                return
            self.run(beyond)

    def run_off(self, second_opinions: Sequence[Score]) -> Trial:
        """Which classes happen to share a fold moves a score by more than the leaders lie apart."""
        leaders = sorted(self.trials, key=self.merit, reverse=True)[:MOST_CONTENDERS]
        close = [
            trial for trial in self.trials if trial in leaders and trial.score >= leaders[0].score - CLOSE
        ]
        if len(close) == 1:
            return leaders[0]
        others = [
            score(self.stage.method, [trial.hyperparameters for trial in close]) for score in second_opinions
        ]
        return max(zip(close, *others, strict=True), key=lambda row: self.merit(row[0], row[1:]))[0]

    def past_edge(self, axis: Axis, leader: Trial) -> float | None:
        """The next value outwards, if the `leader`'s is the first or last tried on `axis`."""
        tried = sorted({trial.hyperparameters[axis.name] for trial in self.trials})
        best = leader.hyperparameters[axis.name]
        if len(tried) == 1 or best in axis.ends or best not in (tried[0], tried[-1]):
            return None
        neighbour = tried[1] if best == tried[0] else tried[-2]
        return best * best / neighbour if neighbour else 2 * best
