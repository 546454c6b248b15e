"""Model selection: a grid search, stage by stage, that stops past a path's peak and widens at an edge."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

from synczsl.training.grid import Axis, Hyperparameters
from synczsl.training.method import Method, Stage

log = logging.getLogger(__name__)

MOST_WIDENINGS = 5
SHORTEST_PATH = 7  # Crammer-Singer dips at large λ before its real peak; by now it is rising again.
PATIENCE = 4  # steps without a new best, after which any fall is clear enough
FLAT_STEPS = 3
SMOOTH_FALL = 0.005  # as a share of the best score

# In points of the criterion.
CLEAR_FALL = 0.5
LOW_SCORE = 20  # Under a best score of this, as with many classes, the next two shrink with it.
FLAT = 0.05  # The grid is not widened for an edge value that leads by less.
TIE = 0.005  # Rounding moves a score by less.

Score = Callable[[Method, list[Hyperparameters]], list[float]]
Expect = Callable[[int], None]  # is told how many candidates are still to be scored


class Trial(NamedTuple):
    """One candidate, and how it scored."""

    stage: int
    hyperparameters: Hyperparameters
    score: float
    chosen: bool = False  # whether it won its stage
    accuracy: float | None = None  # on the held-out folds, whatever the criterion behind `score`
    simplified: bool = False  # whether its stage fits a cheaper model than the final one
    among_seen: bool = False  # whether its stage scores the seen classes' own classifiers


def starting_values(stages: Sequence[Stage]) -> Hyperparameters:
    return {axis.name: axis.start for stage in stages for axis in stage.axes}


def search(
    stages: Sequence[Stage],
    score: Score,
    is_smooth: bool = False,
    expect: Expect = lambda _: None,
    given: Hyperparameters | None = None,
) -> tuple[Hyperparameters, list[Trial]]:
    """Find the hyper-parameters with the highest score.

    Parameters
    ----------
    stages : list of Stage
        Searched in order, each from the best values so far.
    score : callable
        From a method and a list of candidates to their scores; the higher, the better.
    is_smooth : bool
        Whether scores move smoothly along a path, so that one clear fall ends it.
    expect : callable
        Is told how many candidates are to come. It assumes whole grids: an early stop lowers the count, and
        widening raises it.
    given : dict of str to float, optional
        The values that earlier searches chose.

    Returns
    -------
    best : dict of str to float
        A value for every axis.
    trials : list of Trial
        In the order that they were scored.
    """
    best, trials = starting_values(stages) | (given or {}), []
    open_stages = [stage for stage in stages[:-1] if any(len(axis.values) > 1 for axis in stage.axes)]
    ends_on_an_edge: dict[str, bool] = {}
    searched = [*open_stages, stages[-1]]
    for number, stage in enumerate(searched):
        in_later_stages = sum(map(_grid_size, searched[number + 1 :]))
        current = _StageSearch(number, stage, best, score, expect, in_later_stages)
        current.walk_grid(is_smooth)
        current.widen()
        winner = current.leader()
        best = winner.hyperparameters
        simplified = stage.method != stages[-1].method
        trials += [trial._replace(chosen=trial is winner, simplified=simplified) for trial in current.trials]
        for axis in stage.axes:
            ends_on_an_edge[axis.key] = current.past_edge(axis, winner) is not None
    expect(0)

    names = {axis.key: axis.name for stage in stages for axis in stage.axes}
    for key, is_on_edge in ends_on_an_edge.items():
        if is_on_edge:
            value = best[names[key]]
            log.warning("The best %s, %.3g, is on the edge of the values tried; try more.", key, value)
    return best, trials


def is_past_peak(scores: Sequence[float], is_smooth: bool = False) -> bool:
    """Whether a path with these `scores` so far is past its peak: it is falling, or has gone flat.

    If the criterion `is_smooth`, one clear fall is enough; accuracy needs two steps to tell it from noise.
    """
    if len(scores) < SHORTEST_PATH:
        return False
    best, latest, recent = max(scores), scores[-1], scores[-FLAT_STEPS:]
    flat = FLAT * _unit(best)
    # A path may also start flat, where λ only scales the classifiers. Its rise then grows at every step.
    has_moved = best - scores[0] >= flat or len(scores) >= SHORTEST_PATH + PATIENCE
    is_taking_off = latest == best and latest - scores[-2] > scores[-2] - scores[-3] > 0
    if has_moved and not is_taking_off and max(recent) - min(recent) < flat:
        return True
    if latest > scores[-2]:
        return False
    if is_smooth and best - latest >= SMOOTH_FALL * best:
        return True
    return scores[-2] < best and (best - latest >= CLEAR_FALL or max(scores[-PATIENCE:]) < best)


def _unit(best: float) -> float:
    """What one point of the criterion stands for, where the best score is `best`."""
    return 1 if best == 0 else min(abs(best) / LOW_SCORE, 1)


def _grid_size(stage: Stage) -> int:
    return math.prod(len(axis.values) for axis in stage.axes)


@dataclass
class _StageSearch:
    """The search of one stage, with all other hyper-parameters as `given`."""

    number: int
    stage: Stage
    given: Hyperparameters
    score: Score
    expect: Expect
    in_later_stages: int  # candidates
    trials: list[Trial] = field(default_factory=list)

    def run(self, candidates: list[Hyperparameters], still_to_come: int = 0) -> float:
        """Score `candidates`, and return their best score. `still_to_come` more follow in this stage."""
        self.expect(len(candidates) + still_to_come + self.in_later_stages)
        scores = self.score(self.stage.method, candidates)
        self.trials += [Trial(self.number, *pair) for pair in zip(candidates, scores, strict=True)]
        return max(scores)

    def walk_grid(self, is_smooth: bool) -> None:
        """The first axis moves slowest, so that the others share the work that depends on it alone."""
        if not self.stage.axes:
            self.run([self.given])
            return
        lead, *others = self.stage.axes
        names, path = [axis.name for axis in self.stage.axes], []
        if not (lead.is_path or others):  # Asked for together, they share any solve.
            self.run([self.given | {lead.name: value} for value in lead.values])
            return
        for value in lead.values:
            cells = product([value], *(axis.values for axis in others))
            candidates = [self.given | dict(zip(names, cell, strict=True)) for cell in cells]
            still_to_come = _grid_size(self.stage) - len(self.trials) - len(candidates)
            path.append(self.run(candidates, still_to_come))
            if lead.is_path and is_past_peak(path, is_smooth):
                break

    def widen(self) -> None:
        for _ in range(MOST_WIDENINGS):
            leader = self.leader()
            steps = [(axis, self.past_edge(axis, leader)) for axis in self.stage.axes if axis.widens]
            beyond = [leader.hyperparameters | {axis.name: value} for axis, value in steps if value]
            if not beyond:
                return
            self.run(beyond)

    def leader(self) -> Trial:
        """The best trial. A tie goes to the values nearest those that the stage was given."""
        best = max(trial.score for trial in self.trials)
        tied = [trial for trial in self.trials if trial.score >= best - TIE * _unit(best)]
        return min(tied, key=self.remoteness)

    def remoteness(self, trial: Trial) -> float:
        """The summed relative distance of the trial's values from those that the stage started with."""
        pairs = ((value, self.given[name]) for name, value in trial.hyperparameters.items())
        return sum(abs(value - given) / (value + given) for value, given in pairs if value != given)

    def past_edge(self, axis: Axis, leader: Trial) -> float | None:
        """The next value outwards, if the `leader`'s is on an edge of those tried, and clearly the best."""
        tried = sorted({trial.hyperparameters[axis.name] for trial in self.trials})
        best = leader.hyperparameters[axis.name]
        if len(tried) == 1 or best in axis.ends or best not in (tried[0], tried[-1]):
            return None
        runner_up = max(trial.score for trial in self.trials if trial.hyperparameters[axis.name] != best)
        if leader.score - runner_up < FLAT * _unit(leader.score):
            return None
        neighbour = tried[1] if best == tried[0] else tried[-2]
        return best * best / neighbour if neighbour else 2 * best
