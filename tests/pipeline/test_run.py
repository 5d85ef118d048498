import asyncio
import io
import os
import socket
import threading

import anyio
import numpy as np
import pytest
import tifffile

import nitfstream as ns
from nitfstream.parser.events import Block, BlockData
from tests.support import (
    Pipe,
    chunks,
    gdal_read,
    image_file,
    image_subheader,
    nitf_file,
    restream,
    text_subheader,
)
from tests.support.extraction import blocked, names, noise
from tests.support.links import BACKENDS, DRIVERS, drain, tcp_server

ARRAY = noise(1, 64, 64)
IMAGE = (image_subheader(64, 64, block=(32, 32)), blocked(ARRAY, 32, 32))
PLAIN = nitf_file(images=[IMAGE], texts=[(text_subheader(), b"End of pass")])
STREAMED = restream(PLAIN)


def run(driver, source, *consumers):
    if driver == "blocking":
        return ns.run(source, *consumers)
    return anyio.run(lambda: ns.arun(source, *consumers), backend=driver)


def everything(folder):
    return [
        ns.Finalizer(folder / "scene.ntf"),
        ns.Extractor(folder / "out"),
        ns.Previewer(folder / "thumb.png", size=32),
        ns.Converter(folder / "small.ntf", compression="C5"),
    ]


class Recorder:
    def __init__(self):
        self.events, self.endings = [], []

    def take(self, event):
        self.events.append(event)

    def finish(self, error):
        self.endings.append(error)


@pytest.fixture
def decoded(monkeypatch):
    """The offset of each block whose pixels are made."""
    offsets, keep = [], BlockData.keep
    monkeypatch.setattr(BlockData, "keep", lambda b, p: (offsets.append(b.offset), keep(b, p))[1])
    return offsets


@pytest.mark.parametrize("driver", DRIVERS)
def test_one_pass_and_one_decode_feed_them_all(tmp_path, driver, decoded):
    check, mine = ns.Validator(), Recorder()
    metadata = run(driver, chunks(STREAMED, 500), check, *everything(tmp_path), mine)
    assert all(event.pixels.any() for event in mine.events if isinstance(event, Block))
    assert len(decoded) == len(set(decoded)) == 4
    assert b"".join(event.raw for event in mine.events) == STREAMED
    assert (metadata.header.fl, check.findings, mine.endings) == (len(STREAMED), [], [None])
    assert (tmp_path / "scene.ntf").read_bytes() == PLAIN
    assert np.array_equal(tifffile.imread(tmp_path / "out/image-0.tif"), ARRAY[0])
    assert np.array_equal(ns.read(tmp_path / "small.ntf"), ARRAY)
    assert names(tmp_path) == [
        *("out/image-0.tif", "out/text-0.txt", "scene.ntf", "small.ntf", "thumb.png")
    ]


def test_nothing_is_decoded_unless_it_is_wanted(decoded):
    ns.run(chunks(STREAMED), ns.Validator(), ns.Finalizer(io.BytesIO()), lambda event: None)
    assert decoded == []


def test_consumers_with_different_selections_each_get_their_own(tmp_path):
    chip = ns.Extractor(tmp_path / "chip", format="npy", window=(40, 8, 4, 30))
    ns.run(PLAIN, chip, whole := ns.Extractor(tmp_path / "whole", format="npy"))
    assert np.array_equal(np.load(chip.paths[0]), ARRAY[:, 40:44, 8:38])
    assert np.array_equal(np.load(whole.paths[0]), ARRAY)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("kind", [ns.FileStart, ns.Block, ns.HeaderReplaced, ns.FileEnd])
def test_a_gate_leaves_nothing_that_looks_complete(tmp_path, driver, kind):
    def gate(event):
        if isinstance(event, kind):
            raise PermissionError

    with pytest.raises(PermissionError) as raised:
        run(driver, chunks(STREAMED, 500), *everything(tmp_path), gate, mine := Recorder())
    assert mine.endings == [raised.value]
    assert all("partial" in name for name in names(tmp_path))


@pytest.mark.parametrize("error", [ns.FormatError, ns.UsageError])
def test_a_gate_is_a_gate_whatever_it_raises(tmp_path, error):
    def gate(event):
        if isinstance(event, ns.FileEnd):
            raise error("refused")

    with pytest.raises(error, match="refused"):
        ns.run(PLAIN, check := ns.Validator(), *everything(tmp_path), gate)
    assert names(tmp_path) == ["out/image-0.partial.tif", "out/text-0.partial.txt"]
    assert check.findings == []


def test_a_gate_that_would_never_run_is_refused():
    def gate(event):
        yield

    with pytest.raises(ns.UsageError, match="generator"):
        ns.run(PLAIN, gate)


def test_a_built_in_consumer_serves_one_run(tmp_path):
    for consumer in (ns.Validator(), *everything(tmp_path)):
        with pytest.raises(ns.UsageError, match="one run"):
            ns.run(PLAIN, consumer, consumer)
        ns.run(PLAIN, consumer)
        with pytest.raises(ns.UsageError, match="one run"):
            ns.run(PLAIN, consumer)


def test_a_cut_in_a_later_file_does_not_cost_the_first(tmp_path):
    with pytest.raises(ns.TruncatedError) as raised:
        ns.run(chunks(STREAMED + PLAIN[:100]), *everything(tmp_path), mine := Recorder())
    assert mine.endings == [raised.value]
    assert (tmp_path / "scene.ntf").read_bytes() == PLAIN
    assert len(names(tmp_path)) == 5
    assert not any("partial" in name for name in names(tmp_path))


@pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")
def test_damage_that_stops_a_converter_does_not_stop_the_others(tmp_path):
    ns.write(sound := io.BytesIO(), ARRAY, compression="C3", block=32)
    at = sound.getvalue().rindex(b"\xff\xd1")
    file = sound.getvalue()[:at] + b"\xff\xd5" + sound.getvalue()[at + 2 :]
    with pytest.raises(ns.FormatError, match="damaged pixels are not converted"):
        ns.run(chunks(file), *everything(tmp_path))
    assert names(tmp_path) == ["out/image-0.partial.tif", "scene.ntf", "thumb.partial.png"]
    assert (tmp_path / "scene.ntf").read_bytes() == file


def test_a_cut_input_keeps_what_arrived(tmp_path):
    check, kept = ns.Validator(), ns.Finalizer(tmp_path / "kept.ntf", keep_partial=True)
    with pytest.raises(ns.TruncatedError), pytest.warns(ns.NitfWarning, match="rows 0-31 of 64"):
        ns.run(chunks(STREAMED[:3500]), check, kept, *everything(tmp_path))
    assert names(tmp_path) == ["kept.ntf.partial", "out/image-0.partial.tif", "thumb.partial.png"]
    assert "the input ends" in check.findings[-1].message
    with pytest.warns(ns.NitfWarning):
        ns.finalize(tmp_path / "kept.ntf.partial", mended := io.BytesIO(), salvage=True)
    assert np.array_equal(gdal_read(mended.getvalue())[:, :32], ARRAY[:, :32])


def test_a_second_failure_does_not_replace_what_the_first_left(tmp_path):
    for size in (3000, 2000):
        with pytest.raises(ns.TruncatedError):
            ns.run(PLAIN[:size], ns.Finalizer(tmp_path / "a.ntf", keep_partial=True))
    assert (tmp_path / "a.ntf.partial").read_bytes() == PLAIN[:3000]
    assert (tmp_path / "a.ntf.2.partial").read_bytes() == PLAIN[:2000]


def test_a_stream_never_gets_the_last_byte_of_a_failed_run():
    def gate(event):
        if isinstance(event, ns.FileEnd):
            raise PermissionError

    with pytest.raises(PermissionError):
        ns.run(PLAIN, ns.Finalizer(pipe := Pipe()), gate)
    assert pipe.data == PLAIN[:-1]


def test_every_consumer_is_finished_even_if_one_fails_to():
    class Failing(Recorder):
        def finish(self, error):
            raise KeyError

    with pytest.raises(KeyError) as raised:
        ns.run(PLAIN, first := Recorder(), Failing(), last := Recorder())
    assert (first.endings, last.endings) == ([None], [raised.value])


@pytest.mark.parametrize("driver", DRIVERS)
def test_consumers_are_finished_if_the_source_cannot_be_opened(tmp_path, driver):
    with pytest.raises(FileNotFoundError) as raised:
        run(driver, tmp_path / "missing.ntf", mine := Recorder())
    assert mine.endings == [raised.value]


def test_the_result_is_the_first_file_and_callables_get_the_rest(tmp_path):
    events = []
    metadata = ns.run(PLAIN + image_file(b"x", 1, 1), ns.Finalizer(tmp_path / "a"), events.append)
    assert metadata.header.numt == 1
    assert sum(isinstance(event, ns.FileEnd) for event in events) == 2
    assert (tmp_path / "a").read_bytes() == PLAIN


def tall(sent):
    """A source of 800 MB that notes how much has been taken from it."""
    rows, cols = 97_664, 8192
    start = image_file(b"x", rows, cols, block=(32, cols))[:-1]

    async def source():
        yield start.replace(b"0000000001000", b"%010d000" % (rows * cols), 1)
        for _ in range(rows // 32):
            sent.append(32 * cols)
            yield bytes(32 * cols)

    return source()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_slow_consumer_slows_the_source_and_cancelling_finishes_it(tmp_path, backend):
    sent, mine, release = [], Recorder(), threading.Event()

    async def main():
        stuck = lambda event: isinstance(event, Block) and release.wait(30)  # noqa: E731
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(ns.arun, tall(sent), stuck, ns.Finalizer(tmp_path / "a.ntf"), mine)
            await anyio.sleep(0.3)  # The loop runs while a consumer blocks.
            tasks.cancel_scope.cancel()
            threading.Timer(0.05, release.set).start()
        assert isinstance(mine.endings[0], anyio.get_cancelled_exc_class())

    anyio.run(main, backend=backend)
    assert 0 < sum(sent) < 64 << 20
    assert names(tmp_path) == []


def test_asyncio_can_time_a_run_out(tmp_path):
    async def stalled():
        yield STREAMED[:3000]
        await asyncio.sleep(30)

    async def main():
        await asyncio.wait_for(ns.arun(stalled(), *everything(tmp_path), mine), 0.5)

    mine = Recorder()
    with pytest.raises(TimeoutError):
        asyncio.run(main())
    assert isinstance(mine.endings[0], asyncio.CancelledError)
    assert all("partial" in name for name in names(tmp_path))


def test_a_task_that_is_cancelled_again_and_again_still_cleans_up(tmp_path):
    async def main():
        begun = asyncio.Event()

        async def stalled():
            yield STREAMED[:3000]
            await asyncio.sleep(30)

        async def signal(event):
            begun.set()

        task = asyncio.create_task(ns.arun(stalled(), *everything(tmp_path), signal, mine))
        await begun.wait()
        while task.cancel():
            await asyncio.sleep(0)
        return task.cancelled()

    mine = Recorder()
    assert asyncio.run(main())
    assert len(mine.endings) == 1
    assert all("partial" in name for name in names(tmp_path))


@pytest.mark.skipif(os.name != "posix", reason="only there can a loop wait for a pipe")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", ["socket", "fifo", "tcp"])
def test_a_sink_that_nobody_reads_does_not_hold_up_a_cancellation(tmp_path, backend, kind):
    async def main(sink):
        with anyio.move_on_after(0.2) as scope:
            await ns.arun(tall([]), ns.Finalizer(sink))
        return scope.cancelled_caught

    os.mkfifo(fifo := tmp_path / "fifo")
    near, far = socket.socketpair()
    with near, far, socket.create_server(("127.0.0.1", 0)) as server:
        sinks = {"socket": near, "fifo": fifo, "tcp": f"tcp://127.0.0.1:{server.getsockname()[1]}"}
        assert anyio.run(main, sinks[kind], backend=backend)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_tcp_sink_gets_the_whole_file(backend):
    received = []
    with tcp_server(lambda connection, _: received.append(drain(connection))) as port:
        run(backend, chunks(STREAMED), ns.Finalizer(f"tcp://127.0.0.1:{port}"))
    assert received[0] == PLAIN


@pytest.mark.parametrize("backend", BACKENDS)
def test_consumers_and_sinks_may_be_asynchronous(backend):
    seen, stored = [], bytearray()

    async def consumer(event):
        await anyio.sleep(0)
        seen.append(event)

    class Sink:
        async def send(self, data):
            stored.extend(data)

    run(backend, chunks(STREAMED), consumer, ns.Finalizer(Sink()))
    assert isinstance(seen[-1], ns.FileEnd)
    assert stored == PLAIN


def test_an_async_gate_is_refused_where_it_cannot_be_awaited():
    async def gate(event):
        raise PermissionError

    with pytest.raises(ns.UsageError, match="use arun"):
        ns.run(PLAIN, gate)


@pytest.mark.parametrize("wrong", [ns.Validator, "scene.ntf"])
def test_what_is_no_consumer_is_refused(wrong):
    with pytest.raises(ns.UsageError, match="consumer"):
        ns.run(PLAIN, wrong)


@pytest.mark.parametrize("call", [ns.finalize, ns.convert, ns.preview])
def test_output_is_replaced_only_by_force(tmp_path, call):
    (target := tmp_path / "a.png").write_bytes(b"old")
    with pytest.raises(FileExistsError):
        call(PLAIN, target)
    assert target.read_bytes() == b"old"
    call(PLAIN, target, force=True)
    assert target.read_bytes() != b"old"


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_async_twins(backend):
    async def main():
        return await ns.aread_metadata(chunks(STREAMED)), await ns.avalidate(chunks(PLAIN[:-1]))

    metadata, findings = anyio.run(main, backend=backend)
    assert metadata.segments[1].text == "End of pass"
    assert [finding.field for finding in findings] == ["LT001"]


@pytest.mark.parametrize("compression", ["C8", "C3", "NC"])
@pytest.mark.parametrize("other", [ns.Validator, Recorder, lambda: ns.Finalizer(io.BytesIO())])
def test_another_consumer_does_not_change_reduced_pixels(tmp_path, compression, other):
    pixels = np.random.default_rng(0).integers(0, 256, (1, 256, 256), "uint8")
    ns.write(file := io.BytesIO(), pixels, compression=compression, block=128)
    ns.preview(file.getvalue(), alone := io.BytesIO(), size=32)
    reducing = ns.Extractor(tmp_path, format="npy", reduce=4)
    previewer = ns.Previewer(beside := io.BytesIO(), size=32)
    ns.run(chunks(file.getvalue(), 999), other(), reducing, previewer)
    assert np.array_equal(np.load(tmp_path / "image-0.npy"), ns.read(file.getvalue(), reduce=4))
    assert beside.getvalue() == alone.getvalue()
    ns.run(file.getvalue(), other(), ns.Previewer(beside := io.BytesIO(), size=32))
    assert beside.getvalue() == alone.getvalue()


def test_a_consumer_that_writes_to_pixels_changes_only_its_own(tmp_path):
    def blank(event):
        if isinstance(event, Block):
            event.pixels[:] = 0

    ns.run(PLAIN, blank, ns.Extractor(tmp_path, format="npy"), mine := Recorder())
    assert np.array_equal(np.load(tmp_path / "image-0.npy"), ARRAY)
    assert all(event.pixels.any() for event in mine.events if isinstance(event, Block))


def test_a_built_in_consumer_can_be_subclassed():
    class Counting(ns.Validator):
        def finish(self, error):
            super().finish(error)
            self.count = len(self.findings)

    ns.run(PLAIN, check := Counting())
    assert check.count == 0


async def test_a_blocking_call_inside_an_async_consumer_knows_nothing_of_the_run():
    async def forward(event):
        if isinstance(event, ns.FileEnd):
            await asyncio.to_thread(ns.finalize, PLAIN, ours)

    ours, theirs = socket.socketpair()
    with ours, theirs:
        await ns.arun(PLAIN, forward)
        assert theirs.recv(len(PLAIN), socket.MSG_WAITALL) == PLAIN
