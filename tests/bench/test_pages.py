"""backends.html, and asv's site."""

import json
import re

import pytest

from accelplug.bench import dashboard
from accelplug.bench.figures import Figures, advice
from accelplug.bench.page import page
from accelplug.bench.suite import grid
from accelplug.bench.suite.measurement import Point
from tests.bench.planted import planted, step

NUMPY, JAX = step(), step(backend="jax")


@pytest.mark.parametrize(("before", "after"), [(1, 1), (3, 1), (3, 3)])
def test_asv_lists_a_slowdown_across_environments_but_no_speed_up_or_noise(tmp_path, before, after):
    runs = []
    for k in range(before + after):
        factor, noise = 2 if k >= before else 1, 1 + 0.15 * (k % 2)
        times = {"slower": factor, "faster": 1 / factor, "noisy": noise}
        times = {step(method): 1e-5 * t for method, t in times.items()}
        runs.append(planted(times, str(factor), libraries={"python": f"3.1{factor}"}))
    dashboard.publish(tmp_path, runs)
    found = json.loads((tmp_path / "regressions.json").read_text())["regressions"]
    assert {re.search(r"\('(\w+)", entry[0])[1] for entry in found} == {"slower"}
    index = json.loads((tmp_path / "index.json").read_text())
    assert index["tags"] == {"mine 2": before, "python 3.12": before}
    last = index["revision_to_hash"][str(len(runs) - 1)]
    assert last.startswith("abcdef01~mine_2~")
    assert f'<tr id="{last}">' in (tmp_path / "backends.html").read_text()
    assert "points: {show: true}" in (tmp_path / "summarygrid.js").read_text()


def test_the_page_needs_no_network_and_shows_the_spread_and_the_loop():
    html = page([planted({NUMPY: Point(1e-3, 0.04, "numba loop"), JAX: Point(2e-3, 0.2, "jit")})])
    assert re.search(
        r"class=best[^>]*>1,000\* <small>±4%</small></td><td[^>]*>500 <small>±20%", html
    )
    assert "<svg" in html
    assert 'href="index.html"' in html
    assert not re.search(r"<script|<link|src=|href=.http", html)


def test_old_numbers_are_marked_and_never_ranked():
    html = page([planted({NUMPY: 1e-4, JAX: 1e-3}), planted({NUMPY: 2e-3}, "2")])
    assert re.search(r'<td title="[^"]*mine 2">500</td><td class=old[^>]*mine 1">1,000†', html)
    assert "class=best" not in html
    assert "No backend is named fastest" in html
    assert "is fastest" not in html


def test_machines_stand_side_by_side_and_each_has_its_winner():
    gpu = {NUMPY: 1e-2, step(backend="cupy"): 1e-4}
    html = page([planted({NUMPY: 1e-3, JAX: 2e-3}), planted(gpu, machine="server", loaded=True)])
    assert "<th colspan=2>desk</th><th colspan=2>server</th>" in html
    assert re.findall(r"class=best[^>]*>([\d,]+)", html) == ["1,000", "10,000"]
    assert html.count("was loaded") == 1


def test_the_crossover_is_where_the_lines_meet():
    """A CPU takes a nanosecond for each entry, and a GPU 0.3 ms for any size."""
    times = {step(entries=n): 1e-9 * n for n in grid.SIZES[:-1]}
    times |= {step(backend="cupy", entries=n): 3e-4 for n in grid.SIZES}
    assert advice(planted(times), "least squares", "float64") == [
        "At 10,000 entries, numpy is fastest: 30.0 times cupy.",
        "At 100,000 entries, numpy is fastest: 3.0 times cupy.",
        "At 1,000,000 entries, cupy is fastest: 3.3 times numpy.",
        "At 10,000,000 entries, cupy is fastest: 33.3 times numpy.",
        "Crossover: cupy overtakes numpy near 300,000 entries.",
    ]


def test_the_share_of_the_bandwidth():
    """50 steps a second read 80 MB each, of 10 GB."""
    run = planted({step(entries=10**7): 0.02, grid.Key(grid.BANDWIDTH, ("numpy",)): 0.1})
    [cell] = Figures([run]).shares("least squares", "float64").rows["gd"]
    assert cell.point.value == pytest.approx(0.4)
