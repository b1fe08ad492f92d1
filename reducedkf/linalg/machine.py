"""How much memory this process may have."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@functools.cache
def machine_memory() -> float:
    """The bytes of physical memory, or a container's limit if that is less. Infinite if unknown."""
    return min([_physical_memory(), *map(_read_limit, _limit_files())])


def _physical_memory() -> float:
    try:
        pages, page_size = os.sysconf("SC_PHYS_PAGES"), os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf  # as on Windows, which itself refuses at once what it cannot hold
    return pages * page_size if pages > 0 and page_size > 0 else math.inf


def _limit_files() -> Iterator[Path]:
    """Where Linux may keep a limit: in this process's control group, or in any above it."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:  # version 2
                yield _GROUPS / level / "memory.max"
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / level / "memory.limit_in_bytes"


def _read_limit(file: Path) -> float:
    try:
        return int(file.read_text())
    except (OSError, ValueError):  # no such file, or "max"
        return math.inf
