"""The `accelplug` command. Exit status: 0 converged, 1 not converged, 2 bad input."""

import os
import sys
import warnings
from collections.abc import Sequence

from accelplug.cli.parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Not every terminal can show μ and ‖·‖.
            stream.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _print_message(f"warning: {message}")
            status: int = arguments.run(arguments)
            sys.stdout.flush()
            return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _print_message(f"error: {str(error) or 'Out of memory; try a smaller problem.'}")
        return 2
    except KeyboardInterrupt:
        checkpoint_path = getattr(arguments, "checkpoint", None)
        _print_message(
            "interrupted; run it again to go on."
            if checkpoint_path and checkpoint_path.exists()
            else "interrupted."
        )
        return 130


def _print_message(message: str) -> None:
    print(f"accelplug: {message}", file=sys.stderr)
