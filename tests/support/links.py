"""Servers on loopback, and checks for leaks."""

import asyncio
import contextlib
import gzip
import hashlib
import io
import os
import re
import socket
import ssl
import sys
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import anyio
import numpy as np
import trustme

import nitfstream
from tests.support import image_file

HOST = "127.0.0.1"
DRIVERS = ("blocking", "asyncio", "trio")
BACKENDS = DRIVERS[1:]


def scene(size=256, block=64, seed=0):
    """Random pixels, and a file that holds them."""
    pixels = np.random.default_rng(seed).integers(0, 256, (1, size, size), np.uint8)
    tiles = pixels.reshape(size // block, block, size // block, block).swapaxes(1, 2)
    return pixels, image_file(tiles.tobytes(), size, size, block=(block, block))


def collect(source, driver="blocking", **options):
    """The events, and the error that ended them."""
    events = []

    async def gather():
        async with nitfstream.aparse(source, **options) as stream:
            async for event in stream:
                events.append(event)

    try:
        if driver == "blocking":
            events.extend(nitfstream.parse(source, **options))
        else:
            anyio.run(gather, backend=driver)
    except nitfstream.NitfError as error:
        return events, error
    return events, None


def read(source, driver, **options):
    if driver == "blocking":
        return nitfstream.read(source, **options)
    return anyio.run(lambda: nitfstream.aread(source, **options), backend=driver)


def write(target, driver, pixels):
    async def awrite():
        async with (
            nitfstream.AsyncWriter(target, images=1) as writer,
            writer.image(rows=pixels.shape[1], cols=pixels.shape[2], dtype="uint8") as image,
        ):
            await image.write_rows(pixels)

    if driver == "blocking":
        nitfstream.write(target, pixels)
    else:
        anyio.run(awrite, backend=driver)


def joined(events):
    return b"".join(event.raw for event in events)


def wait_until(condition):
    for _ in range(3000):
        if result := condition():
            return result
        time.sleep(0.01)
    raise AssertionError("the condition never came true")


class Counted(io.BytesIO):
    """A file that counts the bytes read from it."""

    served = 0

    def read(self, size=-1):
        data = super().read(size)
        self.served += len(data)
        return data


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        site = self.server
        site.requests.append(self.headers)
        if site.before and site.before(self):
            return None
        data, fields = site.data, {}
        if site.validator == "etag":
            fields["ETag"] = site.etag or f'"{hashlib.sha256(data).hexdigest()}"'
        elif site.validator == "weak and date":
            fields["ETag"] = 'W/"same"'
            fields["Last-Modified"] = formatdate(site.modified, usegmt=True)
        elif site.validator == "weak":
            fields["ETag"] = 'W/"same"'
        elif site.validator == "date":
            fields["Last-Modified"] = formatdate(site.modified, usegmt=True)
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        current = self.headers.get("If-Range") in (None, *fields.values()) or site.ignores_if_range
        status, body = 200, memoryview(data)
        if wanted and site.ranges and current:
            start = int(wanted[1])
            stop = min(int(wanted[2] or len(data)) + 1, len(data), start + site.longest)
            if start >= len(data):
                return self.answer(416, {"Content-Range": f"bytes */{len(data)}"})
            status, body = 206, body[start:stop]
            fields["Content-Range"] = f"bytes {start}-{stop - 1}/{len(data)}"
        if site.compresses:
            fields["Content-Encoding"], body = "gzip", gzip.compress(body)
        return self.answer(status, fields, body)

    def answer(self, status, fields=(), body=b""):
        self.send_response(status)
        chunked = self.server.chunked
        length = {"Transfer-Encoding": "chunked"} if chunked else {"Content-Length": len(body)}
        for name, value in {**dict(fields), **length}.items():
            self.send_header(name, value)
        self.end_headers()
        for at in range(0, len(body), 10_000):
            piece = body[at : at + 10_000]
            self.wfile.write(b"%x\r\n%b\r\n" % (len(piece), piece) if chunked else piece)
        if chunked:
            self.wfile.write(b"0\r\n\r\n")
        return True


class Site(ThreadingHTTPServer):
    """Serves `data` at every path. `before(handler)` may answer instead, and then returns True."""

    validator, etag, modified = "etag", None, 1_700_000_000
    ranges, longest = True, 1 << 60
    chunked = compresses = ignores_if_range = False
    before = tls = None

    def __init__(self, data, **behaviour):
        super().__init__((HOST, 0), Handler)
        vars(self).update(behaviour, data=data, requests=[], port=self.server_address[1])
        self.url = f"{'https' if self.tls else 'http'}://{HOST}:{self.port}/scene.ntf"

    def finish_request(self, request, address):
        with contextlib.suppress(OSError), self._secured(request) as peer:
            super().finish_request(peer, address)

    def _secured(self, request):
        return self.tls.wrap_socket(request, server_side=True) if self.tls else request

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.005,), daemon=True).start()
        return self

    def __exit__(self, *exc_info):
        self.shutdown()
        self.server_close()


@contextlib.contextmanager
def tcp_server(serve):
    """Yields a port. Each connection goes to `serve(connection, closing)` on a thread."""
    closing = threading.Event()
    threads = []

    def handle(connection):
        with connection, contextlib.suppress(OSError):
            serve(connection, closing)

    def accept():
        while not closing.is_set():
            threads.append(threading.Thread(target=handle, args=listener.accept()[:1]))
            threads[-1].start()

    with socket.create_server((HOST, 0), backlog=512) as listener:
        acceptor = threading.Thread(target=accept)
        acceptor.start()
        try:
            yield listener.getsockname()[1]
        finally:
            closing.set()
            socket.create_connection(listener.getsockname()).close()
            acceptor.join()
            for thread in threads:
                thread.join()


def sending(data, *, linger=False):
    """A server that sends `data`, and with `linger` then stays silent."""

    def serve(connection, closing):
        connection.sendall(data)
        if linger:
            closing.wait(60)

    return tcp_server(serve)


def drain(connection):
    return b"".join(iter(lambda: connection.recv(1 << 16), b""))


@contextlib.contextmanager
def refusing_port():
    """A port of ours on which nothing listens."""
    with socket.socket() as holder:
        holder.bind((HOST, 0))
        yield holder.getsockname()[1]


class Certificates:
    def __init__(self, folder):
        authority = trustme.CA()
        self.ca, self.server, self.client, self.stranger = (
            folder / f"{name}.pem" for name in ("ca", "server", "client", "stranger")
        )
        authority.cert_pem.write_to_path(self.ca)
        authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(self.server)
        authority.issue_cert("sensor").private_key_and_cert_chain_pem.write_to_path(self.client)
        trustme.CA().issue_cert("sensor").private_key_and_cert_chain_pem.write_to_path(
            self.stranger
        )

    def context(self, identity=None):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(identity or self.server)
        return context


def sockets_to(port):
    """This process's open sockets whose peer is `port`."""
    found = []
    for name in os.listdir("/dev/fd"):
        with contextlib.suppress(OSError):
            probe = socket.socket(fileno=int(name))
            try:
                if probe.getpeername()[1:2] == (port,):
                    found.append(name)
            finally:
                probe.detach()
    return found


async def cancel_after(pauses, work, *, native=False):
    """Cancel `work()` after sleeping for each of the pauses, and wait for it to end."""
    if native:
        task = asyncio.ensure_future(work())
        for pause in pauses:
            await anyio.sleep(pause)
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        return
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(work)
        for pause in pauses:
            await anyio.sleep(pause)
        tasks.cancel_scope.cancel()


def busy_workers():
    """Calls that are running on anyio's threads, abandoned or not."""

    def is_ours(frame):
        while frame and "nitfstream" + os.sep + "streams" not in frame.f_code.co_filename:
            frame = frame.f_back
        return frame is not None

    frames = sys._current_frames()
    return [key for key, frame in frames.items() if key != threading.get_ident() and is_ours(frame)]
