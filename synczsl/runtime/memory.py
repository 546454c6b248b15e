"""How much main memory this process may still take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def free_memory() -> int:
    """The machine's free bytes, or what a container's or a Slurm job's limit leaves."""
    used = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(max(limit - used, 0) for limit in _limits())])


def _limits() -> Iterator[int]:
    """Read cgroup limits: a container's at the root, Slurm's on an ancestor of the process's group."""
    groups = {"": "/", "memory": "/"}  # by controller: version 2 has one tree, with no name
    with suppress(OSError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= {name: group for name in controllers.split(",") if name in groups}
    for tree, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group_path = Path(groups[tree].lstrip("/"))
        for ancestor in (group_path, *group_path.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((GROUPS / tree / ancestor / file).read_text())
