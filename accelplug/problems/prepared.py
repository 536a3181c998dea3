"""Keep what is dear to build on a backend."""

from collections.abc import Callable
from typing import Any

from accelplug.contracts.backend import Backend
from accelplug.registry.selection import same_place


class Prepared[T]:
    """One value for each backend. A deep copy or a pickle starts empty."""

    def __init__(self) -> None:
        self._values: list[tuple[Backend, T]] = []

    def on(self, backend: Backend, build: Callable[[Backend], T]) -> T:
        for place, value in self._values:
            if same_place(place, backend) and place.kernels == backend.kernels:
                return value
        value = build(backend)
        self._values.append((backend, value))
        return value

    def drop(self, backend: Backend) -> None:
        self._values = [pair for pair in self._values if not same_place(pair[0], backend)]

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, ()
