"""Whether and when a solve copies its CSR matrix into the tiles of `tile_kernels.py`.

A gradient over the tiles has the same bits as one over the rows, so no result shows when, or
whether, the copy was made. It lasts only as long as the backend's session.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from accelplug.backends.numpy import buffers, tile_kernels
from accelplug.backends.numpy.layouts import Layout, Table
from accelplug.backends.numpy.threads import run_all
from accelplug.backends.numpy.tile_kernels import WIDTH
from accelplug.files.limits import get_memory_limit

# Gradients before the copy: more than a default fit of under 100 steps usually takes. The copy and
# its trial cost about 8, so a solve that ends just then loses 5%.
_LONG_RUN = 150
_MEMORY_SHARE = 0.25  # Of what is available. The rest is for the solve, and for other processes.
_LEAST_ENTRIES = 1 << 20  # Below this, a run would seldom win back the loading of two kernels.
# The rows in a band. The first keeps z in the level-1 cache beside x. The last, rounded up to whole
# blocks, still fits in 16 bits.
_HEIGHTS = (1024, 2048, 4096, 8192, 16_384, 32_768)
_CACHE_LINES = 512  # A common level-1 cache.
_LEAST_MISSES = 0.7  # Tiles are no faster unless this share of CSR's reads of x miss that cache.
_SAMPLES, _SAMPLE_ENTRIES = 8, 8192  # A sample is long enough that filling the cache counts little.
_MEMINFO = Path("/proc/meminfo")


class Tiles:
    """A copy of each thread's rows, in bands of this height."""

    def __init__(self, A: Layout, height: int) -> None:
        self.ranges, self.height, self.dtype = A.ranges(), height, A.dtype
        self.across = -(-A.shape[1] // WIDTH)
        self.parts = []
        starts = A.table.items[2]
        for lo, hi in self.ranges:
            entries, bands = int(starts[hi] - starts[lo]), -(-(hi - lo) // height)
            edges = np.empty(bands * self.across + 1, np.intp)
            arrays = edges, np.empty(entries, np.uint32), np.empty(entries, A.dtype)
            self.parts.append((*A.table.items, lo, hi, height, self.across, *arrays))

    def fill(self) -> bool:
        """False if a row is not sorted by column: tiles would change the order of its sum."""
        # A taller band has emptier diagonals, so more of them share a counter.
        shift = (self.height // _HEIGHTS[0]).bit_length() - 1
        keys = self.across * (((self.height + WIDTH) >> shift) + 1)
        tables, done = self._tables(), np.zeros((len(self.parts), 1), bool)
        calls = [
            (table.words, shift, np.empty(keys + 1, np.intp), flag)
            for table, flag in zip(tables, done, strict=True)
        ]
        run_all(tile_kernels.copy_kernel(tables[0].dtypes), calls, tables)
        return bool(done.all())

    def sweeps(self) -> list[tuple[int, Table]]:
        """The address of each thread's sweep, and its A, for one gradient."""
        return [(tile_kernels.sweep_address(table.dtypes), table) for table in self._tables()]

    def _tables(self) -> list[Table]:
        """The scratch is new, since a thread of an interrupted gradient may still use the last."""
        return [Table((*part, np.empty(self.height, self.dtype))) for part in self.parts]


@dataclass
class _Use:
    """What one session has done with one matrix."""

    gradients: int = 0
    tiles: Tiles | None = None


def for_gradient(A: Layout, agree: Callable[[Tiles], bool]) -> Tiles | None:
    """Count a gradient for an x with one column, and return the tiles if it should use them.

    New tiles are kept only if they `agree` with the rows, to the bit. A compiler for another
    processor might fuse a multiplication and an addition in just one of the two loops.
    """
    if A.name != "csr" or A.entries < _LEAST_ENTRIES or (uses := buffers.by_owner()) is None:
        return None
    use: _Use = uses.setdefault(A, _Use())
    use.gradients += 1
    if use.gradients == _LONG_RUN + 1:
        with suppress(MemoryError):
            if (tiles := _build(A)) and agree(tiles):
                use.tiles = tiles
    # Another number of threads has other sums.
    return use.tiles if use.tiles and use.tiles.ranges == A.ranges() else None


def _build(A: Layout) -> Tiles | None:
    m, n = A.shape
    # Every band reads all of x and g, so it should have an entry for each column, on average.
    height = next((h for h in _HEIGHTS if min(h, m) * A.entries >= m * n), None)
    if height is None or _miss_share(A) < _LEAST_MISSES:
        return None
    counters = 2 * n * len(A.ranges())  # Of the sort, at most.
    if A.entries * (A.dtype.itemsize + 4) + 8 * counters > _MEMORY_SHARE * _available_memory():
        return None
    tiles = Tiles(A, -(-height // A.block) * A.block)
    return tiles if tiles.fill() else None


def _miss_share(A: Layout) -> float:
    """The share of CSR's reads of x that miss a direct-mapped cache, in samples of the entries.

    It is small if the columns are few, or a few are popular, or nearby entries have nearby columns.
    """
    columns = A.table.items[1][: A.entries]
    firsts = (A.entries * i // _SAMPLES for i in range(_SAMPLES))
    sample = np.concatenate([columns[first : first + _SAMPLE_ENTRIES] for first in firsts])
    lines = sample // (buffers.LINE_BYTES // A.dtype.itemsize)
    lines = lines[np.argsort((lines % _CACHE_LINES).astype(np.uint16), kind="stable")]
    return float(np.mean(lines[1:] != lines[:-1]))


def _available_memory() -> int:
    """The bytes that the process's limits leave now, and that the machine has to spare."""
    limit = get_memory_limit.__wrapped__()
    with suppress(OSError, IndexError, ValueError):
        return min(limit, 1024 * int(_MEMINFO.read_text().split("MemAvailable:")[1].split()[0]))
    return limit
