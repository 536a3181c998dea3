"""Reject input that cannot fit in memory, before it is allocated."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from accelplug.common.cgroups import memory_limits
from accelplug.files.errors import FileError, make_line_error

_STATUS_PATH = Path("/proc/self/status")


@cache
def get_memory_limit() -> int:
    """Return the bytes that this process may still allocate under the tightest limit."""
    usage = _read_memory_usage()
    remaining = [limit - usage.get("VmRSS", 0) for limit in memory_limits()]
    with suppress(AttributeError, ValueError, OSError):
        remaining.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if sys.platform != "win32":
        import resource

        for resource_id, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(resource_id)[0]) != resource.RLIM_INFINITY:
                remaining.append(limit - usage.get(name, 0))
    return max(min(remaining, default=1 << 40), 1 << 20)


def _read_memory_usage() -> dict[str, int]:
    """Return the sizes in /proc/self/status, in bytes, or nothing if it is absent."""
    try:
        rows = map(str.split, _STATUS_PATH.read_text(errors="replace").splitlines())
    except OSError:
        return {}
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[-1:] == ["kB"]}


def _format_size(size: float) -> str:
    return f"{size / 2**30:.3g} GiB" if size >= 1000 << 20 else f"{size / 2**20:.3g} MiB"


def check_memory(byte_count: float, description: str, line: int | None = None) -> None:
    """Raise if `description` is estimated to need more memory than the process may allocate."""
    if byte_count > get_memory_limit():
        message = (
            f"{description} is too large: it needs at least {_format_size(byte_count)}, and the "
            f"memory limit is {_format_size(get_memory_limit())}; check it, use a part of it, or "
            "allow more memory."
        )
        raise make_line_error(line, message) if line else FileError(message)
