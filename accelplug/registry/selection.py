"""Find a backend by its name or by an array, and move data onto it."""

import inspect
import warnings
from collections.abc import Mapping
from functools import cache
from itertools import takewhile
from traceback import walk_stack
from typing import Any

from accelplug.common.checks import unknown
from accelplug.common.sparse import is_scipy_sparse
from accelplug.contracts.backend import Backend, UnusableDevice
from accelplug.contracts.matrix import is_operator
from accelplug.contracts.prox import Move
from accelplug.registry.plugins import registry

type Places = Mapping[str, Backend | None]

# A device that is named alone gets this library, unless the data's own can run anywhere.
_DEVICES = {"cpu": "numpy", "cuda": "cupy", "gpu": "cupy"}
_ON_ANY_DEVICE = ("torch", "jax")


def backend_of(array: object) -> Backend | None:
    """Where an array lives. Lists, SciPy matrices and operators can go anywhere: None."""
    if is_operator(array) or is_scipy_sparse(array):
        return None
    for entry in registry().backends.values():
        if found := entry.cls.find(array):
            return found  # type: ignore[no-any-return]
    return Backend.find(array)


def find_backend(array: object) -> Backend:
    """The backend that holds an array or a sparse matrix; NumPy's for anything on the host."""
    return backend_of(array) or open_backend("numpy")


def same_place(a: Backend, b: Backend) -> bool:
    return type(a) is type(b) and a.xp is b.xp and a.device == b.device


def common_backend(places: Places, operands: Places | None = None) -> Backend:
    """The one backend that holds these named arrays. NumPy arrays among `operands` follow it."""
    found = [(name, place) for name, place in places.items() if place]
    found += [(name, at) for name, at in (operands or {}).items() if at and at.name != "numpy"]
    if any(place.distributed for _, place in found):
        found = [(name, place) for name, place in found if place.name != "numpy"]
    if not found:
        return open_backend("numpy")
    first, home = found[0]
    for name, place in found[1:]:
        if not same_place(home, place):
            raise ValueError(
                f"{first} is on {home.label} ({home.device}) but {name} is on {place.label} "
                f"({place.device}); move both to one library and device."
            )
    return home


def normalised(spec: str) -> str:
    """A backend's name, without capitals or spaces around it."""
    if not isinstance(spec, str):
        raise TypeError(f"backend must be a name such as 'numpy' or 'cupy', but it is {spec!r}.")
    return spec.strip().lower()


def open_backend(spec: str, home: Backend | None = None) -> Backend:
    """For "library", "device" or "library:device". Data at `home` stays there if that fits."""
    name, _, device = (spec := normalised(spec)).partition(":")
    backends = registry().backends
    if name in _DEVICES and name not in backends:
        if home and not device and home.asynchronous == (name != "cpu"):
            return home
        if home and home.name in _ON_ANY_DEVICE:
            name, device = home.name, spec
        else:
            name = _DEVICES[name]
    if home and (home.name, "") == (name, device):
        return home
    if name not in backends:
        choices = ["auto", *backends, *_DEVICES]
        raise ValueError(unknown("backend", spec if name == "auto" else name, choices))
    return backends[name].cls.open(device or None)  # type: ignore[no-any-return]


def working_gpu() -> Backend | None:
    """The first backend that runs on a GPU here. One that is there but broken gives a warning."""
    for entry in registry().backends.values():
        if entry.cls.asynchronous:
            try:
                return open_backend(entry.cls.name)
            except UnusableDevice as error:
                _warn_once(str(error))
            except ValueError:
                continue
            except Exception as error:
                _warn_once(f"{entry.cls.name} does not start ({error!r}).")
    return None


def warn_of_fallback(reason: str) -> None:
    """At the user's own call, by whatever road that leads here."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in walk_stack(inspect.currentframe())
    )
    ours = takewhile(lambda name: name.startswith(("accelplug.", "contextlib")), modules)
    message = f"{reason} Meanwhile backend='auto' uses the CPU."
    warnings.warn(message, RuntimeWarning, stacklevel=1 + len(list(ours)))


_warn_once = cache(warn_of_fallback)


def portable(data: Any, target: Backend) -> Any:
    """`data` in a form that `target` accepts: as it is, or by way of the host."""
    source = backend_of(data)
    return data if source is None or same_place(source, target) else source.to_host(data)


def mover(backend: Backend) -> Move:
    """What brings a prox's or a method's arrays to this backend."""
    return lambda array, dtype: backend.asarray(portable(array, backend), dtype)


def to_numpy(array: Any) -> Any:
    return find_backend(array).to_host(array)
