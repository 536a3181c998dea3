"""Every hook that a plugin can implement. They are called once, when the plugin is loaded."""

from collections.abc import Iterable

import pluggy

from accelplug.contracts.backend import Backend
from accelplug.contracts.method import Method
from accelplug.contracts.row_loss import RowLoss

hookspec = pluggy.HookspecMarker("accelplug")
hookimpl = pluggy.HookimplMarker("accelplug")
"""Marks a plugin's `accelplug_methods`, `accelplug_losses` or `accelplug_backends` function."""


@hookspec
def accelplug_methods() -> Iterable[type[Method]]:
    """Return the `Method` subclasses that this plugin provides."""
    return ()


@hookspec
def accelplug_losses() -> Iterable[type[RowLoss]]:
    """Return the `RowLoss` subclasses that this plugin provides."""
    return ()


@hookspec
def accelplug_backends() -> Iterable[type[Backend]]:
    """Return the `Backend` subclasses that this plugin provides."""
    return ()
