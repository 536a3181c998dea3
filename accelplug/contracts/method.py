"""The method contract."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from accelplug.common.checks import number
from accelplug.contracts.guarantee import Guarantee, Setting
from accelplug.contracts.oracle import Oracle
from accelplug.contracts.prox import Prox

type Schedule = float | Callable[[int], float]


class Method(ABC):
    """A recurrence, as a frozen dataclass whose fields are its options.

    A method needs a `name`, `init` and `step`. Everything else here is optional. Its state is
    a NamedTuple of arrays and numbers, in which `x` is the point to return.

    Attributes:
        name: What `method=` calls it.
        aliases: Other names for it.
        takes_prox: It applies `problem.prox`. Otherwise `prox=` is refused.
        takes_terms: It handles `problem.terms`, and `problem.prox` is then that of the rest. Its
            state has a field `y`, a tuple with the dual variable of each term.
        takes_bounds: It keeps within `problem.bounds`, though it may take no other prox.
        takes_precond: It stays sound when `problem.grad` returns M⁻¹g, which is true of any
            method that combines its gradients linearly.
        takes_help: It heads for the problem's minimiser, so if it stalls on the way, the driver
            may finish the run for it. `result.assists` then says so.
        needs_quadratic: It refuses a problem object that is not quadratic.
        searches: It finds its own step length, and returns its state unchanged when it cannot
            go further.
    """

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    takes_prox: ClassVar[bool] = False
    takes_terms: ClassVar[bool] = False
    takes_bounds: ClassVar[bool] = False
    takes_precond: ClassVar[bool] = True
    takes_help: ClassVar[bool] = False
    needs_quadratic: ClassVar[bool] = False
    searches: ClassVar[bool] = False

    @abstractmethod
    def init(self, problem: Oracle, x0: Any) -> Any:
        """The state before the first step."""

    @abstractmethod
    def step(self, problem: Oracle, state: Any) -> Any:
        """The next state. It must change no array in place."""

    def guarantees(self, setting: Setting) -> Sequence[Guarantee]:
        """The theorems that hold for these options in this setting, the main one first."""
        return ()

    def review(self, problem: Oracle, state: Any) -> Any:
        """The state to go on from after a convergence check, when the device is idle anyway."""
        return state

    def optimality(self, state: Any) -> float | None:
        """An estimate of ‖∇f(x)‖, for a method that tracks the gradient without evaluating it.

        0 says that it can go no further.
        """
        return None

    def next_gradient_point(self, state: Any) -> Any:
        """Where the next gradient is taken, if that is on the line through the last two x.

        Backtracking on a problem object then needs no gradient but that one.
        """
        return None

    def waits_each_step(self, problem: Oracle) -> bool:
        """Whether each step waits for the device, so that a check after it costs no more."""
        return self.searches

    @property
    def adaptive(self) -> bool:
        """Whether backtracking may lower L between steps as well as raise it."""
        return False

    @property
    def constraint(self) -> Prox | None:
        """A set that the method keeps x in by itself, such as `ap.prox.Simplex()`.

        The start is projected onto it, convergence is tested on it, and `problem.prox` is the
        projection. The method then gets no help.
        """
        return None

    @property
    def planned_steps(self) -> int | None:
        """The number of steps, if the options fix it."""
        return None


class GradientMethod(Method):
    """What the driver may know of the options of gd, heavy-ball, nesterov and linear-coupling.

    It knows nothing of any other method's options, whatever they are called.

    Attributes:
        step_size: A step of the user's. The method then runs as written, without L or help.
        backtracking: The user's word for or against it; None leaves that to the driver.
        restarts_itself: It sees to momentum that points uphill, so backtracking need not.
    """

    takes_help = True
    step_size: Schedule | None = None
    backtracking: bool | None = None
    restarts_itself: ClassVar[bool] = False

    def check_start(self, x0: Any) -> None:
        """Raise `ValueError` if a run cannot begin here."""


def at(schedule: Schedule, k: int) -> float:
    """The value of a constant or a schedule at step k."""
    return float(schedule(k) if callable(schedule) else schedule)


def check_tuning(
    step_size: Schedule | None, momentum: Schedule | None, backtracking: bool | None
) -> None:
    """Check the options that the gradient methods share."""
    if step_size is not None and not callable(step_size):
        number("step_size", step_size, positive=True)
    if momentum is not None and not callable(momentum):
        number("momentum", momentum, below=1)
    if backtracking and step_size is not None:
        raise ValueError("backtracking chooses the step, so give it or step_size, not both.")
