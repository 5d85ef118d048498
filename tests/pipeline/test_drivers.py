"""The drivers: kinds of source and sink, order, backpressure and cancellation."""

import asyncio
import gc
import io
import itertools
import os
import socket
import threading
import warnings

import anyio
import anyio.lowlevel
import numpy as np
import pytest

import nitfstream as ns
from tests.support import (
    Pipe,
    assemble,
    chunks,
    events_of,
    image_file,
    jpeg,
    mask_table,
    of_type,
    outline,
    restream,
)
from tests.support.links import Counted

ARRAY = np.random.default_rng(0).integers(0, 255, (1, 2048, 1024), dtype="u1")
FILE = restream(image_file(ARRAY.tobytes(), 2048, 1024, block=(64, 1024)))
on_both = pytest.mark.parametrize("backend", ["asyncio", "trio"])


class OnlyRead:
    def __init__(self, data):
        self.read = io.BytesIO(data).read


async def trickle(data, size=100_000):
    for chunk in chunks(data, size):
        yield chunk
        yield b""


@pytest.fixture
def sources(tmp_path):
    path = tmp_path / "a.ntf"
    path.write_bytes(FILE)
    shifted = io.BytesIO(b"lead" + FILE)
    shifted.seek(4)
    return [
        path,
        str(path),
        FILE,
        bytearray(FILE),
        shifted,
        OnlyRead(FILE),
        chunks(FILE),
        [b"", FILE],
    ]


@pytest.mark.parametrize("window", [None, (100, 200, 300, 400)])
def test_read_takes_every_source(sources, window):
    expected = ARRAY[:, 100:400, 200:600] if window else ARRAY
    for source in sources:
        np.testing.assert_array_equal(ns.read(source, window=window), expected, strict=True)


@on_both
def test_aread_takes_every_source(sources, backend):
    async def main():
        async with await anyio.open_file(sources[0], "rb") as file:
            for source in [*sources, trickle(FILE), file]:
                assert (await ns.aread(source) == ARRAY).all()

    anyio.run(main, backend=backend)


@pytest.mark.parametrize("source", [io.StringIO("x"), 5, ["text"]])
def test_what_is_no_source_is_refused(source):
    with pytest.raises(ns.UsageError):
        ns.read(source)


@pytest.mark.parametrize(
    "arguments", [{"image": 1}, {"window": (2000, 0, 49, 1)}, {"window": (0, 0, 0, 1)}]
)
def test_what_is_not_in_the_file_is_refused(arguments):
    with pytest.raises(ns.UsageError):
        ns.read(FILE, **arguments)


@pytest.mark.parametrize("call", [ns.read, ns.tiles, ns.index_blocks])
def test_a_negative_image_number_is_refused(call):
    with pytest.raises(ns.UsageError, match="there is no image -1"):
        call(FILE, image=-1)


def test_decoded_events_keep_their_order_and_precede_an_error():
    events = []
    with pytest.raises(ns.TruncatedError):
        events.extend(ns.parse(FILE[:-5], decode=True))
    assert outline(events)[:34] == outline(events_of(FILE))[:34]
    assert (assemble(events) == ARRAY).all()


@pytest.mark.parametrize("decode", [False, True])
def test_file_end_comes_while_a_blocking_connection_is_open(decode):
    ours, theirs = socket.socketpair()
    with ours, theirs, ours.makefile("rb") as file:
        ours.settimeout(30)
        sender = threading.Thread(target=theirs.sendall, args=(FILE,))
        sender.start()
        assert any(isinstance(event, ns.FileEnd) for event in ns.parse(file, decode=decode))
        sender.join()


async def test_asyncio_streams_both_ways_with_the_connection_open():
    done = asyncio.Event()

    async def serve(_, stream):
        async with (
            ns.AsyncWriter(stream, images=1) as writer,
            writer.image(rows=None, cols=1024, dtype="u1", compression="C5") as image,
        ):
            await image.write_rows(ARRAY[:, :300])
        await done.wait()
        stream.close()

    async with asyncio.timeout(30), await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        reader, stream = await asyncio.open_connection(*server.sockets[0].getsockname())
        assert (await ns.aread(reader) == ARRAY[:, :300]).all()
        done.set()
        stream.close()


@on_both
def test_a_slow_consumer_slows_the_source_and_errors_come_unwrapped(backend):
    taken = []

    async def endless():
        for number in range(2000):
            taken.append(number)
            yield FILE

    async def main():
        source = endless()
        with pytest.raises(KeyError):
            async with ns.aparse(source, decode=True) as events:
                await anext(events)
                await anyio.wait_all_tasks_blocked()
                raise KeyError
        await source.aclose()
        seen = []
        with pytest.raises(ns.TruncatedError):
            async with ns.aparse(trickle(FILE[:-5]), decode=True) as events:
                async for event in events:
                    seen.append(event)
        assert (assemble(seen) == ARRAY).all()

    anyio.run(main, backend=backend)
    assert len(taken) < 40


async def parse_job(folder):
    async with ns.aparse(folder / "in.ntf", decode=True) as events:
        async for _ in events:
            pass


async def read_job(folder):
    await ns.aread(folder / "in.ntf")


async def write_job(folder):
    async with ns.AsyncWriter(folder / "out.ntf", images=1, texts=1) as writer:
        async with writer.image(rows=2048, cols=1024, dtype="u1", compression="NM") as image:
            for top in range(0, 2048, 1024):
                await image.write_rows(ARRAY[:, top : top + 1024])
        await writer.text([b"a", b"b"])


class Countdown:
    """Cancels a scope as the coroutine that it wraps suspends for the nth time."""

    def __init__(self, coroutine, scope, count):
        self.coroutine, self.scope, self.count = coroutine, scope, count

    def __await__(self):
        resume, value = self.coroutine.send, None
        for suspension in itertools.count():
            try:
                request = resume(value)
            except StopIteration:
                return
            if suspension == self.count:
                self.scope.cancel()
            try:
                resume, value = self.coroutine.send, (yield request)
            except BaseException as error:
                resume, value = self.coroutine.throw, error


@on_both
@pytest.mark.parametrize("job", [parse_job, read_job, write_job])
@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs /proc to count descriptors")
def test_cancelling_at_any_await_leaks_nothing(tmp_path, backend, job):
    (tmp_path / "in.ntf").write_bytes(FILE)

    async def main():
        await job(tmp_path)
        (tmp_path / "out.ntf").write_bytes(b"before")
        tasks, descriptors = len(anyio.get_running_tasks()), len(os.listdir("/proc/self/fd"))
        for count in range(500):
            with anyio.CancelScope() as scope:
                await Countdown(job(tmp_path), scope, count)
            assert len(anyio.get_running_tasks()) == tasks
            assert len(os.listdir("/proc/self/fd")) <= descriptors
            assert not [t for t in threading.enumerate() if t.name.startswith("nitfstream")]
            assert sorted(os.listdir(tmp_path)) == ["in.ntf", "out.ntf"]
            if not scope.cancel_called:
                return count
            if scope.cancelled_caught:
                assert (tmp_path / "out.ntf").read_bytes() == b"before"
            (tmp_path / "out.ntf").write_bytes(b"before")
        return 0

    gc.collect()
    with warnings.catch_warnings():
        warnings.simplefilter("error", ResourceWarning)
        assert anyio.run(main, backend=backend) > 1


@on_both
def test_the_async_writer_sends_what_the_blocking_one_does(backend):
    fields = {"fdt": "20260101000000", "images": 1, "des": 1}
    description = {"rows": 2048, "cols": 1024, "dtype": "u1", "compression": "C3"}
    blocking, received = Pipe(), []
    with ns.Writer(blocking, **fields) as writer:
        with writer.image(**description) as image:
            image.write_rows(ARRAY)
        writer.des(b"abcdef", desid="TEST")

    async def main():
        send, receive = anyio.create_memory_object_stream(1000)
        with send:
            async with ns.AsyncWriter(send, **fields) as writer:
                async with writer.image(**description) as image:
                    await image.write_rows(ARRAY)
                await writer.des(trickle(b"abcdef", 2), desid="TEST")
        with receive:
            received.extend([chunk async for chunk in receive])

    anyio.run(main, backend=backend)
    assert b"".join(received) == blocking.data


def test_metadata_and_windows_fetch_little():
    source = Counted(FILE)
    assert ns.read_metadata(source).header.fl == len(FILE)
    assert source.served < 20_000
    source = Counted(FILE)
    assert (ns.read(source, window=(1000, 0, 10, 10)) == ARRAY[:, 1000:1010, :10]).all()
    assert source.served < 50_000


def test_a_mask_serves_a_window_of_jpeg():
    blocks = [jpeg.pillow(jpeg.scene(rows=128, cols=128, seed=seed)) for seed in range(256)]
    offsets = list(itertools.accumulate(map(len, blocks[:-1]), initial=0))
    field = mask_table(offsets) + b"".join(blocks)
    data = jpeg.wrap(field, (1, 2048, 2048), ic="M3", block=(128, 128))
    whole = np.block(
        [[jpeg.reference(each) for each in blocks[at : at + 16]] for at in range(0, 256, 16)]
    )
    source = Counted(data)
    array = ns.read(source, window=(1500, 1500, 100, 100))
    assert (array == whole[:, 1500:1600, 1500:1600]).all()
    assert source.served < len(data) / 8


def test_damage_that_shows_late_still_fails_the_read(corpus):
    data = bytearray((corpus / "jitc-2.1/i_3309a.ntf").read_bytes())
    second = of_type(events_of(bytes(data)), ns.Block)[1]
    end = second.offset + len(second.raw)
    data[end - 30 : end - 28] = b"\xff\xd9"
    for window in (None, second.window):
        with pytest.raises(ns.FormatError, match="damaged"):
            ns.read(bytes(data), window=window)
    assert ns.read(bytes(data), window=(0, 0, 8, 8)).shape == (1, 8, 8)
