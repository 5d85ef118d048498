"""Settings of the whole process that make a command faster. A library call changes none of them."""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator

from nitfstream.limits import MIB

# httpx imports these if they are installed, which takes 0.1 s, and no command uses them.
_UNUSED_MODULES = "trio", "httpx._main"
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # From glibc's malloc.h.
# The others either move no pixels, or hold rows of blocks and have no memory to spare.
_KEEP_FREED_MEMORY = "extract", "preview"


@contextlib.contextmanager
def starting() -> Iterator[None]:
    """For the life of the process. `loaded` must be called once the command is imported."""
    # The threads that numpy starts would otherwise spin for tens of milliseconds, awaiting work.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    for name in _UNUSED_MODULES:
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    # Looking for garbage among modules finds none, and takes a fifth of a short command's time.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()


def loaded(command: str | None) -> None:
    gc.freeze()
    gc.enable()
    if command in _KEEP_FREED_MEMORY and sys.platform == "linux":
        _keep_freed_memory()


def _keep_freed_memory() -> None:
    """glibc hands each block's memory back, and the kernel then clears it again for the next."""
    import ctypes

    from nitfstream.streams import workers

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, 16 * MIB)
        mallopt(_TRIM_THRESHOLD, 64 * MIB)
        # Each arena grows to hold all the blocks in flight, so threads share them in pairs.
        mallopt(_ARENA_MAX, max(1, workers.COUNT // 2))
