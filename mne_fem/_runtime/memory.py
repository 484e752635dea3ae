"""Refusing, before it starts, a job that cannot fit in memory."""

import math
from pathlib import Path

import psutil

# What a forward solution on hexahedra takes at its peak, with two threads.
HEXAHEDRAL_BYTES = 2400
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# By controller: the files that hold the limit and the use, and the entry of
# memory.stat for cached files, which the kernel gives back on demand.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def _room_in(folder: Path, limit: str, used: str, cached: str) -> float:
    try:
        room = int((folder / limit).read_text()) - int((folder / used).read_text())
        words = (folder / "memory.stat").read_text().split()
        return room + int(words[words.index(cached) + 1])
    except (OSError, ValueError):  # no such group, or no limit
        return math.inf


def available_memory() -> float:
    """Return the bytes still to be had, within a container's or batch job's limit."""
    room = float(psutil.virtual_memory().available)
    try:
        groups = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return room
    for _, controller, path in groups:
        if controller in _CGROUP_FILES:
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                folder = _CGROUPS / controller / level
                room = min(room, _room_in(folder, *_CGROUP_FILES[controller]))
    return max(room, 1.0)


def check_memory(
    n_unknowns: float,
    bytes_each: float = HEXAHEDRAL_BYTES,
    *,
    job: str = "A forward solution on this mesh",
    resolution: float | None = None,
    power: float = 3.0,
    remedy: str = "Use a coarser mesh",
) -> None:
    """Raise MemoryError if ``n_unknowns * bytes_each`` bytes are not available.

    Given the ``resolution`` in mm, the message names one that would fit, taking the
    unknowns to grow as ``resolution ** -power``. Otherwise it offers ``remedy``.
    """
    needed, available = float(n_unknowns) * bytes_each, available_memory()
    if needed <= available:
        return
    if resolution is not None:
        fitting = resolution * (needed / (0.8 * available)) ** (1 / power)
        remedy = f"Use resolution={math.ceil(10 * fitting) / 10:g} (mm) or coarser"
    raise MemoryError(
        f"{job} needs about {needed / 1e9:.3g} GB of memory, but only "
        f"{available / 1e9:.3g} GB is available. {remedy}, or free some memory."
    )
