"""How many API processes the machine, or the container, has room for."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# Each also computes in several threads. More would use up PostgreSQL's default connections.
_MOST_PROCESSES = 8
_BYTES_EACH = 2**31  # room for a process's peak under load, and its cache of models


def default_processes(root: Path = Path("/")) -> int:
    """One for each core that this process may use, as far as memory allows."""
    if sys.platform != "linux":
        return 1  # macOS's libraries are not safe after a fork
    cores, memory = float(len(os.sched_getaffinity(0))), float(psutil.virtual_memory().total)
    for group in _control_groups(root):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if quota := _limits(group, *files):
                cores = min(cores, quota[0] / quota[1])
        memory = min(
            [memory, *_limits(group, "memory.max"), *_limits(group, "memory.limit_in_bytes")]
        )
    return max(1, min(math.ceil(cores), int(memory // _BYTES_EACH), _MOST_PROCESSES))


def _control_groups(root: Path) -> Iterator[Path]:
    """This process's cgroups, of version 1 or 2, and those above them, whose limits hold too."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            for folder in (own, *own.parents):
                yield root / "sys/fs/cgroup" / controllers / folder


def _limits(group: Path, *files: str) -> list[int]:
    """Empty where there is no such file, or it says `max` or -1."""
    try:
        numbers = [int(word) for name in files for word in (group / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []
