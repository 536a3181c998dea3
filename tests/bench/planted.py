"""Runs with invented times, so that no test depends on how long anything takes."""

import itertools

from msgspec.structs import replace

from accelplug.bench.runs import Hardware, Package, Run
from accelplug.bench.suite import grid
from accelplug.bench.suite.measurement import Point

_counter = itertools.count(1)


def step(method="gd", backend="numpy", entries=10**4):
    return grid.Key(grid.STEPS, (method, backend, "least squares", entries, "float64"))


def planted(times, version="1", **fields):
    """`times` has seconds or a `Point` for each key. Each run is an hour after the one before."""
    number = next(_counter)
    backends = [*dict.fromkeys(key.named["backend"] for key in times)]
    run = Run(
        name=f"{number:016x}",
        time=1.7e9 + 3600 * number,
        machine="desk",
        hardware=Hardware("Some CPU", "2", "8 GiB", "Linux", "x86_64"),
        packages={
            "accelplug": Package("0.1.0", "abcdef01" * 5, "same"),
            "mine": Package(version, None, f"digest of {version}"),
        },
        libraries={"numpy": "2.3"},
        threads=2,
        devices=dict.fromkeys(backends, "a device"),
        on_host=backends,
        loaded=False,
        points={key: t if isinstance(t, Point) else Point(t) for key, t in times.items()},
    )
    return replace(run, **fields)


def all_text(folder):
    """The names and the contents of its files."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return "\n".join(f"{p.relative_to(folder)} {p.read_text(errors='replace')}" for p in files)
