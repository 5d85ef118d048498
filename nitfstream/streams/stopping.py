"""Ending blocking work from outside, when the task that waits for its thread is cancelled."""

import threading
from contextvars import ContextVar

request: ContextVar[threading.Event | None] = ContextVar("request", default=None)
"""On a thread that works for a task, the event that is set once the task has been cancelled."""


class Stopped(BaseException):
    """Unwinds the thread. The caller sees its own cancellation, never this."""


def works_for_task() -> bool:
    return request.get() is not None


def checkpoint() -> None:
    if (stop := request.get()) and stop.is_set():
        raise Stopped
