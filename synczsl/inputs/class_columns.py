"""The roles of a class table's columns: the names, and in a long table the attribute and its value.

A column has its role because its values are the `known` classes, which other files or a model name.
Its heading only breaks ties.
"""

import re
from collections.abc import Sequence

from synczsl.data.findings import name_unused, say_once
from synczsl.data.names import count_known, listed, loose_key, name_key, spelling
from synczsl.io.cell_grid import Column, Grid, is_word, numbered
from synczsl.io.headings import CLASS_HEADINGS, heads_bookkeeping, heads_ids, heads_row_numbers

_RANKS = ("kingdom", "phylum", "order", "family", "genus")
_HEADS_VALUES = re.compile(r".*(value|score|mean|state)")
_HEADS_TRAITS = re.compile(r"(attribute|trait).*")
_HEADS_LONG = re.compile(r"(attribute|trait).*|.*value|score|mean|state")  # but not `speed score`


def is_worded(column: Column) -> bool:
    return 2 * sum(map(is_word, column.sample)) > len(column.sample)


def tells_apart(column: Column) -> bool:
    """Whether it gives nearly every row a name of its own, as species do and their families do not."""
    return len(column.distinct) > 0.8 * len(column.cells)


def count_classes(column: Column, known: Sequence[str]) -> int:
    """How many of the `known` classes it holds.

    Small numbers match by chance, so numbers need two of three signs that they are ids: the heading says so,
    no known number is missing, and they are too large to count rows.
    """
    if column.has_words:
        return count_known(filter(is_word, column.distinct), known)
    numbers = {name for name in map(spelling, known) if name.isdecimal()}
    found = numbers.intersection(map(spelling, column.distinct))
    is_headed = heads_bookkeeping(column.heading) and not heads_row_numbers(column.heading)
    are_large = any(float(number) > len(column.cells) for number in found)
    return len(found) if sum([is_headed, found == numbers, are_large]) >= 2 else 0


def name_column(columns: Sequence[Column], known: Sequence[str], expected: Sequence[str] = ()) -> int:
    """The place of the column that names the classes. It is none of a model's `expected` attributes."""
    headed = [at for at, column in enumerate(columns) if name_key(column.heading) in CLASS_HEADINGS]
    attributes = [name.partition("=")[0] for name in expected]

    def is_free(column: Column) -> bool:
        lists_attributes = 2 * count_known(column.sample, attributes) > len(column.sample)
        return not (lists_attributes or count_known([column.heading], attributes))

    def merit(at: int) -> tuple[int, ...]:
        column, heading = columns[at], name_key(columns[at].heading)
        count = count_classes(column, known) if is_free(column) else 0
        may_name = is_worded(column) or at in (headed or [0])
        by_values = (count > 0 and column.has_words, count, may_name, is_free(column), tells_apart(column))
        is_usual = at in headed or (at < 2 and not heads_ids(heading) and heading not in _RANKS)
        return *by_values, column.has_words, heading == "class", is_usual, -at

    best = max(range(len(columns)), key=merit)
    plainer = [at for at in headed if best not in headed or name_key(columns[at].heading) == "class"]
    outranking = (at for at in plainer if outranks(columns[at], columns[best], known, bool(expected)))
    return next((at for at in outranking if is_free(columns[at])), best)


def outranks(headed: Column, rival: Column, known: Sequence[str], of_model: bool) -> bool:
    """Whether a column that is `headed` as names has them, though some cells of `rival` are `known` classes.

    New classes match nothing, and a column such as `looks_like` beside them does. The rival wins if it is
    finer, as species are beside a taxonomic class; or if it is as fine and lists the known classes: all
    those `of_model`, or else half, since other files' may include ids.
    """
    if not is_worded(headed) or len(rival.distinct) > len(headed.distinct):
        return False
    needed = count_known(known, known) * (1 if of_model else 0.5)
    return len(rival.distinct) < len(headed.distinct) or count_classes(rival, known) < needed


def possible_names(columns: Sequence[Column]) -> list[str]:
    """All that other files may call a table's classes, before those files have shown which column it is."""
    worded = list(filter(is_worded, columns))
    ids = [x for x in columns if heads_ids(x.heading) and not count_known(x.distinct, ["0", "1"])]
    naming = list(filter(tells_apart, worded)) or worded
    return [name for column in (*naming, *ids) for name in column.distinct]


def widened(table: Grid) -> Grid:
    """A long table, with a row for each class and attribute, as one with a column for each attribute.

    The names come first. An attribute's name comes once in each class, and again in other classes. The values
    are what neither the class settles, as it does a second name, nor the attribute, as it does a unit.
    Any other table is left as it is. So is one that may be wide with a class repeated: no heading says that
    it is long, and it would have many gaps or lose a column of numbers.
    """
    names, *others = table.columns
    named = [x for x in others if is_worded(x) or _HEADS_TRAITS.fullmatch(name_key(x.heading))]
    recurring = [column for column in named if len(names.distinct) == 1 or not tells_apart(column)]
    keys = [x for x in recurring if _count_pairs(names, _spelt_one_way(x)) == len(x.cells)]
    if not (keys and names.repeats and others[1:]):
        return table
    key = max(keys, key=lambda x: (-len(x.distinct), len("".join(x.distinct))))  # A unit or an id is shorter.
    traits, rest = _spelt_one_way(key), [column for column in others if column is not key]
    measured = [column for column in rest if not heads_bookkeeping(column.heading)]
    varying = [x for x in measured if all(_count_pairs(y, x) > len(y.distinct) for y in (names, traits))]
    headed = [x for x in rest if _HEADS_VALUES.fullmatch(name_key(x.heading))]
    plainest = [x for x in headed if all(len(x.heading) <= len(y.heading) for y in headed)]  # no `verbatim…`
    found = plainest or varying or measured
    is_headed = any(_HEADS_LONG.fullmatch(name_key(column.heading)) for column in (key, *found))
    is_full = len(names.cells) > 0.75 * len(names.distinct) * len(traits.distinct)
    loses_numbers = any(not column.has_words for column in measured if column not in found)
    if len(found) != 1 or not (is_headed or (is_full and not loses_numbers)):
        return table
    say_once(f"{table.path}: each attribute under {listed([traits.shown])} becomes a column.")
    advice = "It varies within an attribute; if it holds units, convert to one."
    for column in (column for column in rest if column is not found[0]):
        has_units = "unit" in column.heading.lower() and _count_pairs(traits, column) > len(traits.distinct)
        name_unused(table.path, "column", [column.shown], advice if has_units or column in varying else "")
    values = dict(zip(zip(names.cells, traits.cells, strict=True), found[0].cells, strict=True))
    rows = [[name, *(values.get((name, trait), "") for trait in traits.distinct)] for name in names.distinct]
    header = [names.heading, *traits.distinct]
    return Grid(table.path, numbered(rows), header, delimiter=table.delimiter or ",")


def _spelt_one_way(column: Column) -> Column:
    usual = {loose_key(cell): cell for cell in reversed(column.distinct)}
    by_cell = {cell: usual[loose_key(cell)] for cell in column.distinct}
    return Column(column.heading, [by_cell[cell] for cell in column.cells])


def _count_pairs(left: Column, right: Column) -> int:
    return len(set(zip(left.cells, right.cells, strict=True)))
