"""Keep a user's function from being called outside its bounds."""

from collections.abc import Callable
from typing import Any

from accelplug.common.arrays import Array, inner, subtract
from accelplug.contracts.objective import Objective
from accelplug.fusion.recorder import Recorder


class TangentExtension(Objective):
    """f within the bounds. Beyond them, its tangent at the nearest feasible point.

    So a method's look-ahead and the driver's probes need not know of the bounds.
    """

    is_function = True

    def __init__(self, f: Objective, project: Callable[[Array], Array]) -> None:
        self.f, self.project = f, project
        self.backend, self.precision = f.backend, f.precision

    @property
    def within(self) -> Objective:
        return self.f

    def traced(self, recorder: Recorder) -> Objective:
        return TangentExtension(self.f.traced(recorder), self.project)

    def gradient(self, x: Array) -> tuple[Any, Array]:
        inside = self.project(x)
        value, g = self.f.gradient(inside)
        return None if value is None else self._extended(value, g, subtract(x, inside)), g

    def value(self, x: Array) -> tuple[Any, Array | None]:
        inside = self.project(x)
        (value, g), beyond = self.f.value(inside), subtract(x, inside)
        if value is None or (g is None and not inner(beyond, beyond) > 0):
            return value, g
        g = self.f.gradient(inside)[1] if g is None else g
        return self._extended(value, g, beyond), g

    def _extended(self, value: Any, g: Array, beyond: Array) -> Any:
        return value + inner(g, beyond)
