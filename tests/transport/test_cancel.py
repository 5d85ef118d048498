"""Cancelling at any await leaves no socket, busy thread or task."""

import asyncio
import contextlib
import gc
import os
import socket

import anyio
import httpx
import numpy as np
import pytest

import nitfstream
from nitfstream import Link
from tests.support import gdal_read
from tests.support.links import (
    BACKENDS,
    HOST,
    Certificates,
    busy_workers,
    cancel_after,
    drain,
    scene,
    sending,
    sockets_to,
    tcp_server,
)

PIXELS, FILE = scene()
LARGE = np.zeros((1, 2048, 4096), np.uint8)
each_backend = pytest.mark.parametrize("backend", BACKENDS)
each_way = pytest.mark.parametrize("way", [*BACKENDS, "Task.cancel"])


def sweep(way, work, leaks):
    """Cancel at each of the first turns of the loop, and then ever later."""

    async def main():
        turns = [[0] * steps for steps in (*range(16), *(int(16 * 1.6**n) for n in range(7)))]
        for pauses in (*turns, [0.01], [0.05]):
            with anyio.fail_after(20):
                await cancel_after(pauses, work, native=way == "Task.cancel")
            for _ in range(1000):
                if not (found := leaks() or busy_workers()):
                    break
                await anyio.sleep(0.002)
            assert not found, f"after {len(pauses)} pauses"
        assert way == "trio" or len(asyncio.all_tasks()) == 1

    gc.disable()  # It would close what had leaked.
    try:
        anyio.run(main, backend="trio" if way == "trio" else "asyncio")
    finally:
        gc.enable()


def parsing(source):
    async def work():
        async with nitfstream.aparse(source, decode=True) as events:
            async for _ in events:
                pass

    return work


async def send(sink, pixels=LARGE):
    async with (
        nitfstream.AsyncWriter(sink, images=1) as writer,
        writer.image(rows=pixels.shape[1], cols=pixels.shape[2], dtype="uint8") as image,
    ):
        await image.write_rows(pixels)


def open_under(folder):
    names = (os.path.realpath(f"/dev/fd/{fd}") for fd in os.listdir("/dev/fd"))
    return [name for name in names if name.startswith(str(folder))]


@each_way
@pytest.mark.parametrize("scheme", ["tcp", "tls", "http", "https"])
def test_cancelling_a_stalled_source(way, scheme, tmp_path):
    # Under TLS this server stalls in the handshake.
    reply = {"tcp": b"", "http": b"HTTP/1.1 200 OK\r\nContent-Length: 99999\r\n\r\n"}.get(scheme)
    with sending(b"" if reply is None else reply + FILE[:30_000], linger=True) as port:
        link = Link(f"{scheme}://{HOST}:{port}", timeout=None, ca=Certificates(tmp_path).ca)
        sweep(way, parsing(link), lambda: sockets_to(port))


@each_way
def test_cancelling_a_stalled_tcp_sink(way):
    with tcp_server(lambda connection, closing: closing.wait(60)) as port:
        sweep(way, lambda: send(f"tcp://{HOST}:{port}"), lambda: sockets_to(port))


@each_way
def test_cancelling_a_followed_file(way, tmp_path):
    (tmp_path / "a.ntf").write_bytes(FILE[:30_000])
    sweep(way, parsing(Link(tmp_path / "a.ntf", follow=True)), lambda: open_under(tmp_path))


@each_way
def test_cancelling_on_a_fifo_with_no_other_end(way, tmp_path):
    os.mkfifo(path := tmp_path / "fifo")
    sweep(way, parsing(path), lambda: open_under(tmp_path))
    sweep(way, lambda: send(path), lambda: open_under(tmp_path))


@contextlib.contextmanager
def ends_of(kind):
    if kind == "pipe":
        first, second = os.pipe()
        with open(first, "rb") as reader, open(second, "wb") as writer:
            yield reader, writer
        return
    near, far = socket.socketpair()
    with near, far, near.makefile("rb") as reader, far.makefile("wb") as writer:
        yield reader, writer


@each_way
@pytest.mark.parametrize("kind", ["pipe", "socket"])
def test_cancelling_on_a_silent_or_full_descriptor(way, kind):
    with ends_of(kind) as (reader, writer):
        sweep(way, parsing(reader), list)
        sweep(way, lambda: send(writer), list)
        assert os.get_blocking(reader.fileno()) and os.get_blocking(writer.fileno())


@each_backend
@pytest.mark.parametrize("kind", ["pipe", "socket"])
def test_bytes_in_the_callers_buffers_are_not_missed(backend, kind):
    pixels, file = scene(16, 16)
    with ends_of(kind) as (reader, writer):
        writer.write(b"line\n" + file)
        writer.flush()
        assert reader.readline() == b"line\n"
        assert np.array_equal(anyio.run(nitfstream.aread, reader, backend=backend), pixels)
        writer.write(b"line\n")
        anyio.run(send, writer, pixels, backend=backend)
        assert reader.readline() == b"line\n"
        assert np.array_equal(nitfstream.read(reader), pixels)


@each_way
def test_cancelling_a_writers_output(way):
    async def work():
        async with nitfstream.output_of(send) as chunks:
            await anext(chunks)
            await anyio.sleep_forever()

    sweep(way, work, list)


@each_backend
def test_a_writers_output_is_an_upload(backend):
    bodies = []

    def serve(connection, closing):
        request = connection.makefile("rb")
        while request.readline().strip():
            pass
        body = b""
        while size := int(request.readline().strip() or b"0", 16):
            body += request.read(size + 2)[:-2]
        bodies.append(body)
        connection.sendall(b"HTTP/1.1 201 Created\r\nContent-Length: 0\r\n\r\n")
        drain(connection)

    async def upload(url):
        async with (
            nitfstream.output_of(lambda sink: send(sink, PIXELS)) as chunks,
            httpx.AsyncClient() as client,
        ):
            return await client.put(url, content=chunks)

    with tcp_server(serve) as port:
        assert anyio.run(upload, f"http://{HOST}:{port}", backend=backend).status_code == 201
    assert np.array_equal(gdal_read(bodies[0]), PIXELS)


@each_backend
def test_a_writers_error_is_raised_by_its_output(backend):
    async def fail(sink):
        await sink.send(b"start")
        raise KeyError("sensor")

    async def main():
        async with nitfstream.output_of(fail) as chunks:
            assert await anext(chunks) == b"start"
            await anext(chunks)

    with pytest.raises(KeyError, match="sensor"):
        anyio.run(main, backend=backend)
