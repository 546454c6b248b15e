"""The cross-validation surface: every trial of every stage of the search."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from synczsl.reporting.canvas import BLUE, FAINT, RED, panels
from synczsl.tuning.search import Trial

MOST_TICKS = 7


def surface_figure(trials: Sequence[Trial], criterion: str) -> Figure | None:
    """For each stage, a map over the first two hyper-parameters that it varies, and a line for any other."""
    views: list[tuple[list[Trial], list[str], bool]] = []
    for _, group in groupby(trials, key=lambda trial: trial.stage):
        stage = list(group)
        varied = [name for name in stage[0].hyperparameters if len(_tried(stage, name)) > 1]
        shown = [varied[:2], *([name] for name in varied[2:])] if varied else []
        views += [(stage, names, len(varied) > len(names)) for names in shown]
    if not views:
        return None
    figure, axes = panels(len(views), (3.9, 3.0), (0.85, 0.6, 0.95, 0.6))
    for own, (stage, names, hides_others) in zip(axes, views, strict=True):
        values, scores = best_scores(stage, names)
        chosen = next(trial for trial in stage if trial.chosen)
        draw = _draw_map if len(names) == 2 else _draw_line
        draw(own, scores, _cell(chosen, names, values), f"held-out {criterion} (%)")
        for axis, name, tried in zip((own.xaxis, own.yaxis), names, values, strict=False):
            _label(axis, name, tried)
        note = "\neach at its best over the other hyper-parameters" * hides_others
        own.set_title(f"Cross-validation, stage {chosen.stage + 1}: chose {chosen.score:.1f} %{note}")
    return figure


def best_scores(trials: Sequence[Trial], names: Sequence[str]) -> tuple[list[list[float]], np.ndarray]:
    """The values tried of each of `names`, and the best score in each cell of their grid; NaN if untried."""
    values = [_tried(trials, name) for name in names]
    scores = np.full([len(tried) for tried in values], np.nan)
    for trial in trials:
        cell = _cell(trial, names, values)
        scores[cell] = np.fmax(scores[cell], trial.score)
    return values, scores


def _tried(trials: Sequence[Trial], name: str) -> list[float]:
    return sorted({trial.hyperparameters[name] for trial in trials})


def _cell(trial: Trial, names: Sequence[str], values: Sequence[list[float]]) -> tuple[int, ...]:
    return tuple(own.index(trial.hyperparameters[name]) for name, own in zip(names, values, strict=True))


def _draw_map(axes: Axes, scores: np.ndarray, chosen: tuple[int, ...], label: str) -> None:
    # The colours are spent on the region of the peak, not on the hopeless corners.
    floor = float(np.nanpercentile(scores, 20))
    mesh = axes.pcolormesh(*map(np.arange, scores.shape), scores.T, shading="nearest", vmin=floor)
    axes.set_facecolor(FAINT)
    axes.plot(*chosen, "o", color=RED, markeredgecolor="white")
    bar = axes.inset_axes((1.03, 0, 0.04, 1))
    axes.figure.colorbar(mesh, cax=bar, extend="min", label=label).outline.set_visible(False)


def _draw_line(axes: Axes, scores: np.ndarray, chosen: tuple[int, ...], label: str) -> None:
    axes.plot(scores, "o-", color=BLUE, markersize=4)
    axes.plot(*chosen, scores[chosen], "o", color=RED, markeredgecolor="white", markersize=8)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_ylabel(label)
    axes.grid(axis="y")


def _label(axis: Axis, name: str, values: Sequence[float]) -> None:
    """The values are spaced evenly, which suits geometric grids and short lists alike."""
    places = range(0, len(values), -(-len(values) // MOST_TICKS))
    texts = [f"{values[place]:.3g}" if values[place] >= 0.1 else f"{values[place]:.2g}" for place in places]
    axis.set_ticks(places, texts, fontsize=8)
    axis.set_label_text(name)
