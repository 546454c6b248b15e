"""A run's figures, each drawn and encoded once, for its folder and for TensorBoard alike."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from synczsl.data.dataset import Images
from synczsl.data.task import Task
from synczsl.evaluation.evaluate import MOST_DETAILED_CLASSES, Evaluation, Predictions
from synczsl.evaluation.generalized import SeenUnseenCurve
from synczsl.model.classifier import Model
from synczsl.model.graph import AlongGraph
from synczsl.reporting.canvas import (
    BLUE,
    FAINT,
    GREEN,
    GREY,
    MUTED,
    ORANGE,
    RED,
    house_style,
    inches,
    panels,
    png,
    shortened,
)
from synczsl.reporting.qualitative import sheets
from synczsl.semantics.space import squared_distances
from synczsl.tuning.search import Trial

# MERGED:
# Everything that a finished run can show.


@dataclass(frozen=True)
class Outcome:
    results: dict[str, Any]  # what results.json holds
    task: Task
    model: Model
    trials: Sequence[Trial]
    evaluation: Evaluation
    images: Images | None  # only if the features were extracted from them
    criterion: str = "likelihood"  # what the trials' scores are


# MERGED:
# The cross-validation surface: every trial of every stage of the search.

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


# MERGED:
# The supplement's histograms: the weights s_c that synthesize an unseen class from the phantom classes.

MOST_PANELS, COLUMNS = 12, 2
LARGEST_COLOURS = (BLUE, ORANGE, GREEN)
WIDTH, HEIGHT = 3.0, 0.7  # a panel's, in inches


class SynthesisWeights(NamedTuple):
    classes: list[str]  # C unseen classes
    phantoms: list[str]  # R names: a seen class's, where the phantom is that class
    weights: np.ndarray  # s (C, R)


def synthesis_weights(model: Model) -> SynthesisWeights | None:
    """The weights of the first unseen classes. None if there are none, or if the model has no graph."""
    scorer, unseen = model.scorer, (~model.seen).nonzero()[:MOST_PANELS, 0].tolist()
    if not isinstance(scorer, AlongGraph) or not unseen:
        return None
    seen = model.seen.nonzero()[:, 0].tolist()
    placed = scorer.placed(model.space.embed(model.descriptions[seen + unseen]))
    weights = scorer.graph.similarities(placed[len(seen) :])

    # A model lists its classes by name, and its phantoms in the order that they were trained in.
    matches = (squared_distances(scorer.phantoms, placed[: len(seen)]) <= 1e-12).cpu().numpy()
    names, is_taken = [], np.zeros(len(seen), dtype=bool)  # Seen classes may share a description.
    for number, match in enumerate(matches, 1):
        free = np.flatnonzero(match & ~is_taken)[:1]
        is_taken[free] = True
        names.append(str(model.classes[seen[free[0]]]) if len(free) else f"phantom {number}")
    return SynthesisWeights([str(model.classes[place]) for place in unseen], names, weights.cpu().numpy())


def synthesis_figure(model: Model) -> Figure | None:
    """A panel for each class and a bar for each phantom. The three largest bars are coloured and named."""
    if (found := synthesis_weights(model)) is None:
        return None
    count, phantoms = found.weights.shape
    largest = np.argsort(-found.weights, kind="stable")[:, : len(LARGEST_COLOURS)]
    captions = [
        [f"{weights[phantom]:.3f}  {shortened(found.phantoms[phantom])}" for phantom in top]
        for weights, top in zip(found.weights, largest, strict=True)
    ]
    across, down = WIDTH + inches(list(chain(*captions)), 8) + 0.4, HEIGHT + 0.4
    size = COLUMNS * across, down * -(-count // COLUMNS)

    # The panels share one axes, whose units are inches: twelve axes would cost several times as much.
    figure, (axes,) = panels(1, size, (0.2, 0.15, 0, 0.65))
    axes.set(xlim=(0, size[0]), ylim=(-size[1], 0))
    axes.set_axis_off()
    pitch = WIDTH / phantoms
    thickness = 72 * pitch * (0.7 if phantoms <= 50 else 1)  # In points. Narrow gaps would show as stripes.
    for place, (weights, top) in enumerate(zip(found.weights, largest, strict=True)):
        row, column = divmod(place, COLUMNS)
        left, floor = column * across, -(row + 1) * down + 0.05
        xs, ends = left + pitch * (np.arange(phantoms) + 0.5), floor + HEIGHT * weights / found.weights.max()
        axes.plot([left, left + WIDTH], [floor, floor], color=GREY, linewidth=0.6)
        axes.vlines(xs, floor, ends, GREY, linewidth=thickness)
        axes.vlines(xs[top], floor, ends[top], LARGEST_COLOURS, linewidth=max(thickness, 1.5))
        axes.text(left, floor + HEIGHT + 0.06, shortened(found.classes[place]), weight="bold")
        for rank, (caption, colour) in enumerate(zip(captions[place], LARGEST_COLOURS, strict=False)):
            axes.text(left + WIDTH + 0.1, floor + 0.36 - 0.17 * rank, caption, color=colour, size=8)

    unseen = int((~model.seen).sum())
    which = f"the first {count} of {unseen:,} unseen classes" if unseen > count else "each unseen class"
    axes.set_title(f"The weights that synthesize {which}", pad=20)
    note = f"A bar for each of {phantoms:,} phantom classes, all on one scale. A class's weights add up to 1."
    axes.text(0, 0.08, note, color=MUTED)
    return figure


MOST_NAMED_CLASSES = 80  # Past this the confusion matrix numbers its classes.


def draw_figures(outcome: Outcome) -> Iterator[tuple[str, bytes]]:
    """The file name and content of each figure that the run allows."""
    task, predictions, curve = outcome.task, outcome.evaluation.predictions, outcome.evaluation.curve
    with house_style():
        figures = {"cross_validation": surface_figure(outcome.trials, outcome.criterion)}
        if predictions is not None:
            names = task.classes[task.seen_count :]
            figures["confusion"] = confusion_figure(confusion(task, predictions), names)
        if curve is not None:
            figures["seen_unseen"] = seen_unseen_figure(curve, outcome.results["generalized"])
        figures["synthesis_weights"] = synthesis_figure(outcome.model)
        encoded = {f"{name}.png": png(figure) for name, figure in figures.items() if figure}
    yield from encoded.items()
    is_untested = not len(task.test_rows) and len(task.classes) - task.seen_count <= MOST_DETAILED_CLASSES
    if task.seen_count and (is_untested or (predictions is not None and outcome.images is not None)):
        yield from sheets(task, outcome.model, predictions, outcome.images)


def confusion(task: Task, predictions: Predictions) -> np.ndarray:
    """(U, U): the percentage of each true class's images predicted as each class; NaN if it has none."""
    first, count = task.seen_count, len(task.classes) - task.seen_count
    counts = np.zeros((count, count))
    np.add.at(counts, (task.labels[predictions.rows] - first, predictions.classes[:, 0] - first), 1)
    rows = counts.sum(1, keepdims=True)
    return 100 * counts / np.where(rows, rows, np.nan)


def confusion_figure(percentages: np.ndarray, classes: Sequence[str]) -> Figure:
    count, names = len(classes), [shortened(name) for name in classes]
    named, points = count <= MOST_NAMED_CLASSES, 9 if count <= 25 else 7
    side = float(np.clip(0.125 * count, 4, 0.125 * MOST_NAMED_CLASSES))
    room = inches(names, points) if named else 0.3
    upright = not named or room < side / count
    figure, (axes,) = panels(1, (side, side), (room + 0.5, (0.2 if upright else room) + 0.5, 0.9, 0.45))
    places = np.arange(1, count + 1)
    mesh = axes.pcolormesh(places, places, percentages, shading="nearest", cmap="Blues", vmin=0, vmax=100)
    axes.invert_yaxis()
    axes.spines[:].set_visible(True)
    axes.set_title(f"Unseen classes: {np.nanmean(percentages.diagonal()):.1f} % right, per class")
    if named:  # As plain texts, which cost a fraction of what ticks do.
        axes.set(xticks=[], yticks=[])
        gap, turn = 0.05 * count / side, 0 if upright else 90
        for place, name in enumerate(names, 1):
            axes.text(0.5 - gap, place, name, size=points, ha="right", va="center")
            axes.text(place, count + 0.5 + gap, name, size=points, ha="center", va="top", rotation=turn)
    box = axes.get_position()
    figure.text(0.15 / figure.get_figwidth(), (box.y0 + box.y1) / 2, "true class", rotation=90, va="center")
    figure.text((box.x0 + box.x1) / 2, 0.15 / figure.get_figheight(), "predicted class", ha="center")
    bar = axes.inset_axes((1 + 0.12 / side, 0, 0.14 / side, 1))
    figure.colorbar(mesh, cax=bar, ticks=[0, 50, 100], label="share of the true class (%)")
    return figure


def seen_unseen_figure(curve: SeenUnseenCurve, generalized: dict[str, Any]) -> Figure:
    figure, (axes,) = panels(1, (4, 4))
    axes.fill_between(curve.unseen, curve.seen, color=BLUE, alpha=0.12, linewidth=0)
    axes.plot(curve.unseen, curve.seen, color=BLUE, clip_on=False)
    for name, label, colour in (
        ("uncalibrated", "no offset", MUTED),
        ("calibrated", "calibrated stacking", ORANGE),
    ):
        point = generalized[name]
        label = f"{label}:\nharmonic mean {point['harmonic_mean']:.1f} %"
        axes.plot(point["unseen"], point["seen"], "o", color=colour, label=label, clip_on=False)
    axes.set(xlim=(0, 100), ylim=(0, 100), xlabel="unseen accuracy (%)", ylabel="seen accuracy (%)")
    axes.set_title(f"Seen against unseen: area (AUSUC) {curve.ausuc:.1f} %")
    axes.legend(loc="lower left" if curve.ausuc > 25 else "upper right")
    return figure
