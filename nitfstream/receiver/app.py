"""`Receiver`: the store and its HTTP routes, as an ASGI application."""

import asyncio
import contextlib
import os
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import anyio.to_thread
from starlette.types import Receive, Scope, Send

from nitfstream.errors import NitfError, UsageError
from nitfstream.limits import Limits
from nitfstream.receiver.settings import (
    EXPIRE,
    MAX_SIZE,
    ReceiptJson,
    Settings,
    checked_base_url,
    destination,
    products_for,
)
from nitfstream.receiver.store import Store
from nitfstream.receiver.tokens import Tokens
from nitfstream.receiver.tus import Routes
from nitfstream.transport.link import Link

if TYPE_CHECKING:
    from nitfstream.export.extract import ImageFormat


class Receiver:
    """An ASGI application that takes resumable uploads, and stores each file whole and once.

    It serves tus 1.0 and PUT under `/files/`, and `/healthz`, as `nitfstream receive` does. It
    opens its folder when the server starts, or at the first request. One process at a time can
    use a folder, so run the server with one worker.

    Args:
        output: The folder to store files in, or the URL of an object store.
        spool: With an object store, the local folder for files that are still arriving.
        token_file: A file with one `NAME:TOKEN` on each line. Without it, anyone may send.
        accept: The security markings that may land. Without it, any may.
        max_size: The largest file to take, in bytes.
        min_free: Senders of new files are told to wait while fewer bytes would stay free.
        max_connections: How many requests may send bytes at once. Others are told to wait.
        timeout: The seconds of silence that end a request, or 0 for no limit.
        expire: The seconds after which an abandoned upload is kept as partial, or 0 for never.
        dedupe: Whether bytes that are already stored get the status `duplicate`, and no copy.
        base_url: The URL at which senders reach this receiver, if it is behind a proxy.
        extract: Whether to extract each file into a folder of the same name.
        format: The format of extracted images.
        preview: Whether to draw each file as a PNG of the same name.
        validate: Whether to put each file's findings in its receipt.
        stac: Whether to write a STAC Item for each image, in the folder of the file's name.
        exec: A command to run for each receipt, which gets the JSON on its standard input.
        on_receipt: A function, plain or async, to call with each receipt. Like `exec`, it is
            tried again if it fails, also after a restart, so it may see a receipt twice.
        limits: Bounds on the memory and disk that a file may ask for.

    Examples:
        >>> import nitfstream
        >>> app = nitfstream.Receiver("inbox", accept=["UNCLASSIFIED"], on_receipt=print)
    """

    __slots__ = (
        "__weakref__",
        "_base_url",
        "_lock",
        "_max_connections",
        "_running",
        "_settings",
        "_timeout",
        "_tokens",
    )

    def __init__(
        self,
        output: str | os.PathLike[str] | Link,
        *,
        spool: str | os.PathLike[str] | None = None,
        token_file: str | os.PathLike[str] | None = None,
        accept: Sequence[str] | None = None,
        max_size: int = MAX_SIZE,
        min_free: int = 0,
        max_connections: int = 256,
        timeout: float = 60,
        expire: float = EXPIRE,
        dedupe: bool = False,
        base_url: str | None = None,
        extract: bool = False,
        format: "ImageFormat" = "tif",
        preview: bool = False,
        validate: bool = False,
        stac: bool = False,
        exec: str | None = None,
        on_receipt: Callable[[ReceiptJson], object] | None = None,
        limits: Limits | None = None,
    ) -> None:
        if max_connections < 1 or not timeout >= 0:
            raise UsageError("max_connections must be at least 1, and timeout at least 0")
        folder, bucket = destination(output, spool)
        self._settings = Settings(
            folder,
            bucket,
            max_size=max_size,
            min_free=min_free,
            expire=expire,
            accept=accept,
            dedupe=dedupe,
            limits=limits or Limits(),
            products=products_for(extract, preview, validate, stac, format),
            command=exec,
            on_receipt=on_receipt,
        )
        self._tokens = None if token_file is None else Tokens.read(token_file)
        self._base_url = checked_base_url(base_url)
        self._max_connections, self._timeout = max_connections, timeout
        self._lock = threading.Lock()
        self._running: tuple[Store, Routes] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Serve one request, or the server's start and end."""
        if scope["type"] == "http":
            _, routes = self._running or await anyio.to_thread.run_sync(
                self._start, _asyncio_loop()
            )
            await routes(scope, receive, send)
        elif scope["type"] == "lifespan":
            await receive()
            try:
                await anyio.to_thread.run_sync(self._start, _asyncio_loop())
            except (NitfError, OSError) as error:
                await send({"type": "lifespan.startup.failed", "message": str(error)})
                return
            await send({"type": "lifespan.startup.complete"})
            try:
                await receive()
            finally:
                with anyio.CancelScope(shield=True):
                    await anyio.to_thread.run_sync(self.close)
            await send({"type": "lifespan.shutdown.complete"})
        else:
            await send({"type": "websocket.close"})

    def close(self) -> None:
        """Wait for the products of the files that have arrived, and give up the folder.

        The server does this at its end, unless the receiver is mounted in another application.
        """
        with self._lock:
            if self._running:
                self._running[0].close()
                self._running = None

    def _start(self, loop: asyncio.AbstractEventLoop | None) -> tuple[Store, Routes]:
        with self._lock:
            if not self._running:
                store = Store(self._settings)
                store.start(loop)
                routes = Routes(
                    store,
                    tokens=self._tokens,
                    base_url=self._base_url,
                    max_connections=self._max_connections,
                    timeout=self._timeout,
                )
                self._running = store, routes
            return self._running


def _asyncio_loop() -> asyncio.AbstractEventLoop | None:
    with contextlib.suppress(RuntimeError):  # The server may run on Trio.
        return asyncio.get_running_loop()
    return None
