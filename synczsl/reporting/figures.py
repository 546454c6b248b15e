"""A run's figures, each drawn and encoded once, for its folder and for TensorBoard alike."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from synczsl.data.task import Task
from synczsl.evaluation.evaluate import MOST_DETAILED_CLASSES, Predictions
from synczsl.evaluation.metrics import SeenUnseenCurve
from synczsl.model.classifier import Model
from synczsl.model.graph import AlongGraph
from synczsl.reporting import canvas
from synczsl.reporting.canvas import BLUE, FAINT, GREEN, GREY, INK, MUTED, ORANGE, RED, shortened
from synczsl.reporting.qualitative import sheets
from synczsl.reporting.results import Outcome
from synczsl.semantics.space import squared_distances
from synczsl.tuning.search import Trial

MOST_NAMED_CLASSES = 80  # Past this the confusion matrix numbers its classes.
MOST_PANELS = 12  # of the synthesis weights
LARGEST_COLOURS = (BLUE, ORANGE, GREEN)  # of a class's largest synthesis weights
MOST_TICKS = 7
HEADING = "The heading gives the final choice's score, as in the summary; no unseen class has a part in it."
LIKELIHOOD = (
    "The search maximises the held-out likelihood: the geometric mean of the probability given to the true "
    "class. It is not an accuracy, and is usually lower."
)
SIMPLIFIED = (
    "A simplified model saves time: it has a phantom for every seen class, or else the phantoms asked for "
    "but not yet learned. Scores can therefore fall or jump between stages."
)


def draw_figures(outcome: Outcome) -> Iterator[tuple[str, bytes]]:
    """Draw each figure that the run allows.

    Parameters
    ----------
    outcome : Outcome
        The finished run.

    Yields
    ------
    name : str
        The file's name, such as `confusion.png`.
    content : bytes
        A PNG, or a JPEG for the contact sheets.
    """
    task, predictions, curve = outcome.task, outcome.evaluation.predictions, outcome.evaluation.curve
    unseen = task.classes[task.seen_count :]
    with canvas.house_style():
        figures = {"cross_validation": surface_figure(outcome.trials, outcome.criterion)}
        if predictions is not None:
            figures["confusion"] = confusion_figure(confusion(task, predictions), unseen)
        if curve is not None:
            figures["seen_unseen"] = seen_unseen_figure(curve, outcome.results["generalized"])
        figures["synthesis_weights"] = synthesis_figure(outcome.model)
        encoded = {f"{name}.png": canvas.png(figure) for name, figure in figures.items() if figure}
    yield from encoded.items()
    is_untested = not len(task.test_rows) and len(unseen) <= MOST_DETAILED_CLASSES
    has_photos = predictions is not None and outcome.images is not None
    if task.seen_count and (is_untested or has_photos):
        yield from sheets(task, outcome.model, predictions, outcome.images)


def surface_figure(trials: Sequence[Trial], criterion: str) -> Figure | None:
    """For each stage, a map over the first two hyper-parameters that it varies, and a line for any other."""
    views: list[tuple[list[Trial], list[str], bool]] = []
    for _, group in groupby(trials, key=lambda trial: trial.stage):
        stage = list(group)
        varied = [name for name in stage[0].hyperparameters if len(_tried(stage, name)) > 1]
        if varied:
            views.append((stage, varied[:2], len(varied) > 2))
        views += [(stage, [name], True) for name in varied[2:]]
    if not views:
        return None
    figure, all_axes = canvas.panels(len(views), (5.7, 4.4))
    for axes, (stage, names, hides_others) in zip(all_axes, views, strict=True):
        values, scores = best_scores(stage, names)
        chosen = next(trial for trial in stage if trial.chosen)
        draw = _draw_map if len(names) == 2 else _draw_line
        draw(axes, scores, _cell(chosen, names, values), f"held-out {criterion} (%)")
        for axis, name, tried in zip((axes.xaxis, axes.yaxis), names, values, strict=False):
            _label(axis, name, tried)
        note = "\neach at its best over the other hyper-parameters" if hides_others else ""
        axes.set_title(_title(chosen, trials[-1].stage + 1, criterion) + note)
    _explain_surface(figure, trials, criterion)
    return figure


def _title(chosen: Trial, stages: int, criterion: str) -> str:
    if chosen.among_seen:
        model = "the seen classes' own classifiers"
    else:
        model = "a simplified model" if chosen.simplified else "the full model"
    scores = f"{criterion} {chosen.score:.1f} %"
    if criterion != "accuracy" and chosen.accuracy is not None:
        scores += f", accuracy {chosen.accuracy:.1f} %"
    return f"Stage {chosen.stage + 1} of {stages}, on {model}\nchosen (red): {scores}"


def _explain_surface(figure: Figure, trials: Sequence[Trial], criterion: str) -> None:
    """Give the final choice's accuracy above the panels, and say below them what the other numbers are."""
    chosen = [trial for trial in trials if trial.chosen]
    final = ([trial for trial in chosen if not trial.among_seen] or chosen)[-1]
    heading = "Cross-validation on the seen classes"
    if final.accuracy is not None:
        heading += f": accuracy {final.accuracy:.2f} %"
    notes = [HEADING]
    if criterion == "likelihood":
        notes.append(LIKELIHOOD)
    if any(trial.simplified for trial in trials):
        notes.append(SIMPLIFIED)
    if sum(trial.stage == final.stage for trial in trials) == 1:
        notes.append(f"Stage {final.stage + 1} has no panel: it only scored the full model.")
    _add_heading(figure, heading, notes)


def _add_heading(figure: Figure, heading: str, notes: Sequence[str]) -> None:
    """Put `heading` above the panels and `notes` below them. The figure grows to hold them."""
    width, height = figure.get_size_inches()
    lines = [line for note in notes for line in textwrap.wrap(note, int(14 * (width - 0.4)))]
    figure.set_figheight(height + 0.45 + 0.16 * len(lines))
    figure.suptitle(heading, x=0.02, ha="left", size=11, weight="bold")
    figure.supxlabel("\n".join(lines), x=0.02, ha="left", size=9, color=MUTED)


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
    return tuple(tried.index(trial.hyperparameters[name]) for name, tried in zip(names, values, strict=True))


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
    places = range(0, len(values), math.ceil(len(values) / MOST_TICKS))
    texts = [f"{values[place]:.3g}" if values[place] >= 0.1 else f"{values[place]:.2g}" for place in places]
    axis.set_ticks(places, texts, fontsize=8)
    axis.set_label_text(name)


class SynthesisWeights(NamedTuple):
    """The supplement's histograms: the weights s_c that synthesize an unseen class from the phantoms."""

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
    room = canvas.inches((caption for lines in captions for caption in lines), 8)
    width = max(3.4 + room, 4.4)  # A lone panel must hold the heading.
    figure, all_axes = canvas.panels(count, (width, 1.15), columns=2)
    # The bars are lines, which cost far less than a thousand rectangles. Narrow gaps would show as stripes.
    points = 72 * (width - room - 0.4) / phantoms * (0.7 if phantoms <= 50 else 1)
    by_class = zip(all_axes, found.classes, found.weights, largest, captions, strict=True)
    for axes, name, weights, top, lines in by_class:
        axes.set(xlim=(-0.5, phantoms - 0.5), ylim=(0, found.weights.max()), xticks=[], yticks=[])
        axes.spines["left"].set_visible(False)
        axes.vlines(range(phantoms), 0, weights, GREY, linewidth=points)
        axes.vlines(top, 0, weights[top], LARGEST_COLOURS, linewidth=max(points, 1.5))
        axes.set_title(shortened(name), size=9, weight="bold")
        for caption, colour, y in zip(lines, LARGEST_COLOURS, (0.55, 0.3, 0.05), strict=False):
            axes.text(1.03, y, caption, color=colour, size=8, transform=axes.transAxes)

    unseen = int((~model.seen).sum())
    which = f"the first {count} of {unseen:,} unseen classes" if unseen > count else "each unseen class"
    note = f"A bar for each of {phantoms:,} phantom classes, all on one scale. A class's weights add up to 1."
    _add_heading(figure, f"The weights that synthesize {which}", [note])
    return figure


def confusion(task: Task, predictions: Predictions) -> np.ndarray:
    """(U, U): the percentage of each true class's images predicted as each class; NaN if it has none."""
    first, count = task.seen_count, len(task.classes) - task.seen_count
    counts = np.zeros((count, count))
    np.add.at(counts, (task.labels[predictions.rows] - first, predictions.classes[:, 0] - first), 1)
    rows = counts.sum(1, keepdims=True)
    return 100 * counts / np.where(rows, rows, np.nan)


def confusion_figure(percentages: np.ndarray, classes: Sequence[str]) -> Figure:
    """The matrix `percentages` (U, U), whose rows and columns are `classes`."""
    count, names = len(classes), [shortened(name) for name in classes]
    is_named = count <= MOST_NAMED_CLASSES
    points = 9 if count <= 25 else 7
    side = float(np.clip(0.125 * count, 4, 0.125 * MOST_NAMED_CLASSES))
    room = canvas.inches(names, points) if is_named else 0.3
    is_upright = not is_named or room < side / count
    figure, (axes,) = canvas.panels(1, (side + room + 1.3, side + (0.2 if is_upright else room) + 0.8))
    places = np.arange(1, count + 1)
    mesh = axes.pcolormesh(places, places, percentages, shading="nearest", cmap="Blues", vmin=0, vmax=100)
    axes.invert_yaxis()
    axes.spines[:].set_visible(True)
    axes.set_title(f"Unseen classes: {np.nanmean(percentages.diagonal()):.1f} % right, per class")
    axes.set(xlabel="predicted class", ylabel="true class")
    if is_named:
        axes.set_xticks(places, names, rotation=0 if is_upright else 90)
        axes.set_yticks(places, names)
        axes.tick_params(length=0, labelsize=points, labelcolor=INK)
    bar = axes.inset_axes((1 + 0.12 / side, 0, 0.14 / side, 1))
    figure.colorbar(mesh, cax=bar, ticks=[0, 50, 100], label="share of the true class (%)")
    return figure


def seen_unseen_figure(curve: SeenUnseenCurve, generalized: dict[str, Any]) -> Figure:
    """The trade-off that the seen classes' offset makes, with the points of no offset and the chosen one."""
    figure, (axes,) = canvas.panels(1, (5, 5))
    axes.fill_between(curve.unseen, curve.seen, color=BLUE, alpha=0.12, linewidth=0)
    axes.plot(curve.unseen, curve.seen, color=BLUE, clip_on=False)
    points = ("uncalibrated", "no offset", MUTED), ("calibrated", "calibrated stacking", ORANGE)
    for name, label, colour in points:
        point = generalized[name]
        label = f"{label}:\nharmonic mean {point['harmonic_mean']:.1f} %"
        axes.plot(point["unseen"], point["seen"], "o", color=colour, label=label, clip_on=False)
    axes.set(xlim=(0, 100), ylim=(0, 100), xlabel="unseen accuracy (%)", ylabel="seen accuracy (%)")
    axes.set_title(f"Seen against unseen: area (AUSUC) {curve.ausuc:.1f} %")
    axes.legend(loc="lower left" if curve.ausuc > 25 else "upper right")
    return figure
