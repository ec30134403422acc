"""What SLURM says of the job, through its variables; and what a job says to SLURM."""

import math
import os
import time
from collections import Counter
from collections.abc import Sequence

from tbmor.engines.machine import Allocation

MOST_RANKS = 10**6
_SHORTEST_WARNING = 300  # seconds before the time limit, of which SLURM may be off by 60
_RESERVE, _LONGEST_RESERVE = 0.1, 300.0  # of the time left, and seconds: to stop and to requeue
_LOPSIDED = 2  # a node with over this many times the ranks of another


def _number(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def seconds_left() -> float:
    """Until the job should have stopped; infinite if its end is not known."""
    if not (end := _number("SLURM_JOB_END_TIME")) or (left := end - time.time()) <= 0:
        return math.inf
    return left - min(_RESERVE * left, _LONGEST_RESERVE)


def memory() -> float:
    """The bytes granted on this node. By default no cgroup enforces them."""
    by_core = _number("SLURM_MEM_PER_CPU") * _number("SLURM_CPUS_ON_NODE")
    return 2.0**20 * (_number("SLURM_MEM_PER_NODE") or by_core) or math.inf


def directives(allocation: Allocation, seconds: float, round_seconds: float) -> list[str]:
    """The lines of a script that asks for this. The warning leaves time for two rounds."""
    warning = max(60 * math.ceil(2 * round_seconds / 60), _SHORTEST_WARNING)
    hours, minutes = divmod(math.ceil((seconds + 2 * warning) / 60), 60)
    options = [
        f"--nodes={allocation.nodes}",
        f"--ntasks-per-node={allocation.ranks // allocation.nodes}",
        f"--mem={_slurm_size(allocation.node_bytes)}",
        f"--time={hours:02}:{minutes:02}:00",
        f"--signal=USR1@{warning}",
        "--requeue",
    ]
    return [f"#SBATCH {option}" for option in options]


def _slurm_size(count: float) -> str:
    mebibytes = math.ceil(count / 2**20)
    return f"{mebibytes}M" if mebibytes % 1024 else f"{mebibytes // 1024}G"


def lopsided(hosts: Sequence[str]) -> str:
    """A warning if the ranks, on these hosts, are spread very unevenly."""
    counts = sorted(Counter(hosts).values(), reverse=True)
    if counts[0] <= _LOPSIDED * counts[-1]:
        return ""
    return (
        f"the nodes have from {counts[-1]} to {counts[0]} ranks, and the plan follows the rank "
        "with the least memory; ask for --ntasks-per-node"
    )
