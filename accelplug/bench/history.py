"""The runs that a folder holds, each in a file of its own, so that histories merge by copying."""

import json
import math
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from accelplug.bench import format1
from accelplug.bench.runs import VERSION, Later, Run, from_json, to_json
from accelplug.bench.suite import grid
from accelplug.files.atomic import open_atomically

FOLDER = "history"
_MARK, _RUNS = "runs.json", "runs"
# A full run of 20 methods on 4 backends takes 1 MB, and a default one 40 kB.
_LARGEST_FILE, _MOST_MERGED_BYTES, _MOST_MERGED_RUNS = 8 << 20, 256 << 20, 5000
# For each run, asv's site holds every combination of the parameters that any run has. Its time
# grows with the square of their number, and at these limits is a few minutes.
_MOST_MACHINES, _MOST_COMBINATIONS, _MOST_IN_ALL_RUNS = 50, 5000, 500_000
_CLOCKS_DIFFER = 86_400  # Seconds. A run from further ahead would hide all later ones.


def exists(folder: Path) -> bool:
    return (folder / _MARK).exists() or bool(_files(folder)[0])


def load(folder: Path) -> list[Run]:
    """Oldest first."""
    entries = _read(folder / _MARK, format1.listed) if (folder / _MARK).exists() else {}
    current, old = _files(folder)
    found = [_read(path, from_json) for path in current]
    found += [_read(path, partial(format1.converted, entries=entries)) for path in old]
    return in_order(found)


def in_order(runs: Iterable[Run]) -> list[Run]:
    """Oldest first. Of two with one name, the first stays."""
    found = {run.name: run for run in reversed([*runs]) if run.points}
    return sorted(found.values(), key=lambda run: (run.time, run.name))


def merged(runs: Sequence[Run], source: Path) -> list[Run]:
    """With those of a stranger's output folder, or of the history within it."""
    folder = source / FOLDER if exists(source / FOLDER) else source
    files = [path for paths in _files(folder) for path in paths]
    if not files:
        raise ValueError(
            f"{source} is neither an output folder of bench with runs, nor the history in one."
        )
    size = sum(path.lstat().st_size for path in files)
    if len(files) > _MOST_MERGED_RUNS or size > _MOST_MERGED_BYTES:
        raise ValueError(
            f"{source} holds over {_MOST_MERGED_RUNS:,} runs or {_MOST_MERGED_BYTES >> 20} MB; "
            f"remove the oldest from its {_RUNS} folder."
        )
    new = load(folder)
    if late := [run for run in new if run.time > time.time() + _CLOCKS_DIFFER]:
        raise ValueError(f"Run {late[0].name} of {source} is dated in the future; remove its file.")
    found = in_order([*runs, *new])
    axes = grid.axes_of(key for run in found for key in run.points)
    combinations = sum(math.prod(map(len, values)) for values in axes.values())
    too_many = combinations > min(_MOST_COMBINATIONS, _MOST_IN_ALL_RUNS / max(len(found), 1))
    if too_many or len({run.machine for run in found}) > _MOST_MACHINES:
        raise ValueError(
            f"With {source} there would be too many machines, methods, backends or runs for one "
            "site; merge fewer."
        )
    return found


def save(folder: Path, runs: Sequence[Run]) -> None:
    """Add those that are missing. Files of the earlier format go once their runs are safe."""
    (folder / _RUNS).mkdir(parents=True, exist_ok=True)
    current, old = _files(folder)
    stored = {_read(path, from_json).name for path in current}
    for run in runs:
        if run.name not in stored:
            _write(folder / _RUNS / f"{run.machine}-{run.name}.json", to_json(run))
    _write(folder / _MARK, {"version": VERSION})
    if old:
        format1.remove(folder)


def _files(folder: Path) -> tuple[list[Path], list[Path]]:
    """Of runs, and of asv's results. A hidden one is an editor's, or an archiver's."""
    return sorted(folder.glob(f"{_RUNS}/[!.]*.json")), format1.result_files(folder)


def _read[T](path: Path, parse: Callable[[Any], T]) -> T:
    try:
        if path.is_symlink() or not path.is_file():
            raise ValueError("it is not a regular file")
        if path.stat().st_size > _LARGEST_FILE:
            raise ValueError(f"it is over {_LARGEST_FILE >> 20} MB")
        return parse(json.loads(path.read_bytes()))
    except Later:
        raise ValueError(f"{_shown(path)} is from a later accelplug; upgrade.") from None
    except ValueError as error:
        fault = str(error)
    except (LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
        fault = "it is not the record of a run"
    raise ValueError(f"{_shown(path)} is damaged ({fault}); restore it or remove it.")


def _shown(path: Path) -> str:
    """A stranger's name for a file must not drive the terminal."""
    return str(path) if str(path).isprintable() else repr(str(path))


def _write(path: Path, content: Any) -> None:
    with open_atomically(path) as file:
        file.write(json.dumps(content).encode())
