"""A bad link on loopback: a TCP proxy with a rate, a delay, cuts, stalls and bit errors.

python tools/linksim.py 8000 --listen 8001 --rate 250000 --delay 0.3 --cut-every 1000000
"""

import argparse
import contextlib
import math
import queue
import random
import socket
import struct
import threading
import time
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Self

HOST = "127.0.0.1"
_PIECE = 16384
_PIECES_IN_FLIGHT = 256
# A thread that wakes this late makes up the time, or a busy machine would lower the rate.
_CATCH_UP_SECONDS = 0.05


class LinkSimulator:
    """Forwards `port` to the `target` port, and harms the bytes that come back from it.

    With `upload`, it harms those that go to the target instead. `rate` is in bytes a second and
    `delay` in seconds, each way. Each connection takes the next of `cuts`, and is closed after so
    many bytes: with a reset if `reset`, or left open and silent if `stall`. None is no cut.
    `bit_errors` is the chance that a bit flips, past each connection's first `spare` bytes.

    The end that sends sees an orderly close only if the other end made one.
    """

    def __init__(
        self,
        target: int,
        *,
        listen: int = 0,
        upload: bool = False,
        rate: float | None = None,
        delay: float = 0.0,
        cuts: Iterable[int | None] = (),
        reset: bool = False,
        stall: bool = False,
        bit_errors: float = 0.0,
        spare: int = 0,
        seed: int = 0,
    ) -> None:
        self.target, self.upload, self.rate, self.delay = target, upload, rate, delay
        self.reset, self.stall, self.bit_errors, self.spare = reset, stall, bit_errors, spare
        self.connections = self.cuts_made = self.bytes_carried = self.bits_flipped = 0
        self._cuts, self._seed = iter(cuts), seed
        self._listener = socket.create_server((HOST, listen))
        self.port = self._listener.getsockname()[1]
        self._closing = threading.Event()
        self._lock = threading.Lock()
        self._sockets: set[socket.socket] = set()
        self._threads: list[threading.Thread] = []

    def __enter__(self) -> Self:
        self._acceptor = _start(self._accept)
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._closing.set()
        socket.create_connection((HOST, self.port)).close()  # Wakes `accept`.
        self._acceptor.join()
        self._listener.close()
        with self._lock:
            for each in self._sockets:
                _shut(each, socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()

    def _accept(self) -> None:
        while True:
            client, _ = self._listener.accept()
            if self._closing.is_set():
                client.close()
                return
            try:
                server = socket.create_connection((HOST, self.target))
            except OSError:
                _reset(client)
                client.close()
                continue
            self.connections += 1
            with self._lock:
                self._sockets |= {client, server}
            ends = (client, server) if self.upload else (server, client)
            noise = random.Random(f"{self._seed}/{self.connections}")
            self._threads = [thread for thread in self._threads if thread.is_alive()]
            self._threads.append(_start(self._serve, *ends, next(self._cuts, None), noise))

    def _serve(
        self, sender: socket.socket, receiver: socket.socket, cut: int | None, noise: random.Random
    ) -> None:
        def carry_back() -> None:
            try:
                for piece in self._delayed(receiver):
                    sender.sendall(piece)
                if not has_ended.is_set():
                    receiver.getpeername()  # This fails after a reset that `sendall` saw first.
            except OSError:
                if not was_cut.is_set():
                    _reset(sender)
            else:
                if not was_cut.is_set():
                    _shut(sender, socket.SHUT_WR)

        was_cut, has_ended = threading.Event(), threading.Event()
        for each in (sender, receiver):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        back = _start(carry_back)
        try:
            reached_cut = self._carry(sender, receiver, cut, noise)
        except OSError:
            was_cut.set()
            _reset(sender)
            _reset(receiver)
        else:
            if reached_cut:
                was_cut.set()
                self._cut(sender, receiver)
            else:
                has_ended.set()
                _shut(receiver, socket.SHUT_WR)
        back.join()
        with self._lock:
            self._sockets -= {sender, receiver}
            sender.close()
            receiver.close()

    def _cut(self, sender: socket.socket, receiver: socket.socket) -> None:
        with self._lock:
            self.cuts_made += 1
        if self.stall:
            self._closing.wait()
        _reset(sender)
        if self.reset:
            _reset(receiver)
        else:
            _shut(receiver, socket.SHUT_RDWR)

    def _carry(
        self, sender: socket.socket, receiver: socket.socket, cut: int | None, noise: random.Random
    ) -> bool:
        """True if the cut was reached."""
        done, next_flip = 0, 8 * self.spare + self._clean_bits(noise)
        due = time.monotonic()
        with contextlib.closing(self._delayed(sender)) as pieces:
            for whole in pieces:
                piece = bytearray(whole if cut is None else whole[: cut - done])
                flips = 0
                while next_flip < 8 * (done + len(piece)):
                    piece[int(next_flip) // 8 - done] ^= 1 << int(next_flip) % 8
                    next_flip += 1 + self._clean_bits(noise)
                    flips += 1
                if self.rate:
                    due = max(due, time.monotonic() - _CATCH_UP_SECONDS) + len(piece) / self.rate
                    self._closing.wait(max(0.0, due - time.monotonic()))
                with self._lock:
                    self.bytes_carried += len(piece)
                    self.bits_flipped += flips
                receiver.sendall(piece)
                done += len(piece)
                if done == cut:
                    return True
        return False

    def _clean_bits(self, noise: random.Random) -> float:
        return math.floor(noise.expovariate(self.bit_errors)) if self.bit_errors else math.inf

    def _delayed(self, sender: socket.socket) -> Iterator[bytes]:
        """What the sender sends, each piece `delay` later. The delay does not limit the rate."""
        size = min(_PIECE, math.ceil(self.rate / 50)) if self.rate else _PIECE
        pieces = iter(lambda: sender.recv(size), b"")
        if not self.delay:
            yield from pieces
            return
        line: queue.Queue[tuple[float, bytes]] = queue.Queue(_PIECES_IN_FLIGHT)

        def fill() -> None:
            try:
                for piece in pieces:
                    line.put((time.monotonic() + self.delay, piece))
                    if abandoned.is_set():
                        break
            except OSError as error:
                errors.append(error)
            line.put((0.0, b""))

        abandoned, errors = threading.Event(), []
        _start(fill)
        piece = b"start"
        try:
            while piece:
                due, piece = line.get()
                self._closing.wait(max(0.0, due - time.monotonic()))
                if piece:
                    yield piece
            if errors:
                raise errors[0]
        finally:
            abandoned.set()
            _shut(sender, socket.SHUT_RD)
            while piece:
                piece = line.get()[1]


def _start(work, *arguments) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


def _reset(connection: socket.socket) -> None:
    """Wake whoever reads from the connection, and make its close a reset."""
    with contextlib.suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    _shut(connection, socket.SHUT_RD)


def _shut(connection: socket.socket, how: int) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(how)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("target", type=int, help="the server's port on loopback")
    add("--listen", type=int, default=0, help="the port to offer; by default a free one")
    add("--upload", action="store_true", help="harm the bytes to the server, not those from it")
    add("--rate", type=float, help="bytes a second")
    add("--delay", type=float, default=0.0, help="seconds, each way")
    add("--cut-every", type=int, help="end each connection after this many bytes")
    add("--reset", action="store_true", help="cut with a reset")
    add("--stall", action="store_true", help="fall silent in place of cutting")
    add("--bit-errors", type=float, default=0.0, help="the chance that a bit flips")
    add("--spare", type=int, default=0, help="bytes of each connection with no bit errors")
    add("--seed", type=int, default=0)
    options = vars(parser.parse_args())
    every = options.pop("cut_every")
    with LinkSimulator(**options, cuts=repeat(every) if every else ()) as link:
        print(f"listening on {HOST}:{link.port}", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            threading.Event().wait()


if __name__ == "__main__":
    main()
