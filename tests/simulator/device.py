"""The devices' state: the current one, their handles, and a log of all they are asked to do."""

import ctypes
import itertools
import threading
import zlib
from typing import NamedTuple

from tests.simulator.native import HERE, CudaError, Status, compile_c

DEVICE_COUNT = 2
PRELUDE = (HERE / "prelude.h").read_text()
_SCHEDULER = "".join((HERE / name).read_text() for name in ("races.c", "scheduler.c"))
# Kernels find the C library through the scheduler, which saves linking each of them to it.
scheduler = compile_c(
    PRELUDE + _SCHEDULER, "-O2", "-Wl,-Bsymbolic,--no-as-needed", "-lm", mode=ctypes.RTLD_GLOBAL
)
scheduler.launch.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_uint64] * 4

# The package's docstring describes these records.
log = []
streams = []
launches = []
pinned = []
gemms = []
sparse_buffers = {}
races = []  # Those found in this test, which fail it even if the error was caught.

objects = {}
_owners = {}  # Handle -> the device that was current when it was made
_handles = itertools.count(4096)


class _Current(threading.local):
    id = 0


current = _Current()  # Each thread of the host has its own current device.


class Launch(NamedTuple):
    name: str
    grid: tuple[int, int, int]
    block: tuple[int, int, int]
    bytes_read: int  # From global memory.


class Gemm(NamedTuple):
    dtype: str
    compute_type: int | None  # cublasComputeType_t, if the call takes one.
    math_mode: int  # cublasMath_t


def clear_records():
    for record in (log, streams, launches, pinned, gemms, sparse_buffers):
        record.clear()


def put(address, value, kind=ctypes.c_uint64):
    kind.from_address(address).value = value


def new_handle(address, content=None):
    handle = next(_handles)
    objects[handle], _owners[handle] = content, current.id
    put(address, handle)


def destroy(handle):
    del objects[handle]
    _owners.pop(handle, None)


def is_current(handle):
    """The default streams, which are not made, belong to every device."""
    return _owners.get(handle, current.id) == current.id


def require_current(*handles):
    if not all(map(is_current, handles)):
        raise CudaError(Status.INVALID_HANDLE, "a handle of another device")


def launched(label, stream):
    log.append(label)
    streams.append(stream)


def seed(text):
    """Fix the order of the blocks and threads of the launches that follow."""
    ctypes.c_uint64.in_dll(scheduler, "seed").value = zlib.crc32(text.encode())
