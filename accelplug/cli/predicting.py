"""The `predict` command. Its docstring is its help."""

import sys
import warnings
from argparse import Namespace

import numpy as np

from accelplug.cli.arguments import build_read_options, check_distinct_paths
from accelplug.cli.loading import describe_dataset, emit_warnings
from accelplug.cli.summary import print_line
from accelplug.files.model import read_model
from accelplug.files.read import read_dataset
from accelplug.files.write import (
    TABLE_SUFFIXES,
    check_output,
    write_csv,
    write_table,
)


def run_predict(args: Namespace) -> int:
    """Apply a model from 'solve --model' to the rows of a file."""
    check_distinct_paths(args.model, args.file, args.output)
    if args.output:
        check_output(args.output, TABLE_SUFFIXES)
    model = read_model(args.model)
    dataset = read_dataset(
        args.file, build_read_options(args, with_target=False, schema=model.schema)
    )
    emit_warnings(dataset)
    A = dataset.A
    if A.dtype.kind not in "biuf" or not np.isfinite(A.data if hasattr(A, "nnz") else A).all():
        raise ValueError(
            f"{args.file} holds entries that are not finite real numbers; correct them."
        )
    if (status := model.fit["status"]) != "converged":
        warnings.warn(f"The fit of {args.model} did not converge ({status}).", stacklevel=1)
    row_column = {} if dataset.row_numbers is None else {"row": dataset.row_numbers.tolist()}
    columns = row_column | model.predict_columns(A)
    print_line("read", describe_dataset(dataset), file=sys.stdout if args.output else sys.stderr)
    if args.output:
        try:
            write_table(args.output, list(columns), list(columns.values()))
        except OSError as error:
            raise OSError(f"Cannot write {args.output}: {error.strerror}.") from None
        print_line("output", f"wrote {args.output}")
    else:
        write_csv(sys.stdout, list(columns), list(columns.values()))
    return 0
