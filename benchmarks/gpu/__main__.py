"""Time accelplug and its peers on a GPU, and print the tables of the performance page.

It runs from a checkout, without installation: `python -m benchmarks.gpu`.
"""

import argparse
import os
import sys
import time
import traceback
from importlib import import_module
from pathlib import Path

from benchmarks.peers.race import note, print_table

# Each group has a heading, and a generator `measure_GROUP` in a module.
GROUPS = {
    "large_steps": ("one step, 10⁸ entries", "steps"),
    "small_steps": ("one step, up to 10⁷ entries", "steps"),
    "sparse_steps": ("one step, CSR", "steps"),
    "logistic": ("logistic regression", "solves"),
    "softmax": ("softmax regression", "solves"),
    "least_squares": ("least squares", "solves"),
    "poisson": ("Poisson's equation", "solves"),
    "denoising": ("denoising", "imaging"),
    "mri": ("MRI", "imaging"),
    "batches": ("batch", "batches"),
    "host_data": ("logistic regression from host arrays, with the upload", "solves"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="multiply each dimension by this")
    parser.add_argument("--profile", type=Path, help="append a profile of each solve to this file")
    parser.add_argument("--smoke", action="store_true", help="check the code on NumPy, in seconds")
    arguments = parser.parse_args()

    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # CuPy needs memory too.
    try:
        from benchmarks.gpu.harness import Harness

        harness = Harness(arguments.smoke, arguments.scale, arguments.rounds, arguments.profile)
    except (ImportError, ValueError) as error:
        sys.exit(
            f"{error}\nThis needs a GPU, CuPy and JAX; `make peers-gpu` installs the libraries."
        )
    print(harness.describe())
    for group in arguments.only:
        heading, module = GROUPS[group]
        start = time.perf_counter()
        try:
            measure = getattr(import_module(f"benchmarks.gpu.{module}"), f"measure_{group}")
            print_table(heading, filter(None, measure(harness)))
        except Exception:  # Such as a peer that is not installed. The other groups still run.
            traceback.print_exc()
            harness.failures.append(group)
        harness.free_memory()
        note(f"{group}: {time.perf_counter() - start:.0f} s")
    if harness.failures:
        sys.exit(f"These cases failed: {'; '.join(harness.failures)}.")


if __name__ == "__main__":
    main()
