"""The `resume`, `checkpoint` and `checkpoint_every` arguments of one solve."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from accelplug.checkpoint import earlier, state_file
from accelplug.checkpoint.identity import Description, Identity, check_identity
from accelplug.checkpoint.snapshot import Snapshot, restore, take
from accelplug.checkpoint.termination import unwinding_on_sigterm
from accelplug.common import checks
from accelplug.common.arrays import Array, dtype_of, random_like, subtract
from accelplug.common.pytree import map_arrays
from accelplug.contracts.decisions import Failure
from accelplug.contracts.result import Iterate, Result, saved_state
from accelplug.driver.host import Run
from accelplug.driver.setup import Setup
from accelplug.driver.starting import start
from accelplug.files.atomic import lock_path
from accelplug.numerics.evaluator import Evaluator
from accelplug.numerics.oracle import Start
from accelplug.registry.selection import portable

_OTHER_ROUNDING = 16  # Another backend's gradient may differ by this many times its rounding.


class Saved(NamedTuple):
    """A run's state, with what is needed to recognise the run that it belongs to."""

    identity: Identity
    gradient: Array  # At the state's x. It tells one problem from another on any backend.
    snapshot: Snapshot


class Checkpointer:
    """As a context manager, it holds the file."""

    def __init__(
        self, path: str | os.PathLike[str] | None, every: float, resume: Result | None
    ) -> None:
        if resume is not None and not isinstance(resume, Result):
            raise TypeError("resume must be an earlier result; for a file use checkpoint=.")
        self.path = None if path is None else Path(path)
        self.every = checks.number("checkpoint_every", every)
        self.resume = resume
        self.latest: Snapshot | None = None
        self._file: tuple[dict[str, str], Callable[[Any], Any]] | None = None
        self._failing = False

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self.path:
                stack.enter_context(unwinding_on_sigterm())
                stack.enter_context(lock_path(self.path))
                if self.path.exists():
                    self._file = state_file.read(self.path)
            self._held = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._held.__exit__(*error)

    def begin(
        self, setup: Setup, x: Array, identity: Identity, history: bool, auto: bool, extend: bool
    ) -> Run:
        """Start the run at x, or restore it. With `extend`, its budget counts from where it is."""
        self.identity, snapshot = identity, None
        # A result wins over a file, but the file must be this run's before it is overwritten.
        for source, stored, read in self._sources(partial(_example_state, setup, x)):
            check_identity(source, earlier.upgraded_identity(stored, identity, auto), identity)
            gradient, snapshot = _on_backend(setup.problem.f, read())
            snapshot = earlier.upgraded(snapshot, stored, setup)
            _check_problem(source, setup.problem.f, gradient, snapshot)
        if snapshot is None:
            self.run = start(setup, x, history)
        else:
            done, limits = snapshot.carry.k, setup.limits
            if extend:
                setup = setup._replace(limits=replace(limits, max_iter=limits.max_iter + done))
            self.run = restore(setup, snapshot, history)
            if self.resume and self.run.stop is None and setup.limits.max_iter <= done:
                raise ValueError(
                    f"max_iter counts all steps, and {done} have been taken; pass a larger one."
                )
        self.saved_at = time.monotonic()
        return self.run

    def observe(self, iterate: Iterate) -> None:
        self.latest = take(self.run)
        if time.monotonic() - self.saved_at >= self.every:
            self._write(self._package(self.latest))

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Save the last completed step if Ctrl-C, a signal's handler or an error ends the run."""
        try:
            yield
        except BaseException:
            if self.latest:
                with suppress(Exception):  # The gradient may be what failed.
                    self._write(self._package(self.latest))
            raise

    def end(self) -> Saved | None:
        if isinstance(self.run.carry.state, Start):
            return None
        saved, self._failing = self._package(take(self.run)), False
        self._write(saved)
        return saved

    def _package(self, snapshot: Snapshot) -> Saved:
        if self.run.history:
            self.run.history.flush()
        gradient = self.run.problem.f.gradient(snapshot.carry.state.x)
        return Saved(self.identity, gradient, snapshot)

    def _write(self, saved: Saved) -> None:
        """A run is worth more than its checkpoint, so a failure is only a warning."""
        if not self.path:
            return
        identity = {what: str(description) for what, description in saved.identity.items()}
        try:
            state_file.write(self.path, identity, saved[1:], self.run.problem.backend.to_host)
            self._failing = False
        except OSError as error:
            if not self._failing:
                message = (
                    f"Could not save step {saved.snapshot.carry.k} in the checkpoint {self.path}: "
                    f"{error.strerror or error}. The run and any earlier save are unharmed."
                )
                warnings.warn(message, RuntimeWarning, stacklevel=1)
            self._failing = True
        self.saved_at = time.monotonic()

    def _sources(
        self, example: Callable[[], Any]
    ) -> Iterator[tuple[str, Identity, Callable[[], Any]]]:
        """The name of each, its identity, and what reads its gradient and snapshot."""
        if self._file is not None:
            (texts, read), self._file = self._file, None
            identity = {what: Description(text) for what, text in texts.items()}
            yield f"The checkpoint {self.path}", identity, partial(read, example)
        if self.resume is not None and (saved := saved_state(self.resume)) is not None:
            yield "The result to resume", saved.identity, lambda: saved[1:]


def _example_state(setup: Setup, x: Array) -> Any:
    """It shows the types that a plugin's state is made of."""
    with suppress(Failure):
        return setup.method.init(setup.problem.at(setup.first_carry(x)), x)


def _on_backend(f: Evaluator, stored: Any) -> Any:
    return map_arrays(stored, lambda a: f.backend.asarray(portable(a, f.backend), dtype_of(a)))


def _check_problem(source: str, f: Evaluator, expected: Array, snapshot: Snapshot) -> None:
    """The gradient at the saved point must be the saved one, but for rounding."""
    x = snapshot.carry.state.x
    g = f.gradient(x)
    excess = f.norm(subtract(g, expected)) - _OTHER_ROUNDING * f.eps * snapshot.progress.scale
    if not excess > 0:
        return
    moved = f.gradient(x + (2 * f.eps) * (x * random_like(x)))  # In the last place of each entry.
    if excess > _OTHER_ROUNDING * f.norm(subtract(moved, g)):
        raise ValueError(
            f"{source} is from another problem; use the same data, or start afresh without it."
        )
