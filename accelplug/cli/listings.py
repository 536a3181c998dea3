"""The commands that describe what is installed. Each docstring is its help."""

import inspect
from argparse import Namespace
from contextlib import suppress

import accelplug as ap
from accelplug.cli.loading import PROBLEM_CLASSES
from accelplug.registry.plugins import Entry, find_loss, find_method, make_method
from accelplug.registry.selection import open_backend


def show_methods(args: Namespace) -> int:
    """List the methods, or show one's recurrence, options and guarantees."""
    if args.name:
        _describe_method(args)
        return 0
    _print_rows([_format_entry(find_method(name)) for name in ap.list_methods()])
    return 0


def show_losses(args: Namespace) -> int:
    """List what --loss takes."""
    rows = [_format_entry(find_loss(name)) for name in ap.list_losses()]
    _print_rows(rows + [(name, "accelplug", text) for name, (_, text) in PROBLEM_CLASSES.items()])
    return 0


def _format_entry(entry: Entry) -> tuple[str, str, str]:
    cls, origin = entry
    return cls.name, origin, inspect.cleandoc(cls.__doc__ or "").partition("\n")[0]


def _print_rows(rows: list[tuple[str, str, str]]) -> None:
    name_width, origin_width = (max(len(row[i]) for row in rows) for i in (0, 1))
    for name, origin, summary in rows:
        print(f"{name:{name_width}}  {origin:{origin_width}}  {summary}")


def _describe_method(args: Namespace) -> None:
    cls, origin = find_method(args.name)
    if args.L is None and (args.accuracy is not None or args.mu is not None):
        raise ValueError("Numbers for a guarantee need the smoothness too; add --L.")
    options, guarantees = dict(args.option or ()), []
    if args.L is not None:
        guarantees = ap.guarantees(args.name, L=args.L, mu=args.mu or 0, R=args.R, options=options)
    else:
        with suppress(*() if options else (ValueError,)):  # It may have required options.
            method = make_method(args.name, options)
            guarantees = [g for mu in (0, 0.1) for g in ap.guarantees(method, L=1, mu=mu, n=2)]
    lines = [
        str(g)
        + (
            ""
            if args.accuracy is None
            else f": {g.steps(args.accuracy) or 'no number of'} steps reach {args.accuracy:g}"
        )
        for g in guarantees
    ]
    aliases = f" (also {', '.join(cls.aliases)})" if cls.aliases else ""
    print(f"{cls.name}{aliases}, from {origin}\n")
    print(inspect.cleandoc(cls.__doc__ or "").replace("Attributes:", "Options:"))
    defaults = [
        p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(cls).parameters.values()
    ]
    print(f"\nDefaults: {', '.join(defaults) or 'it has no options'}")
    print("\nGuarantees, with R = ‖x₀ − x*‖, κ = L/μ and ρ = (√κ−1)/(√κ+1):")
    for line in dict.fromkeys(lines) or ["none for these settings"]:
        print(f"    {line}")


def show_backends(args: Namespace) -> int:
    """List the backends with their versions and devices, or what is missing."""
    for name in ap.list_backends():
        try:
            state = open_backend(name).describe()
        except Exception as error:  # One broken library must not hide the others.
            state = f"unavailable: {error}"
        print(f"{name:6} {state}")
    return 0
