"""What the suites share."""

from collections.abc import Sequence
from functools import cache
from importlib import import_module, util
from typing import ClassVar

import pytest

import accelplug as ap
from accelplug.registry.selection import open_backend


@cache
def present() -> dict[str, ap.Backend]:
    found = {}
    for name in ap.list_backends():
        try:
            found[name] = open_backend(name)
        except ValueError:
            continue
    if util.find_spec("array_api_strict"):
        strict = import_module("array_api_strict")
        found["array-api-strict"] = ap.Backend(strict, strict.Device("device1"))
    return {name: backend for name, backend in found.items() if not backend.distributed}


def require(condition: object, advice: str) -> None:
    if not condition:
        pytest.fail(advice, pytrace=False)


class OnEachBackend:
    backends: ClassVar[Sequence[str] | None] = None

    def pytest_generate_tests(self, metafunc: pytest.Metafunc) -> None:
        if "backend_name" in metafunc.fixturenames:
            metafunc.parametrize("backend_name", self.backends or list(present()))

    @pytest.fixture(autouse=True)
    def _isolate(self, monkeypatch: pytest.MonkeyPatch) -> None:
        monkeypatch.delenv("ACCELPLUG_BACKEND", raising=False)

    def _backend(self, name: str) -> ap.Backend:
        require(name in present(), f"The backend {name} is not available.")
        return present()[name]
