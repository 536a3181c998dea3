"""What is too large is refused before it fills the memory."""

import gzip
import io
import os
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io

from accelplug.common import cgroups
from accelplug.files import limits
from tests.support import saved, workbook

MB = 1 << 20
# The child reports its peak, in KiB, as its last line.
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
from accelplug.cli import main
status = main(sys.argv[1:])
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
sys.exit(status)
"""


def make_repeating_gzip(piece, megabytes, start=b""):
    """A small gzip file: its members are read as one stream."""
    return gzip.compress(start) + gzip.compress(piece * (MB // len(piece))) * megabytes


def forge_member_size(content, name, size):
    """A ZIP archive whose directory gives this size for a member."""
    at = content.rindex(b"PK\1\2", 0, content.rindex(name.encode()))
    return content[: at + 24] + struct.pack("<I", size) + content[at + 28 :]


def make_zip(name):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        file.writestr(name, "1,2\n")
    return buffer.getvalue()


def make_mat(size):
    content = saved(scipy.io.savemat, {"X": np.ones((2, 2))})
    packed = zlib.compress(struct.pack("<II", 14, size) + content[136:])
    return content[:128] + struct.pack("<II", 15, len(packed)) + packed


def make_parquet(rows):
    chunk = pa.array(np.zeros(1 << 20, np.int8))
    column = pa.chunked_array([chunk] * (rows >> 20))
    return saved(lambda file: pq.write_table(pa.table({"x": column, "y": column}), file))


FILES = {
    "one line": (lambda: make_repeating_gzip(b"1,", 100, b"a,y\n"), "a line of"),
    "many lines": (lambda: make_repeating_gzip(b"1,2\n", 3000), "too large"),
    "short lines": (lambda: make_repeating_gzip(b"1,2\n", 200), "lines is too large"),
    "many cells": (lambda: make_repeating_gzip(b"1," * 511 + b"1\n", 200), "columns is too large"),
    "libsvm": (
        lambda: make_repeating_gzip(
            b"1" + b"".join(b" %d:1" % j for j in range(1, 100)) + b"\n", 250
        ),
        "entries is too large",
    ),
    "zip": (lambda: forge_member_size(make_zip("t.csv"), "t.csv", 3 << 30), "too large"),
    "npz": (lambda: forge_member_size(saved(np.savez, X=[1]), "X.npy", 3 << 30), "too large"),
    "narrow npz": (lambda: saved(np.savez_compressed, X=np.zeros((20_000, 10_000), bool)), "needs"),
    "xlsx": (
        lambda: forge_member_size(workbook(a=[[1]]), "xl/worksheets/sheet1.xml", 1 << 30),
        "too large",
    ),
    "xlsx with a distant cell": (
        lambda: workbook(a=[[1], *[[]] * 10_000, [None] * 9999 + [1]]),
        "a sheet of 10,002 rows × 10,000 columns",
    ),
    "mat": (lambda: make_mat(3 << 30), "too large"),
    "parquet": (lambda: make_parquet(32 << 20), "rows × 2 columns is too large"),
}


def run_with_memory_cap(path):
    command = [sys.executable, "-c", CAPPED, "solve", path, "--loss", "huber"]
    threads = {"OPENBLAS_NUM_THREADS": "2"}  # Each reserves addresses.
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | threads)


@pytest.mark.skipif(sys.platform != "linux", reason="it needs ulimit -v and /proc")
@pytest.mark.parametrize("name", FILES)
def test_under_a_cap_of_2_gb(tmp_path, name):
    make, message = FILES[name]
    (tmp_path / "data").write_bytes(make())
    run = run_with_memory_cap(tmp_path / "data")
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)
    assert message in run.stderr
    assert "limit is" in run.stderr
    assert int(run.stdout) < 700_000


@pytest.mark.skipif(sys.platform != "linux", reason="it needs ulimit -v and /proc")
def test_a_small_file_is_still_solved_under_the_cap(tmp_path):
    columns = {"x": [1.0, 2, 3], "y": [2.0, 4, 7]}
    pq.write_table(pa.table(columns), tmp_path / "data")
    assert "converged" in run_with_memory_cap(tmp_path / "data").stdout


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/jobs/7\n", "jobs/memory.max"),
        ("5:cpu:/\n4:memory:/jobs/7\n", "memory/jobs/7/memory.limit_in_bytes"),
        ("4:memory:/seen/only/from/outside\n", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_cgroup_limits_the_memory(tmp_path, monkeypatch, load, groups, file):
    for name, text in {
        "proc/self/cgroup": groups,
        "status": "Name:\tpython\nVmRSS:\t  20480 kB\n",
        "sys/fs/cgroup/jobs/7/memory.max": "max\n",
        f"sys/fs/cgroup/{file}": f"{28 * MB}\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_STATUS_PATH", tmp_path / "status")
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    try:
        with pytest.raises(ValueError, match="limit is 8 MiB"):
            load(make_repeating_gzip(b"1,2\n", 3))
    finally:
        limits.get_memory_limit.cache_clear()
