"""The supplement's histograms: the weights s_c that synthesize an unseen class from the phantom classes."""

from itertools import chain
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from synczsl.model.classifier import Model
from synczsl.model.graph import AlongGraph
from synczsl.model.semantic import squared_distances
from synczsl.reporting.canvas import BLUE, GREEN, GREY, MUTED, ORANGE, inches, panels, shortened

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
