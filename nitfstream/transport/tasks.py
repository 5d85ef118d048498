"""Tasks that run beside the body of an `async with` block."""

import contextlib
from collections.abc import AsyncIterator

import anyio
import anyio.abc


@contextlib.asynccontextmanager
async def background_tasks() -> AsyncIterator[anyio.abc.TaskGroup]:
    """A task group whose tasks are cancelled when the block ends, and that wraps no exception.

    What the block raises comes out as itself, even `SystemExit`, `KeyboardInterrupt` or
    `GeneratorExit`. A task that fails cancels the block, and the first such error comes out.
    """
    failure: BaseException | None = None
    try:
        async with anyio.create_task_group() as tasks:
            try:
                yield tasks
            except anyio.get_cancelled_exc_class():
                raise
            except BaseException as error:
                failure = error
            tasks.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        failure = group.exceptions[0] if failure is None else failure
    except anyio.get_cancelled_exc_class():
        if failure is None:  # Otherwise a cancellation from outside would hide the failure.
            raise
    if failure is not None:
        try:
            raise failure
        finally:
            del failure  # Its traceback holds this frame.
