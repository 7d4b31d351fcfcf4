"""The memory that this process may still take: the machine's, its cgroups' and its own limit."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import psutil

_OWN = Path("/proc/self")
# The file with a group's limit, and the entry of memory.stat for what cannot be reclaimed.
_FILES = {"cgroup2": ("memory.max", "anon"), "cgroup": ("memory.limit_in_bytes", "total_rss")}


def free_memory() -> int:
    """In bytes."""
    return max(min(int(psutil.virtual_memory().available), *cgroup_room(_OWN), _address_room()), 0)


def cgroup_room(process: Path) -> Iterator[int]:
    """What is left in each group from the `process`'s own upwards. Slurm limits a parent."""
    for kind, folder in _groups(process):
        limit_file, used = _FILES[kind]
        with contextlib.suppress(OSError, ValueError):  # This one has no limit.
            limit, statistics = int((folder / limit_file).read_text()), ""
            with contextlib.suppress(OSError):
                statistics = (folder / "memory.stat").read_text()
            taken = re.search(rf"(?m)^{used} (\d+)", statistics)
            yield limit - (int(taken[1]) if taken else 0)


def _groups(process: Path) -> Iterator[tuple[str, Path]]:
    try:
        memberships, mounts = (
            (process / name).read_text(errors="replace") for name in ("cgroup", "mountinfo")
        )
    except OSError:  # Not Linux.
        return
    own = {
        "cgroup" if controllers else "cgroup2": Path(path)
        for controllers, path in re.findall(r"(?m)^\d+:([^:]*):(.*)$", memberships)
        if not controllers or "memory" in controllers.split(",")
    }
    pattern = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)"
    for root, place, kind, options in re.findall(pattern, mounts):
        if kind in own and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container sees a part of the tree, and may be told a path from outside it.
            inside = own[kind].is_relative_to(root) and ".." not in own[kind].parts
            below = own[kind].relative_to(root) if inside else Path()
            yield from ((kind, place / each) for each in (below, *below.parents))


def _address_room() -> int:
    """Under `ulimit -v`."""
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else -1
    return int(limit - process.memory_info().vms) if limit >= 0 else 2**63
