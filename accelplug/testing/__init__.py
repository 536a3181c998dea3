"""The conformance kit for authors of methods and losses. It needs `accelplug[testing]`."""

from accelplug.testing.losses import LossSuite
from accelplug.testing.methods import MethodSuite

__all__ = ["LossSuite", "MethodSuite"]
