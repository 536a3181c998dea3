"""Time rivals in turn, and report ratios with their spread."""

import sys
import time
from dataclasses import dataclass

import numpy as np

OURS = "accelplug"
_SETTLE = 0.15  # Idle BLAS and OpenMP threads spin for a while, and would slow the next rival.


def seconds(function):
    time.sleep(_SETTLE)
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def in_turn(functions, rounds):
    """The times of each function, taken in alternation so that a slow spell falls on all."""
    laps = [
        {name: seconds(function) for name, function in functions.items()} for _ in range(rounds)
    ]
    return {name: [lap[name] for lap in laps] for name in functions}


def readable(t):
    return (
        f"{t:.3g} s" if t >= 0.9995 else f"{t * 1e3:.3g} ms" if t >= 1e-3 else f"{t * 1e6:.3g} µs"
    )


@dataclass
class Race:
    """`times` has an entry for each round; a rival that ran out of budget is in `unfinished`."""

    title: str
    times: dict[str, list[float]]
    unfinished: tuple[str, ...] = ()
    unranked: tuple[str, ...] = ()  # Reported, but not peers.

    def against_fastest(self):
        """That peer's name, and its median ratio."""
        peers = (name for name in self.times if name != OURS and name not in self.unranked)
        name = min(peers, key=lambda name: np.median(self.times[name]))
        return name, np.median(np.divide(self.times[name], self.times[OURS]))

    def lines(self):
        ours = np.array(self.times[OURS])
        medians = {name: np.median(t) for name, t in self.times.items() if name != OURS}
        head = f"{self.title} | {readable(np.median(ours))}"
        for name in sorted(medians, key=medians.get):
            ratios = np.array(self.times[name]) / ours
            ratio, over = np.median(ratios), "> " * (name in self.unfinished)
            spread = f"({ratios.min():.2f}–{ratios.max():.2f})"
            theirs = f"{name} | {over}{readable(medians[name])}"
            yield f"| {head} | {theirs} | {over}{ratio:.2f}× {spread} |"
            head = " | "


def print_table(heading, races):
    print(f"\n| {heading} | accelplug | peer | its time | peer ÷ accelplug |")
    print("|---|--:|---|--:|--:|", flush=True)
    done = []
    for race in races:
        print(*race.lines(), sep="\n", flush=True)
        done.append(race)
    return done


def note(message):
    print(message, file=sys.stderr, flush=True)
