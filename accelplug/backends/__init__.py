"""The built-in backends. Importing them imports none of their libraries."""

from accelplug.backends.cupy import CupyBackend
from accelplug.backends.jax import JaxBackend
from accelplug.backends.numpy import NumpyBackend
from accelplug.backends.torch import TorchBackend
from accelplug.contracts.backend import Backend
from accelplug.registry.hooks import hookimpl


@hookimpl
def accelplug_backends() -> list[type[Backend]]:
    return [NumpyBackend, CupyBackend, TorchBackend, JaxBackend]
