"""A run's figures, each drawn and encoded once, for its folder and for TensorBoard alike."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from synczsl.data.task import Task
from synczsl.evaluation.evaluate import MOST_DETAILED_CLASSES, Predictions
from synczsl.evaluation.generalized import SeenUnseenCurve
from synczsl.reporting.canvas import BLUE, MUTED, ORANGE, house_style, inches, panels, png, shortened
from synczsl.reporting.outcome import Outcome
from synczsl.reporting.qualitative import sheets
from synczsl.reporting.surface import surface_figure
from synczsl.reporting.synthesis_weights import synthesis_figure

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
