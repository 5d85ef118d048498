"""Keeping the libraries that read other formats from talking to our caller.

Their remarks speak of code that the caller has never seen, so they are dropped. Their log levels
change between releases, so each reader looks for losses itself. A program's own use of those
libraries is not affected.
"""

import contextlib
import logging
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_LOGGERS = ("tifffile", "imagecodecs")

_is_muted = ContextVar("is_muted", default=False)
# Python's warning filters are shared by all threads, so two must not swap them at once.
_swapping = threading.Lock()


@contextlib.contextmanager
def without_logs() -> Iterator[None]:
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(_passes)
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    with _swapping, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"PIL\.")
        warnings.filterwarnings("ignore", message="Reading `.npy`")
        yield


def _passes(record: logging.LogRecord) -> bool:
    return not _is_muted.get()
