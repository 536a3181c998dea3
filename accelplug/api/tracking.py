"""Notice data that autograd tracks: a solve is not differentiated, so x would not follow them."""

import warnings
from collections.abc import Callable
from typing import Any

from accelplug.api.trees import list_leaves
from accelplug.backends.autograd import is_recording, is_tracked
from accelplug.contracts.prox import Composed, Prox


class Tracking:
    def __init__(self, problem_tracked: bool, prox: Any) -> None:
        self.recording = is_recording()
        self.found = self.recording and (problem_tracked or _any_tracked(get_parameters(prox)))

    def watching(self, fun: Any, jac: Any) -> tuple[Any, Any]:
        """`fun` and `jac`. Their data show in the first gradient, or the value that gives it."""
        if not self.recording:
            return fun, jac
        if callable(jac):
            return fun, self._watched(jac, pair=False)
        return self._watched(fun, pair=jac is True), jac

    def _watched(self, function: Callable[..., Any], pair: bool) -> Callable[..., Any]:
        first = True

        def call(x: Any, *args: Any) -> Any:
            nonlocal first
            result = function(x, *args)
            if first:
                first = False
                shown = result[1:] if pair and isinstance(result, tuple | list) else result
                self.found |= _any_tracked(shown, besides=x)
            return result

        return call

    def warn(self) -> None:
        if self.found:
            warnings.warn(
                "Some of the data require grad, but result.x counts as a constant: backward() "
                "will miss how it depends on them. To follow that use ap.argmin; otherwise detach "
                "them, or call minimize under torch.no_grad().",
                stacklevel=3,
            )


def get_parameters(prox: Any) -> list[Any]:
    """Return every `Prox` in the `prox` argument, with its attributes, and every K and b."""
    if isinstance(prox, Composed):
        return [*get_parameters(prox.h), prox.K, prox.b]
    if type(prox) in (list, tuple):
        return [parameter for item in prox for parameter in get_parameters(item)]
    return [prox, *vars(prox).values()] if isinstance(prox, Prox) else []


def _any_tracked(value: Any, besides: Any = None) -> bool:
    return any(is_tracked(leaf, besides) for leaf in list_leaves(value))
