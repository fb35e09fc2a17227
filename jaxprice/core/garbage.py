"""Python's collector of cycles, set for a process that is ours alone: a command or a worker."""

import atexit
import gc

# Importing JAX, SciPy and matplotlib makes very many objects that never die. At Python's own
# threshold they are all searched again and again.
_NEW_OBJECTS = 100_000


def collect_rarely() -> None:
    """Search for cycles seldom, and at exit not among what the system is about to free anyway."""
    gc.set_threshold(_NEW_OBJECTS)
    atexit.register(gc.freeze)
