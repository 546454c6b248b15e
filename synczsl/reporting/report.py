"""A report: the tables and plots that compare runs, as files."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle, product
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from synczsl.reporting.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    MUTED,
    ORANGE,
    RED,
    house_style,
    inches,
    panels,
    png,
    shortened,
)
from synczsl.reporting.comparison import (
    Estimate,
    Group,
    estimates,
    numeric_table,
    ranking_estimates,
    readable_tables,
    setting_text,
)
from synczsl.reporting.results import is_among_seen, metrics
from synczsl.reporting.tables import render
from synczsl.runtime.files import atomic_path, write_text

# MERGED:
# The paper's plots, from groups of runs.

Lines = dict[str, dict[float, Estimate]]  # by name, then by x
Levels = Mapping[str, float]  # dashed horizontal lines, by name

NO_LEVELS: Levels = {}
DPI = 160
MOST_BARS = 60
LABEL_WIDTH = 60  # characters on a line of a bar's label
COLOURS = (BLUE, ORANGE, GREEN, RED, "#805ad5", MUTED)
BAR_COLOURS = {"sync": BLUE, "sync_plus": GREEN, "exemplar": ORANGE}
ACCURACY = "accuracy on unseen classes (%)"


def draw_plots(groups: Sequence[Group]) -> dict[str, bytes | None]:
    """Every plot's file name, with its content if the runs allow it."""
    with house_style():
        figures = {
            "accuracy": _bars(groups),
            "phantom_ratio": _line_plot(
                relative_lines(groups), "phantoms per seen class, R / S", "accuracy relative to R = S (%)"
            ),
            "phantom_accuracy": _line_plot(
                lines(groups, "phantom.ratio"), "phantoms per seen class, R / S", ACCURACY
            ),
            "seen_classes": _line_plot(lines(groups, "classes.seen"), "seen classes", ACCURACY),
            "unseen_classes": _line_plot(lines(groups, "classes.unseen"), "unseen classes", ACCURACY),
            "components": _line_plot(
                lines(groups, "loss.lam", "components_percent"),
                "λ",
                "components for 95 % of the variance\n(% of the seen classes)",
                scale="log",
            ),
            "conse_top": _line_plot(
                lines(groups, "method.top"),
                "seen classes that ConSE combines, T",
                ACCURACY,
                scale="log",
                levels=cross_validated_top(groups),
            ),
            "breakdown": _breakdown(groups),
        }
        return {f"{name}.png": png(figure) if figure else None for name, figure in figures.items()}


def lines(groups: Sequence[Group], key: str, metric: str = "accuracy") -> Lines:
    """`metric` against the setting `key`: a line for each set of groups that differ in that alone."""
    found: Lines = defaultdict(dict)
    for group in groups:
        x, scores = group.settings.get(key), estimates(map(metrics, group.results))
        if isinstance(x, int | float) and metric in scores:
            found[f"{group.dataset}: {_name(group, without=key)}"][x] = scores[metric]
    return {name: dict(sorted(line.items())) for name, line in found.items() if len(line) > 1}


def relative_lines(groups: Sequence[Group]) -> Lines:
    """Accuracy against the phantom ratio, in percent of that at ratio 1 (figure 2)."""
    relative = {}
    for name, line in lines(groups, "phantom.ratio").items():
        if 1 in line and line[1].mean:
            scale = 100 / line[1].mean
            relative[name] = {x: Estimate(scale * y, dy and scale * dy) for x, (y, dy) in line.items()}
    return relative


def cross_validated_top(groups: Sequence[Group]) -> dict[str, float]:
    """ConSE's accuracy where T was left to cross-validation."""
    return {
        f"{group.dataset}: {_name(group)}, T cross-validated": accuracy.mean
        for group in groups
        if group.settings.get("method.top", "absent") is None
        and (accuracy := estimates(map(metrics, group.results)).get("accuracy"))
    }


def _title(group: Group) -> str:
    """The method's name, in the capitals of its class if that has the same name: ConSE for conse."""
    name = group.settings["method"]
    class_name = str(group.results[0]["config"]["method"].get("_target_")).rpartition(".")[2]
    return class_name if class_name.lower() == name else name


def _name(group: Group, without: str = "") -> str:
    """A group's label: the method, its choices by name, and each non-default setting as key=value."""
    details = [
        value if isinstance(value, str) and "." not in key else f"{key}={setting_text(value)}"
        for key, value in group.settings.items()
        if key not in ("method", without) and value not in (None, group.defaults.get(key))
    ]
    method = _title(group)
    return f"{method} ({', '.join(details)})" if details else method


def _wrapped(name: str, width: int) -> str:
    """On several lines, since cutting it short would drop a setting. Only a very long word is cut."""
    words = [shortened(word, width) for word in name.split(" ")]
    return textwrap.fill(" ".join(words), width, break_on_hyphens=False)


def _bars(groups: Sequence[Group]) -> Figure | None:
    by_dataset: dict[str, dict[str, Estimate]] = defaultdict(dict)
    colours = {}
    for group in groups:
        if accuracy := estimates(map(metrics, group.results)).get("accuracy"):
            by_dataset[group.dataset][_name(group)] = accuracy
            colours[_name(group)] = BAR_COLOURS.get(group.settings["method"], GREY)
    longest = max(map(len, by_dataset.values()), default=0)
    if not 2 <= longest <= MOST_BARS:
        return None
    labels = {name: _wrapped(name, LABEL_WIDTH) for name in colours}
    room = inches("\n".join(labels.values()).splitlines(), 10) + 0.3
    pitch = 0.3 + 0.17 * max(label.count("\n") for label in labels.values())
    size = 5.6 if len(by_dataset) == 1 else 3.6, pitch * longest
    figure, all_axes = panels(len(by_dataset), size, (room, 0.6, 0.25, 0.45), DPI, columns=2)
    for axes, (dataset, bars) in zip(all_axes, by_dataset.items(), strict=True):
        names = sorted(bars, key=lambda name: -bars[name].mean)
        ends = [bars[name].mean + (bars[name].deviation or 0) for name in names]
        for place, (name, end) in enumerate(zip(names, ends, strict=True)):
            mean, deviation = bars[name]
            axes.barh(place, mean, 0.68, xerr=deviation, color=colours[name], ecolor=INK)
            axes.annotate(
                f"{mean:.1f}", (end, place), (4, 0), textcoords="offset points", va="center_baseline"
            )
        axes.set_yticks(range(len(names)), [labels[name] for name in names], size=10, color=INK)
        axes.set(xlim=(0, max(1, 1.12 * max(ends))), ylim=(longest - 0.4, -0.6))
        axes.set_xticks([tick for tick in axes.get_xticks() if tick <= min(100, axes.get_xlim()[1])])
        axes.set_xlabel(f"per-class {ACCURACY}", color=MUTED)
        axes.set_title(shortened(dataset), size=11, weight="bold")
        axes.tick_params(length=0, pad=6)
        axes.spines["bottom"].set_visible(False)
        axes.grid(axis="x")
    return figure


def _line_plot(
    found: Lines, x_label: str, y_label: str, scale: str = "linear", levels: Levels = NO_LEVELS
) -> Figure | None:
    if not found:
        return None
    figure, (axes,) = panels(1, (5, 3.2), (0.9, 0.6 + _legend_height([*found, *levels], 5), 0.3, 0.25), DPI)
    axes.set(xscale=scale, xlabel=x_label, ylabel=y_label)
    _draw_lines(axes, found, levels)
    return figure


def _breakdown(groups: Sequence[Group]) -> Figure | None:
    """Flat hit@K among all unseen classes, by how far an image's class is from the seen (supplement E.6)."""
    parts: dict[str, Lines] = defaultdict(dict)
    for group in groups:
        for (kind, part), scores in ranking_estimates(group).items():
            hits = {float(name[4:]): score for name, score in scores.items() if name.startswith("hit@")}
            if kind == "breakdown" and hits:
                parts[part][f"{group.dataset}: {_name(group)}"] = hits
    if not parts:
        return None
    below = 0.6 + max(_legend_height(found, 3.2) for found in parts.values())
    figure, all_axes = panels(len(parts), (3.2, 2.8), (0.7, below, 0.2, 0.4), DPI)
    for axes, (part, found) in zip(all_axes, parts.items(), strict=True):
        axes.set(title=shortened(part), xlabel="K", ylabel="flat hit@K (%)")
        _draw_lines(axes, found)
    top = max(axes.get_ylim()[1] for axes in all_axes)
    for axes in all_axes:
        axes.set_ylim(0, top)
    return figure


def _draw_lines(axes: Axes, found: Lines, levels: Levels = NO_LEVELS) -> None:
    for line, (marker, colour) in zip(found.values(), cycle(product("os^D", COLOURS))):
        means, deviations = [y.mean for y in line.values()], [y.deviation or 0 for y in line.values()]
        axes.plot(list(line), means, marker=marker, markersize=5, color=colour)
        axes.errorbar(list(line), means, deviations, fmt="none", color=colour, linewidth=1)
    for level, colour in zip(levels.values(), cycle(COLOURS)):
        axes.axhline(level, color=colour, linestyle="--", linewidth=1)
    ticks = sorted({x for line in found.values() for x in line})
    ticks = ticks[:: -(-len(ticks) // 10)]
    axes.minorticks_off()
    axes.set_xticks(ticks, [f"{tick:.4g}" if tick < 1e4 else f"{tick:.0f}" for tick in ticks])
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(axis="y")
    width, height = axes.bbox.width / DPI, axes.bbox.height / DPI  # inches
    names, below = _legend_labels([*found, *levels], width), -0.5 / height
    axes.legend(axes.get_lines(), names, loc="upper left", bbox_to_anchor=(0, below), borderaxespad=0)


def _legend_labels(names: Iterable[str], width: float) -> list[str]:
    """For axes `width` inches wide."""
    return [_wrapped(name, round(13 * width)) for name in names]


def _legend_height(names: Iterable[str], width: float) -> float:
    return 0.2 * sum(label.count("\n") + 1 for label in _legend_labels(names, width)) + 0.1


NOTE = "Where a row has several runs, a cell is their mean ± sample standard deviation over splits and seeds."
GENERALIZED_NOTE = (
    "The column accuracy is among the unseen (new) classes alone, and base among the seen classes alone. "
    "In unseen, seen and their harmonic mean, all classes compete."
)
MIXED_FOLDS_NOTE = (
    "Some rows were cross-validated on held-out classes, and others on held-out images of all seen classes, "
    "so that column does not rank them."
)


def column_notes(groups: Sequence[Group]) -> list[str]:
    """What a reader needs to know about columns that are easily mistaken."""
    runs = [results for group in groups for results in group.results]
    notes = [NOTE] if any(len(group.results) > 1 for group in groups) else []
    if any(results.get("generalized") for results in runs):
        notes.append(GENERALIZED_NOTE)
    if len({is_among_seen(results) for results in runs if results.get("validation")}) > 1:
        notes.append(MIXED_FOLDS_NOTE)
    return notes


def write_report(keys: Sequence[str], groups: Sequence[Group], folder: Path) -> list[str]:
    """Write the tables and plots, delete an earlier report's stale plots, and return the files' names."""
    tables = readable_tables(keys, groups)
    sections = [f"## {title}\n\n{render(header, rows, 'markdown')}" for title, header, rows in tables]
    _, header, rows = numeric_table(keys, groups)
    texts = {
        "report.md": "\n".join([*sections, *(f"{note}\n" for note in column_notes(groups))]),
        "report.csv": render(header, rows, "csv"),
        "report.tex": "\n".join(
            f"% {title}\n{render(header, rows, 'latex')}" for title, header, rows in tables
        ),
    }
    for name, text in texts.items():
        write_text(folder / name, text)

    plots = draw_plots(groups)
    for name, content in plots.items():
        if content is None:
            (folder / name).unlink(missing_ok=True)
        else:
            with atomic_path(folder / name) as partial:
                partial.write_bytes(content)
    return [*texts, *filter(plots.get, plots)]
