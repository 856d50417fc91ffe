"""How much of the machine this process may use, which in a container or a batch job is not all."""

import functools
import os
import sys
from pathlib import Path, PurePosixPath
from typing import NamedTuple

#: Where Linux lists this process's control groups, and where their settings are.
_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


class Allowance(NamedTuple):
    """So many bytes of memory, and what sets that limit, as the start of a clause."""

    size: int
    source: str


def memory() -> Allowance:
    """Return the tightest of the limits on this process's memory."""
    import psutil

    limits = [Allowance(psutil.virtual_memory().total, "this machine has")]
    for folder in _control_groups():
        for size in _numbers(folder / "memory.max", folder / "memory.limit_in_bytes"):
            limits.append(Allowance(size, "this container or batch job allows"))
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        # These count what is merely reserved, of which the libraries alone have a lot.
        for kind, taken in (resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data):
            if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(Allowance(max(size - taken, 0), "this process's ulimit leaves"))
    return min(limits)


@functools.cache
def cores() -> int:
    """Return how many cores this process may keep busy."""
    import loky

    return int(loky.cpu_count())


def _control_groups() -> list[Path]:
    """Return the folders of this process's memory groups and all above, in versions 1 and 2."""
    folders = []
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            root = _GROUPS / "memory" if controllers else _GROUPS
            group = PurePosixPath(path.lstrip("/"))
            folders += [root / each for each in (group, *group.parents)]
    return folders


def _numbers(*files: Path) -> list[int]:
    """Return the positive numbers in `files`. No limit is written as "max" or as −1."""
    words = [word for file in files for word in _text(file).split()]
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""
