"""How much memory this process uses, and how much more it may take.

On Linux the kernel's files tell, with the limits that a cluster sets. Elsewhere psutil does.
"""

import ctypes
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4  # from malloc.h
_LARGE_BLOCK, _MAPPED_BLOCKS = 2**25, 2**16  # glibc's largest threshold, and its default count

# The names of ulimit -v and ulimit -d in /proc/self/limits, and of what they limit in status
_LIMITS = {"Max address space": "VmSize", "Max data size": "VmData"}
# limit, usage and the reclaimable part of the usage, for cgroup versions 2 and 1
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def resident() -> int:
    status = _fields(Path("/proc/self/status"))
    return status["VmRSS"] * 1024 if "VmRSS" in status else _psutil().Process().memory_info().rss


def peak_resident() -> int:
    if sys.platform == "linux":
        return _fields(Path("/proc/self/status")).get("VmHWM", 0) * 1024 or resident()
    if sys.platform == "win32":
        return _psutil().Process().memory_info().peak_wset
    import resource  # Windows has none

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def available(ranks_on_node: int = 1, root: Path = Path("/")) -> float:
    """The bytes that one of ``ranks_on_node`` ranks may still take.

    The least of its share of the node's free memory, its share of what each enclosing cgroup
    has left, and what ``ulimit -v`` and ``ulimit -d`` leave it.
    """
    node = _fields(root / "proc/meminfo").get("MemAvailable", 0) * 1024
    node = node or _psutil().virtual_memory().available
    share = min([node, *_cgroup_room(root)]) / ranks_on_node
    return max(min([share, *_ulimit_room(root)]), 0.0)


def _psutil() -> Any:
    import psutil  # only needed where there is no /proc

    return psutil


def _ulimit_room(root: Path) -> Iterator[int]:
    status = _fields(root / "proc/self/status")
    for line in _text(Path("/proc/self/limits")).splitlines():
        for name, field in _LIMITS.items():
            soft_limit = line.removeprefix(name).split()[0]
            if line.startswith(name) and soft_limit.isdigit():
                yield int(soft_limit) - status.get(field, 0) * 1024


def map_large_blocks() -> None:
    """Let glibc return a large block to the system when it is freed, as it does by default.

    SuperLU_DIST, which many builds of PETSc load, turns that off for the whole process. Blocks of
    columns would then leave holes in the heap, which count towards the peak.
    """
    _tune_malloc(_M_MMAP_THRESHOLD, _LARGE_BLOCK)
    _tune_malloc(_M_MMAP_MAX, _MAPPED_BLOCKS)
    _tune_malloc(_M_TRIM_THRESHOLD, -1)  # the heap shrinks only in give_back


@contextmanager
def reusing_large_blocks() -> Iterator[None]:
    """Take large blocks from the heap for a while.

    Each factorisation frees the workspace of the last and asks for the same again. Fresh pages
    for it would cost a tenth of the time on a 2-D mesh.
    """
    _tune_malloc(_M_MMAP_MAX, 0)
    try:
        yield
    finally:
        _tune_malloc(_M_MMAP_MAX, _MAPPED_BLOCKS)


def _from_glibc(name: str) -> Callable[..., int] | None:
    """A function of the C library, or None where that lacks it."""
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None


def _tune_malloc(setting: int, value: int) -> None:
    if tune := _from_glibc("mallopt"):
        tune(setting, value)


def give_back() -> None:
    """Return freed memory to the system. glibc keeps the many small blocks of a solver."""
    if trim := _from_glibc("malloc_trim"):
        trim(0)


def left_below(ceiling: float) -> float:
    """The bytes that this process may take until its resident size is ``ceiling``."""
    if math.isinf(ceiling):
        return ceiling
    give_back()
    return ceiling - resident()


def format_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"


def _cgroup_room(root: Path) -> Iterator[int]:
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        kind = "memory" if "memory" in controllers.split(",") else controllers
        if kind not in _CGROUP_FILES:
            continue
        limit_file, usage_file, cache = _CGROUP_FILES[kind]
        inner = Path(group.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / kind / part for part in (inner, *inner.parents)):
            limit, usage = _text(folder / limit_file), _text(folder / usage_file)
            if limit.isdigit() and usage.isdigit():
                statistics = _fields(folder / "memory.stat")
                yield int(limit) - int(usage) + sum(statistics.get(name, 0) for name in cache)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _fields(path: Path) -> dict[str, int]:
    """The lines ``name value`` or ``Name: value kB`` of a kernel file."""
    lines = (line.split() for line in _text(path).splitlines())
    return {w[0].rstrip(":"): int(w[1]) for w in lines if len(w) > 1 and w[1].isdigit()}
