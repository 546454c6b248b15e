"""Classes that go by ids, and the list that says which name each id stands for."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from synczsl.data.formats.cells import counts_up
from synczsl.data.formats.listing import Listing
from synczsl.data.names import count_known, find_names, name_key, spelling
from synczsl.errors import InputError


def as_numbers(names: Sequence[str]) -> list[int]:
    """The different numbers that `names` are, sorted; or nothing, if any is no whole number."""
    spelt = {spelling(name) for name in set(names)}
    return sorted(map(int, spelt)) if all(name.isdecimal() for name in spelt) else []


def with_ids(class_list: Listing, labels: Sequence[str], others: Sequence[str]) -> Listing:
    """Numbered `labels` are places in a list that has no ids. They must show whether it counts from 0 or 1.

    `others` are the unseen classes, by name or by number. Every class but those has a label.
    """
    numbers, count = as_numbers(labels), len(class_list.names)
    if class_list.keys or not numbers or count_known(labels, class_list.names):
        return class_list
    numbers += as_numbers(others)
    unseen = {name_key(name) for name in others}
    starts = [start for start in (0, 1) if start <= min(numbers) and max(numbers) < start + count]

    def covers_every_class(start: int) -> bool:
        places = set(numbers)
        return all(at in places or name_key(x) in unseen for at, x in enumerate(class_list.names, start))

    starts = starts if len(starts) < 2 else list(filter(covers_every_class, starts))
    if len(starts) != 1:
        raise InputError(
            f"The labels run from {min(numbers)} to {max(numbers)}, which does not show how they count the "
            f"{count} names in {class_list.path}. Start each line there with its number."
        )
    return replace(class_list, keys=[str(starts[0] + place) for place in range(count)])


def by_name(names: Sequence[str], class_list: Listing | None) -> list[str]:
    """`names`, with each id replaced by the name that it stands for."""
    distinct = list(dict.fromkeys(names))
    if not (class_list and class_list.keys) or count_known(distinct, class_list.names) == len(distinct):
        return list(names)
    found = find_names(distinct, class_list.keys, str(class_list.path))
    counts = Counter(class_list.names)  # ImageNet has two cranes.
    pairs = zip(class_list.names, class_list.keys, strict=True)
    unique = [name if counts[name] == 1 else f"{name}, {key}" for name, key in pairs]
    return [unique[found[name]] if name in found else name for name in names]


def in_order(class_list: Listing | None) -> Sequence[str]:
    """The names as a matrix lists them: by their numbers, if those count them."""
    if class_list is None:
        return ()
    numbers = as_numbers(class_list.keys)
    if len(numbers) != len(class_list.names) or not counts_up(list(map(str, numbers))):
        return class_list.names
    numbers = [int(spelling(key)) for key in class_list.keys]
    return [name for _, name in sorted(zip(numbers, class_list.names, strict=True))]
