"""`afgraph`, and `python -m afgraph_torch`, which is also what `torchrun -m` starts."""

import atexit
import gc
import sys

from .apps.cli import main

_OBJECTS_BETWEEN_SWEEPS = 100_000  # Python's 700 sweeps torch's modules over and over as they load


def program() -> None:
    """Run the command as a process of its own, whose garbage collector is ours to set."""
    gc.set_threshold(_OBJECTS_BETWEEN_SWEEPS)
    atexit.register(gc.freeze)  # nothing is gained by tidying memory on the way out
    sys.exit(main())


if __name__ == "__main__":
    program()
