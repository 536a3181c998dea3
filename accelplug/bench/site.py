"""Have asv build its site, from files that are written for it afresh in a temporary folder.

Its pages put text into HTML unescaped, so they get only characters that mean nothing there.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from msgspec.structs import asdict

from accelplug.bench.runs import Run
from accelplug.bench.suite import grid
from accelplug.bench.suite.grid import Key

PAGE, COMMITS = "backends.html", "commits.json"
_THRESHOLD = 0.25  # Two runs may differ by a fifth.
_FORMAT = 2  # That of asv's results and its list of benchmarks.
_SETTINGS = {
    "version": 1,
    "project": "accelplug",
    "project_url": PAGE,
    "show_commit_url": f"{PAGE}#",
    "hash_length": 1000,
    "plugins": [".accelplug.bench.asv_plugin"],
    "repo": ".",
    "dvcs": "runs",
    "branches": ["runs"],
    "results_dir": "results",
    "html_dir": "html",
    "regressions_thresholds": {".*": _THRESHOLD},
    "regressions_first_commits": {grid.BANDWIDTH: None},
}


def commits(runs: Sequence[Run]) -> dict[str, Run]:
    """To asv each run is a commit. It is named for accelplug's, for each plugin's, and the time."""
    found: dict[str, Run] = {}
    for run in runs:
        parts = [
            (each.short_commit or each.version)
            if name == "accelplug"
            else "_".join(filter(None, [name, each.version, each.short_commit]))
            for name, each in run.packages.items()
        ]
        parts.append(time.strftime("%Y%m%dT%H%M%S", time.gmtime(run.time)))
        name = "~".join(re.sub(r"[^A-Za-z0-9.]", "_", part) for part in parts)
        found[f"{name}~{run.name}" if name in found else name] = run
    return found


def build(output: Path, runs: Sequence[Run]) -> None:
    """asv empties the folder that it is given, so that is never the user's."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for path, content in _files(runs).items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_text(json.dumps(content))
        # From that folder, a relative path would no longer lead to accelplug.
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        command = [sys.executable, "-m", "asv", "publish"]
        done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
        if done.returncode:
            raise ValueError(f"asv could not build its site:\n{done.stdout}{done.stderr}")
        _draw_points(folder / "html" / "summarygrid.js")
        shutil.rmtree(output / "graphs", ignore_errors=True)
        shutil.copytree(folder / "html", output, dirs_exist_ok=True)


def _draw_points(script: Path) -> None:
    """The front page draws only lines, which leaves it empty after one run."""
    text = script.read_text(encoding="utf-8")
    text = text.replace("lines: {", "points: {show: true}, lines: {")
    script.write_text(text.replace("yaxis: {", "yaxis: {autoscaleMargin: 0.5,"), encoding="utf-8")


def _files(runs: Sequence[Run]) -> dict[str, Any]:
    """A series is known by its machine's name alone, so it goes on through any change of code."""
    named = commits(runs)
    files: dict[str, Any] = {
        "asv.conf.json": _SETTINGS,
        COMMITS: {"times": {name: run.time for name, run in named.items()}, "tags": _tags(named)},
        "results/benchmarks.json": _benchmarks(runs),
    }
    folders = {machine: f"results/{i}" for i, machine in enumerate({r.machine for r in runs})}
    for commit, run in named.items():
        details = asdict(run.hardware) | run.environment
        details = {_plain(name): _plain(text) for name, text in details.items()}
        machine = {"machine": run.machine}
        files[f"{folders[run.machine]}/machine.json"] = details | machine | {"version": 1}
        files[f"{folders[run.machine]}/{run.name}.json"] = {
            "version": _FORMAT,
            "commit_hash": commit,
            "date": round(1000 * run.time),
            "params": machine,
            "env_name": "",
            "python": "",
            "requirements": {},
            "result_columns": ["result", "params"],
            "results": {
                name: [[_value(run, Key(name, each)) for each in product(*axes)], _spelled(axes)]
                for name, axes in grid.axes_of(run.points).items()
            },
        }
    return files


def _value(run: Run, key: Key) -> float | None:
    return run.points[key].value if key in run.points else None


def _benchmarks(runs: Sequence[Run]) -> dict[str, Any]:
    return {"version": _FORMAT} | {
        name: {
            "name": name,
            "pretty_name": grid.TITLES[name],
            "code": f"{grid.TITLES[name]}; smaller is better",
            "type": "track",
            "unit": "bytes" if name == grid.MEMORY else "seconds",
            "param_names": grid.AXES[name],
            "params": _spelled(axes),
        }
        for name, axes in grid.axes_of(key for run in runs for key in run.points).items()
    }


def _spelled(axes: list[list[Any]]) -> list[list[str]]:
    return [[repr(_plain(v) if isinstance(v, str) else v) for v in axis] for axis in axes]


def _tags(named: dict[str, Run]) -> dict[str, str]:
    """Where a package, or a machine's library, first has a new version."""
    tags, seen = dict[str, str](), dict[tuple[str, str], str]()
    for commit, run in named.items():
        for name, version in (run.packages | run.libraries).items():
            if seen.setdefault((run.machine, name), text := str(version)) != text:
                seen[run.machine, name] = text
                tags.setdefault(_plain(f"{name} {text}"), commit)
    return tags


def _plain(text: str) -> str:
    return re.sub(r"[^\w .,:;()/@+=*-]", "_", text)
