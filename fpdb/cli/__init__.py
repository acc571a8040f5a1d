"""The `fpdb` command: it parses, calls the public interface, and prints."""

import os
from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    # Work is spread over files. A BLAS pool in each process would only spin, and it starts as numpy loads.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")

    from fpdb.cli.app import run

    return run(arguments)
