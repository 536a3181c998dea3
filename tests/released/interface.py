"""Describe the public interface as plain data. Run it at a release to record that release:

python -m tests.released.interface > tests/released/fixtures/interface.COMMIT.json
"""

import inspect
import json
from dataclasses import fields, is_dataclass

import accelplug as ap
from accelplug import estimators, testing
from accelplug.cli.parser import build_parser
from accelplug.registry import hooks
from accelplug.registry.plugins import find_method

# These are handed out and never built, and only the members that the manual lists are public.
HANDED_OUT = {"accelplug.Oracle": ("grad", "value", "L")}


def parameters(function):
    """[name, kind, default] for each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def own_members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("accelplug")]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in fields(cls)} if is_dataclass(cls) else set()
    return sorted(n for n in names if not n.startswith(("_", "set_")) or n == "__call__")


def names():
    """Each public name, with its parameters if it is a function or a class."""
    found = {}
    for module in (ap, ap.losses, ap.prox, ap.theory, estimators, testing):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            built = path not in HANDED_OUT and value is not ap.Status
            described = built and (inspect.isfunction(value) or inspect.isclass(value))
            found[path] = parameters(value) if described else None
            if inspect.isclass(value):
                for member in HANDED_OUT.get(path) or own_members(value):
                    item = getattr(value, member, None)
                    found[f"{path}.{member}"] = parameters(item) if callable(item) else None
    for name in ap.list_methods():
        if (entry := find_method(name)).origin == "accelplug":
            for spelling in (name, *entry.cls.aliases):
                found[f"method {spelling}"] = parameters(entry.cls)
    for name, value in vars(hooks).items():
        if name.startswith("accelplug_"):
            found[f"hook {name}"] = parameters(value)
    found |= {f"backend {name}": None for name in ap.list_backends() if name != "dask"}
    return found


def flags():
    """Each command's arguments, with their defaults and choices."""
    [commands] = [action.choices for action in build_parser()._actions if action.choices]
    return {
        f"{command} {spelling}": {
            "default": repr(action.default),
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for command, parser in commands.items()
        for action in parser._actions
        for spelling in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    tables = (
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in table.items())
        + "\n}"
        for title, table in (("names", names()), ("flags", flags()))
    )
    print("{" + ",\n".join(tables) + "}")
