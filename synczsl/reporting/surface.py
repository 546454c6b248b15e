"""The cross-validation surface: every trial of every stage of the search."""

import textwrap
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from synczsl.reporting.canvas import BLUE, FAINT, MUTED, RED, panels
from synczsl.tuning.search import Trial

MOST_TICKS = 7
LIKELIHOOD = (
    "The search maximises the held-out likelihood: the geometric mean of the probability given to the true "
    "class. It is not an accuracy, and is usually lower."
)
SIMPLIFIED = (
    "A simplified model saves time: it has a phantom for every seen class, or else the phantoms asked for "
    "but not yet learned. Scores can therefore fall or jump between stages."
)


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
    figure, axes = panels(len(views), (3.9, 3.0), (0.85, 0.6, 0.95, 0.8))
    for own, (stage, names, hides_others) in zip(axes, views, strict=True):
        values, scores = best_scores(stage, names)
        chosen = next(trial for trial in stage if trial.chosen)
        draw = _draw_map if len(names) == 2 else _draw_line
        draw(own, scores, _cell(chosen, names, values), f"held-out {criterion} (%)")
        for axis, name, tried in zip((own.xaxis, own.yaxis), names, values, strict=False):
            _label(axis, name, tried)
        note = "\neach at its best over the other hyper-parameters" * hides_others
        own.set_title(_title(chosen, trials[-1].stage + 1, criterion) + note)
    _add_heading(figure, trials, criterion)
    return figure


def _title(chosen: Trial, stages: int, criterion: str) -> str:
    model = "a simplified model" if chosen.simplified else "the full model"
    model = "the seen classes' own classifiers" if chosen.among_seen else model
    scores = f"{criterion} {chosen.score:.1f} %"
    if criterion != "accuracy" and chosen.accuracy is not None:
        scores += f", accuracy {chosen.accuracy:.1f} %"
    return f"Stage {chosen.stage + 1} of {stages}, on {model}\nchosen (red): {scores}"


def _add_heading(figure: Figure, trials: Sequence[Trial], criterion: str) -> None:
    """Make room above the panels for the final choice's accuracy, and for what the other numbers are."""
    chosen = [trial for trial in trials if trial.chosen]
    final = ([trial for trial in chosen if not trial.among_seen] or chosen)[-1]
    heading = "Cross-validation on the seen classes"
    if final.accuracy is not None:
        heading += f": accuracy {final.accuracy:.2f} %"
    notes = ["That is the final choice's score, as in the summary; no unseen class has a part in it."]
    notes += [LIKELIHOOD] * (criterion == "likelihood")
    notes += [SIMPLIFIED] * any(trial.simplified for trial in trials)
    if sum(trial.stage == final.stage for trial in trials) == 1:
        notes.append(f"Stage {final.stage + 1} has no panel: it only scored the full model.")
    width, old_height = figure.get_size_inches()
    lines = [line for note in notes for line in textwrap.wrap(note, int(14 * (width - 0.4)))]

    height = old_height + 0.45 + 0.16 * len(lines)
    figure.set_figheight(height)
    for axes in figure.axes:
        box, scale = axes.get_position(), old_height / height
        axes.set_position((box.x0, box.y0 * scale, box.width, box.height * scale))
    figure.text(0.2 / width, 1 - 0.15 / height, heading, size=11, weight="bold", va="top")
    figure.text(0.2 / width, 1 - 0.42 / height, "\n".join(lines), color=MUTED, va="top")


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
