"""The limits that Linux's control groups put on this process, in either version of them."""

import math
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/")


def cpu_quota() -> float:
    """The cores' worth of time that it may take."""
    settings = _settings("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"])
    return min((n[0] / n[1] for n in settings if len(n) == 2 and all(n)), default=math.inf)


def memory_limits() -> list[int]:
    """In bytes. Each applies."""
    return [n[0] for n in _settings("memory", ["memory.limit_in_bytes"], ["memory.max"]) if n]


def _settings(controller: str, version_1: list[str], version_2: list[str]) -> Iterator[list[int]]:
    """The numbers in these files, for the process's group and for each group above it."""
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        top, group = _ROOT / "sys/fs/cgroup", Path(name.lstrip("/"))
        top, files = (top / controller, version_1) if controllers else (top, version_2)
        for level in (group, *group.parents):
            words = " ".join(_read(top / level / file) for file in files).split()
            if all(map(str.isdecimal, words)):
                yield list(map(int, words))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
