"""The paper's plots, from groups of runs."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, cycle, product

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from synczsl.reporting import canvas
from synczsl.reporting.canvas import BLUE, GREEN, GREY, INK, MUTED, ORANGE, RED, shortened
from synczsl.reporting.comparison import DEFAULT_CHOICES, Estimate, Group, all_keys, setting_text

Lines = dict[str, dict[float, Estimate]]  # by name, then by x
Levels = Mapping[str, float]  # dashed horizontal lines, by name

NO_LEVELS: Levels = {}
DPI = 160
MOST_BARS = 60
WIDE, NARROW = 60, 42  # characters on a line of a label or a legend
COLOURS = (BLUE, ORANGE, GREEN, RED, "#805ad5", MUTED)
BAR_COLOURS = {"sync": BLUE, "sync_plus": GREEN, "exemplar": ORANGE}

ACCURACY = "accuracy on unseen classes (%)"
RATIO = "phantoms per seen class, R / S"
COMPONENTS = "components for 95 % of the variance\n(% of the seen classes)"
TOP = "seen classes that ConSE combines, T"


def draw_plots(groups: Sequence[Group]) -> dict[str, bytes | None]:
    """Every plot's file name, with its content if the runs allow it."""
    components, tops = lines(groups, "loss.lam", "components_percent"), lines(groups, "method.top")
    with canvas.house_style():
        figures = {
            "accuracy": _bars([group for group in groups if "accuracy" in group.scores]),
            "phantom_ratio": _line_plot(relative_lines(groups), RATIO, "accuracy relative to R = S (%)"),
            "phantom_accuracy": _line_plot(lines(groups, "phantom.ratio"), RATIO, ACCURACY),
            "seen_classes": _line_plot(lines(groups, "classes.seen"), "seen classes", ACCURACY),
            "unseen_classes": _line_plot(lines(groups, "classes.unseen"), "unseen classes", ACCURACY),
            "components": _line_plot(components, "λ", COMPONENTS, "log"),
            "conse_top": _line_plot(tops, TOP, ACCURACY, "log", cross_validated_top(groups)),
            "breakdown": _breakdown(groups),
        }
        return {f"{name}.png": canvas.png(figure) if figure else None for name, figure in figures.items()}


def lines(groups: Sequence[Group], key: str, metric: str = "accuracy") -> Lines:
    """`metric` against the setting `key`: a line for each set of groups that differ in that alone."""
    found: Lines = defaultdict(dict)
    for group in groups:
        x = group.settings.get(key)
        if isinstance(x, int | float) and metric in group.scores:
            found[_name(group, without=key)][x] = group.scores[metric]
    return {name: dict(sorted(line.items())) for name, line in found.items() if len(line) > 1}


def relative_lines(groups: Sequence[Group]) -> Lines:
    """Accuracy against the phantom ratio, in percent of that at ratio 1 (figure 2)."""
    relative = {}
    for name, line in lines(groups, "phantom.ratio").items():
        if 1 in line and line[1].mean:
            scale = 100 / line[1].mean
            relative[name] = {x: estimate.times(scale) for x, estimate in line.items()}
    return relative


def cross_validated_top(groups: Sequence[Group]) -> dict[str, float]:
    """ConSE's accuracy where T was left to cross-validation."""
    return {
        f"{_name(group)}, T cross-validated": group.scores["accuracy"].mean
        for group in groups
        if group.settings.get("method.top", "absent") is None and "accuracy" in group.scores
    }


def _title(group: Group) -> str:
    """The method's name, in the capitals of its class if that has the same name: ConSE for conse."""
    name = group.settings["method"]
    class_name = str(group.results[0]["config"]["method"].get("_target_")).rpartition(".")[2]
    return class_name if class_name.lower() == name else name


def _changed(group: Group) -> list[str]:
    """The keys of a group's choices, and of its settings that are not at their defaults."""
    return [key for key, value in group.settings.items() if value != group.defaults.get(key)]


def _label(group: Group, keys: Sequence[str]) -> str:
    """A group's settings of `keys`: the method and the other choices by name, and the rest as key=value."""
    details = ", ".join(
        value if isinstance(value, str) and "." not in key else f"{key}={setting_text(value)}"
        for key, value in group.settings.items()
        if key in keys and key != "method"
    )
    if "method" not in keys:
        return details
    return f"{_title(group)} ({details})" if details else _title(group)


def _name(group: Group, without: str = "") -> str:
    """A line's name in a legend."""
    return f"{group.dataset}: {_label(group, [key for key in _changed(group) if key != without])}"


def _bar_labels(groups: Sequence[Group]) -> tuple[str, list[str]]:
    """What one data set's groups share, and for each of them what tells it from the others."""
    settings = [DEFAULT_CHOICES | group.settings for group in groups]  # To have no loss is no difference.
    differing = [key for key in all_keys(settings) if len({repr(each.get(key)) for each in settings}) > 1]
    labels = []
    for group in groups:
        changed = [key for key in _changed(group) if key in differing]
        labels.append(_label(group, changed or differing))  # One that changed nothing shows its defaults.
    in_all = [key for key in _changed(groups[0]) if all(key in group.settings for group in groups)]
    return _label(groups[0], [key for key in in_all if key not in differing]), labels


def _wrapped(name: str, width: int) -> str:
    """On several lines, since cutting it short would drop a setting. Only a very long word is cut."""
    words = [shortened(word, width) for word in name.split(" ")]
    return textwrap.fill(" ".join(words), width, break_on_hyphens=False)


def _bars(groups: Sequence[Group]) -> Figure | None:
    """A panel for each data set, with the best bar on top. What its runs share stands in its title."""
    by_dataset: dict[str, list[Group]] = {group.dataset: [] for group in groups}
    for group in sorted(groups, key=lambda group: -group.scores["accuracy"].mean):
        by_dataset[group.dataset].append(group)
    longest = max(map(len, by_dataset.values()), default=0)
    if not 2 <= longest <= MOST_BARS:
        return None
    titles, labels = {}, {}
    for dataset, members in by_dataset.items():
        shared, names = _bar_labels(members)
        titles[dataset] = _wrapped(f"{dataset}: {shared}" if shared else dataset, NARROW)
        labels[dataset] = [_wrapped(name, WIDE) for name in names]
    all_labels = list(chain(*labels.values()))
    room = canvas.inches("\n".join(all_labels).split("\n"), 10)
    width = 6.1 if len(by_dataset) == 1 else 4.6
    pitch = 0.3 + 0.17 * max(label.count("\n") for label in all_labels)
    height = 1 + 0.2 * max(title.count("\n") for title in titles.values()) + pitch * longest
    figure, all_axes = canvas.panels(len(by_dataset), (room + width, height), DPI, columns=2)
    for axes, (dataset, members) in zip(all_axes, by_dataset.items(), strict=True):
        _draw_bars(axes, members)
        axes.set_yticks(range(len(members)), labels[dataset], size=10, color=INK)
        axes.set_ylim(longest - 0.4, -0.6)
        axes.set_title(titles[dataset], size=11, weight="bold")
    return figure


def _draw_bars(axes: Axes, groups: Sequence[Group]) -> None:
    furthest = 0.0
    for place, group in enumerate(groups):
        mean, deviation = group.scores["accuracy"]
        colour, end = BAR_COLOURS.get(group.settings["method"], GREY), mean + (deviation or 0)
        axes.barh(place, mean, 0.68, xerr=deviation, color=colour, ecolor=INK)
        axes.annotate(f"{mean:.1f}", (end, place), (4, 0), textcoords="offset points", va="center_baseline")
        furthest = max(furthest, end)
    axes.set_xlim(0, max(1, 1.12 * furthest))
    axes.set_xticks([tick for tick in axes.get_xticks() if tick <= min(100, axes.get_xlim()[1])])
    axes.set_xlabel(f"per-class {ACCURACY}", color=MUTED)
    axes.tick_params(length=0, pad=6)
    axes.spines["bottom"].set_visible(False)
    axes.grid(axis="x")


def _line_plot(
    found: Lines, x_label: str, y_label: str, scale: str = "linear", levels: Levels = NO_LEVELS
) -> Figure | None:
    if not found:
        return None
    figure, (axes,) = canvas.panels(1, (6.2, 4 + _legend_height([*found, *levels], WIDE)), DPI)
    axes.set(xscale=scale, xlabel=x_label, ylabel=y_label)
    _draw_lines(axes, found, WIDE, levels)
    return figure


def _breakdown(groups: Sequence[Group]) -> Figure | None:
    """Flat hit@K among all unseen classes, by how far an image's class is from the seen (supplement E.6)."""
    parts: dict[str, Lines] = defaultdict(dict)
    for group in groups:
        for (kind, part), scores in group.rankings.items():
            hits = {float(name[4:]): score for name, score in scores.items() if name.startswith("hit@")}
            if kind == "breakdown" and hits:
                parts[part][_name(group)] = hits
    if not parts:
        return None
    legend = max(_legend_height(found, NARROW) for found in parts.values())
    figure, all_axes = canvas.panels(len(parts), (4.1, 3.8 + legend), DPI)
    for axes, (part, found) in zip(all_axes, parts.items(), strict=True):
        axes.set(title=shortened(part), xlabel="K", ylabel="flat hit@K (%)")
        _draw_lines(axes, found, NARROW)
    top = max(axes.get_ylim()[1] for axes in all_axes)
    for axes in all_axes:
        axes.set_ylim(0, top)
    return figure


def _draw_lines(axes: Axes, found: Lines, width: int, levels: Levels = NO_LEVELS) -> None:
    """With a legend below the axes, whose lines have up to `width` characters."""
    for line, (marker, colour) in zip(found.values(), cycle(product("os^D", COLOURS))):
        means, deviations = [y.mean for y in line.values()], [y.deviation or 0 for y in line.values()]
        axes.plot(list(line), means, marker=marker, markersize=5, color=colour)
        axes.errorbar(list(line), means, deviations, fmt="none", color=colour, linewidth=1)
    for level, colour in zip(levels.values(), cycle(COLOURS)):
        axes.axhline(level, color=colour, linestyle="--", linewidth=1)
    ticks = sorted({x for line in found.values() for x in line})
    ticks = ticks[:: math.ceil(len(ticks) / 10)]
    axes.minorticks_off()
    axes.set_xticks(ticks, [f"{tick:.4g}" if tick < 1e4 else f"{tick:.0f}" for tick in ticks])
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(axis="y")
    names = [_wrapped(name, width) for name in (*found, *levels)]
    axes.legend(axes.get_lines(), names, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4)


def _legend_height(names: Iterable[str], width: int) -> float:
    """In inches."""
    return 0.2 * sum(len(_wrapped(name, width).splitlines()) for name in names)
