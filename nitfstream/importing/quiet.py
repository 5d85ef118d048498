"""Keeping the libraries that read other formats from talking to our caller.

Their remarks speak of code that the caller has never seen. One that means a loss becomes a
`NitfWarning`, and the others are dropped. A program's own use of those libraries is not affected.
"""

import contextlib
import logging
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

from nitfstream import notices

_LOGGERS = ("tifffile", "imagecodecs")

_faults: ContextVar[set[str] | None] = ContextVar("faults", default=None)
# Python's warning filters are shared by all threads, so two must not swap them at once.
_swapping = threading.Lock()


@contextlib.contextmanager
def without_logs() -> Iterator[None]:
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(_passes)
    faults: set[str] = set()
    token = _faults.set(faults)
    try:
        yield
    finally:
        _faults.reset(token)
    if faults:
        notices.warn(
            "part of the input's structure is damaged and was passed over, "
            "so some of its tags or pages may be lost"
        )


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    with _swapping, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"PIL\.")
        warnings.filterwarnings("ignore", message="Reading `.npy`")
        yield


def _passes(record: logging.LogRecord) -> bool:
    if (faults := _faults.get()) is None:
        return True
    if record.levelno >= logging.ERROR:
        faults.add(record.name)
    return False
