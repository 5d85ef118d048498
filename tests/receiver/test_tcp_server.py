import contextlib
import json
import resource
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import anyio
import numpy as np
import pytest
import tifffile

import nitfstream
from nitfstream import Link, LinkError
from tests.support import COMMAND, ROOT, Pipe, gdal_read, image_file, restream, run
from tests.support.links import HOST, Certificates, Site, drain, scene, sending, wait_until
from tools.linksim import LinkSimulator

PIXELS, FILE = scene()


class Server:
    def __init__(self, folder, *options, **settings):
        self.folder = folder
        command = [*COMMAND, "receive", "-o", folder, *map(str, options)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.process = subprocess.Popen(command, cwd=ROOT, text=True, **pipes, **settings)
        self.host, port = self.process.stderr.readline().split()[-1].split(":")
        self.port = int(port)

    def connect(self, data=b""):
        connection = socket.create_connection((HOST, self.port), 30)
        connection.sendall(data)
        return connection

    def send(self, data):
        """Whether the server closed in order."""
        with contextlib.suppress(OSError), self.connect(data) as connection:
            connection.shutdown(socket.SHUT_WR)
            return drain(connection) == b""
        return False

    def receipt(self):
        return json.loads(self.process.stdout.readline())

    def files(self, suffix):
        return sorted(path.read_bytes() for path in self.folder.glob(f"*.{suffix}"))

    def wait_for_parts(self, count):
        wait_until(lambda: len(list(self.folder.glob("*.part"))) == count)

    def stop(self):
        """The receipts not read yet."""
        self.process.terminate()
        return self.wait()

    def wait(self):
        assert self.process.wait(30) == 0
        assert self.process.stderr.read() == ""
        return [json.loads(line) for line in self.process.stdout]


@pytest.fixture
def start(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(*options, **settings):
            server = Server(tmp_path / "inbox", *options, **settings)
            stack.enter_context(server.process)
            stack.callback(server.process.kill)
            return server

        yield start


def test_200_concurrent_uploads_are_stored_exactly_beside_bad_ones(start):
    server = start()
    files = [scene(seed=seed)[1] for seed in range(200)]
    sent = [restream(file) if number % 2 else file for number, file in enumerate(files)]
    stalled = [server.connect(FILE[:5000]) for _ in range(10)]
    connections = [server.connect(data[:20_000]) for data in sent]
    server.wait_for_parts(210)

    def finish(connection, data):
        with connection:
            connection.sendall(data[20_000:])
            connection.shutdown(socket.SHUT_WR)
            return drain(connection)

    with ThreadPoolExecutor(32) as pool:
        malformed = pool.map(server.send, [b"GET / HTTP/1.1\r\n\r\n", FILE[:500] + b"x" * 999] * 5)
        finished = pool.map(finish, connections, sent)
        receipts = [server.receipt() for _ in range(210)]
        assert not any(malformed)
        assert list(finished) == [b""] * 200
    assert server.files("ntf") == sorted(files)
    complete = {Path(r["path"]): r["bytes"] for r in receipts if r["status"] == "complete"}
    assert complete == {path: len(FILE) for path in server.folder.glob("*.ntf")}
    for connection in stalled:
        connection.close()
    assert [receipt["status"] for receipt in server.stop()] == ["partial"] * 10
    assert server.files("part") == []


def test_several_files_share_a_connection_to_loopback(start):
    server, other = start("--listen", "0"), scene(seed=1)[1]
    assert server.host == HOST
    assert server.send(FILE + restream(other) + b"\r\n" + restream(FILE) + b"\n")
    assert [Path(r["path"]).read_bytes() for r in server.stop()] == [FILE, other, FILE]


def test_bad_input_is_kept_as_sent_and_marked(start):
    server, streamed = start("--max-size", "100K"), restream(FILE)
    for data in (FILE[:5], FILE[:30_000], streamed[:30_000], streamed[:-5]):
        assert not server.send(data)
        receipt = server.receipt()
        assert (receipt["status"], receipt["bytes"]) == ("partial", len(data))
        assert receipt["path"].endswith(".ntf.partial")
        assert Path(receipt["path"]).read_bytes() == data
    assert not server.send(b"this is not an image")
    assert server.receipt()["status"] == "rejected"
    for data in (scene(512)[1], restream(scene(512)[1])):
        assert not server.send(data)
        assert "over the size limit of 102,400" in server.receipt()["error"]
    assert server.files("ntf") == []
    assert not server.send(FILE + b"junk")
    assert [Path(r["path"]).read_bytes() for r in server.stop()] == [FILE, b"junk"]


def test_an_image_of_unknown_height_is_whole_only_with_its_lengths(start, tmp_path):
    server, pipe = start(), Pipe()
    with (tmp_path / "crashed.ntf").open("wb") as file:
        for sink in (f"tcp://{HOST}:{server.port}", pipe, file):
            with (
                nitfstream.Writer(sink, images=1) as writer,
                writer.image(rows=None, cols=256, dtype="uint8", block=(64, 64)) as image,
            ):
                image.write_rows(PIXELS[:, :200])
                leftovers = Path(file.name).read_bytes()
    assert np.array_equal(gdal_read(server.files("ntf")[0]), PIXELS[:, :200])
    assert not server.send(leftovers)
    assert [receipt["status"] for receipt in server.stop()] == ["complete", "partial"]


def test_an_idle_sender_is_dropped_and_the_next_gets_its_place(start):
    server = start("--max-connections", 1, "--timeout", 0.3)
    with LinkSimulator(server.port, upload=True, cuts=[9000], stall=True) as link:
        with socket.create_connection((HOST, link.port)) as idle:
            idle.sendall(FILE[:20_000])
            server.wait_for_parts(1)
            assert server.send(FILE)
        first, second = server.stop()
    assert (first["bytes"], first["error"]) == (9000, "the sender was idle for 0.3 s")
    assert second["status"] == "complete"


def refuses(server):
    try:
        server.connect().close()
    except ConnectionError:
        return True
    return False


def test_sigterm_lets_transfers_end(start):
    server = start()
    with server.connect(), server.connect(FILE[:30_000]) as busy:
        server.wait_for_parts(1)
        server.process.terminate()
        wait_until(lambda: refuses(server))
        busy.sendall(FILE[30_000:])
        assert [receipt["status"] for receipt in server.wait()] == ["complete"]
    assert server.files("ntf") == [FILE]


def test_a_stop_serves_the_senders_that_are_waiting(start):
    server = start("--max-connections", 1)
    with server.connect(FILE[:30_000]) as busy, contextlib.ExitStack() as stack:
        server.wait_for_parts(1)
        waiting = [stack.enter_context(server.connect(FILE)) for _ in range(3)]
        for connection in waiting:
            connection.shutdown(socket.SHUT_WR)
        server.process.terminate()
        wait_until(lambda: refuses(server))
        busy.sendall(FILE[30_000:])
        busy.shutdown(socket.SHUT_WR)
        assert [drain(connection) for connection in waiting] == [b""] * 3
    assert [receipt["status"] for receipt in server.wait()] == ["complete"] * 4


def test_a_sender_dropped_before_its_first_byte_gets_no_confirmation(start):
    with start("--timeout", 0.1).connect() as silent, pytest.raises(ConnectionResetError):
        silent.recv(1)


def test_senders_beyond_the_limit_on_descriptors_wait(start):
    server = start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)))
    assert "because of the limit on open files" in server.process.stderr.readline()
    streamed = restream(FILE)
    connections = [server.connect(streamed[:5000]) for _ in range(70)]
    server.process.terminate()
    for connection in connections:
        with connection:
            connection.sendall(streamed[5000:])
            connection.shutdown(socket.SHUT_WR)
            assert drain(connection) == b""
    assert len(server.wait()) == 70
    assert server.files("ntf") == [FILE] * 70


def test_a_second_signal_cuts_them(start):
    server = start()
    with server.connect(FILE[:30_000]):
        server.wait_for_parts(1)
        server.process.send_signal(signal.SIGINT)
        wait_until(lambda: refuses(server))
        assert server.stop()[0]["error"] == "the receiver was stopped"
    assert server.files("partial") == [FILE[:30_000]]


def test_a_kill_leaves_no_file_that_looks_complete_and_is_not(start):
    server, file = start(), scene(1024)[1]
    with server.connect(file[:-1]) as unfinished, ThreadPoolExecutor(8) as pool:
        acknowledged = pool.map(server.send, [file, restream(file)] * 40)
        for _ in range(10):
            server.receipt()
        server.process.kill()
        count = sum(acknowledged)
        with pytest.raises(ConnectionResetError):
            unfinished.recv(1)
    assert set(server.files("ntf")) == {file}
    assert len(server.files("ntf")) >= max(count, 10)
    assert {path.suffix for path in server.folder.glob("[!.]*")} == {".ntf", ".part"}


def test_tls_admits_only_known_clients(start, tmp_path):
    pems = Certificates(tmp_path)
    server = start("--cert", pems.server, "--ca", pems.ca)
    url = f"tls://{HOST}:{server.port}"

    async def awrite(link):
        async with nitfstream.AsyncWriter(link, texts=1) as writer:
            await writer.text("hello")

    for write in (
        lambda link: nitfstream.write(link, PIXELS[:, :4, :4]),
        lambda link: anyio.run(awrite, link),
        lambda link: anyio.run(awrite, link, backend="trio"),
    ):
        for cert in (None, pems.stranger):
            with pytest.raises(LinkError):
                write(Link(url, ca=pems.ca, cert=cert))
            assert server.receipt()["status"] == "rejected"
        write(Link(url, ca=pems.ca, cert=pems.client))
        assert server.receipt()["status"] == "complete"
    assert not server.send(FILE)
    assert server.receipt()["status"] == "rejected"
    options = ("-o", url, "--ca", pems.ca, "--cert", pems.client)
    assert run("finalize", "-", *options, stdin=restream(FILE)).returncode == 0
    assert Path(server.stop()[-1]["path"]).read_bytes() == FILE


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_a_writer_hears_that_its_file_was_not_stored(start, tmp_path, scheme):
    pems = Certificates(tmp_path)
    server = start("--max-size", 700, *(("--cert", pems.server) if scheme == "tls" else ()))
    link = Link(f"{scheme}://{HOST}:{server.port}", ca=pems.ca)

    async def awrite():
        async with nitfstream.AsyncWriter(link) as writer:
            await writer.text("x" * 100)

    for _ in range(5):
        with pytest.raises(LinkError), nitfstream.Writer(link) as writer:
            writer.text("x" * 100)
        for backend in ("asyncio", "trio"):
            with pytest.raises(LinkError):
                anyio.run(awrite, backend=backend)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_full_disk_fails_one_transfer(start):
    server = start()
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
    assert not server.send(scene(512)[1])
    assert server.send(FILE)
    # The receipts of two connections may come in either order.
    whole, cut = sorted(server.stop(), key=lambda receipt: receipt["status"])
    assert (cut["status"], cut["error"], cut["bytes"]) == ("partial", "File too large", 100_000)
    assert cut["path"].endswith(".ntf.partial")
    assert Path(cut["path"]).read_bytes() == scene(512)[1][:100_000]
    assert whole["status"] == "complete"


PRODUCTS = ("--extract", "--preview", "--validate")


def test_the_receipt_names_what_was_made_and_found(start):
    server = start(*PRODUCTS)
    faulty = FILE[:25] + b"20241399" + FILE[33:]  # FDT has a 13th month.
    assert server.send(FILE + restream(FILE) + faulty)
    receipts = server.stop()
    assert [Path(each["path"]).read_bytes() for each in receipts] == [FILE, FILE, faulty]
    for receipt in receipts:
        stem = receipt["path"].removesuffix(".ntf")
        assert (receipt["status"], receipt["failures"]) == ("complete", {})
        assert (receipt["extracted"], receipt["preview"]) == (
            [f"{stem}/image-0.tif"],
            f"{stem}.png",
        )
        assert np.array_equal(tifffile.imread(receipt["extracted"][0]), PIXELS[0])
        assert Path(receipt["preview"]).read_bytes().startswith(b"\x89PNG")
    faulted = [{finding["field"] for finding in each["findings"]} for each in receipts]
    assert ["FDT" in fields for fields in faulted] == [False, False, True]
    assert server.files("part") == []


def test_products_begin_while_the_file_arrives_and_keep_a_part(start):
    server = start(*PRODUCTS)
    with server.connect(FILE[:40_000]):
        wait_until(lambda: list(server.folder.glob("*/image-0*")))
    receipt = server.receipt()
    assert (receipt["status"], receipt["bytes"]) == ("partial", 40_000)
    assert receipt["preview"].endswith(".partial.png")
    assert np.array_equal(tifffile.imread(receipt["extracted"][0])[:128], PIXELS[0, :128])
    assert "partial" in Path(receipt["extracted"][0]).name
    assert receipt["failures"]["extract"] == receipt["failures"]["preview"] == receipt["error"]


def test_a_failed_product_costs_neither_the_file_nor_the_other_products(start):
    server = start(*PRODUCTS)
    with server.connect(FILE[:420]) as connection:  # The file header, and little more.
        folder = wait_until(
            lambda: [each for each in server.folder.glob("[!.]*") if each.is_dir()]
        )[0]
        (folder / "image-0.tif").write_bytes(b"in the way")
        connection.sendall(FILE[420:])
        connection.shutdown(socket.SHUT_WR)
        assert drain(connection) == b""
    receipt = server.receipt()
    assert (Path(receipt["path"]).read_bytes(), receipt["extracted"]) == (FILE, [])
    assert list(receipt["failures"]) == ["extract"]
    assert receipt["preview"] == f"{folder}.png"


def test_a_file_that_cannot_be_decoded_is_stored(start):
    server, file = start(*PRODUCTS), image_file(b"no JPEG at all", 8, 8, ic="C3")
    assert server.send(file)
    receipt = server.receipt()
    assert (receipt["status"], Path(receipt["path"]).read_bytes()) == ("complete", file)
    assert set(receipt["failures"]) == {"extract", "preview"}
    assert any(finding["severity"] == "error" for finding in receipt["findings"])


def test_a_port_in_use_is_one_clear_line(tmp_path):
    with socket.create_server((HOST, 0)) as taken:
        result = run("receive", "--listen", taken.getsockname()[1], "-o", tmp_path)
    assert result.returncode == 1
    assert result.stderr.startswith(b"nitfstream: error: cannot listen on 127.0.0.1:")


def test_commands_take_the_settings_of_a_link(tmp_path):
    (tmp_path / "headers").write_text("Authorization: Bearer secret\n")
    with Site(FILE) as site:
        result = run("cat", site.url, "--header", f"@{tmp_path}/headers", "--header", "A: b")
    assert result.stdout == PIXELS.tobytes()
    assert (site.requests[-1]["Authorization"], site.requests[-1]["A"]) == ("Bearer secret", "b")
    with sending(FILE[:9000], linger=True) as port:
        result = run("cat", f"tcp://{HOST}:{port}", "--timeout", 0.2)
    assert result.returncode == 1
    assert result.stderr.endswith(b"stalled for 0.2 s, after 9,000 bytes\n")
    (tmp_path / "a.ntf.0123abcd.part").write_bytes(FILE)
    assert run("cat", tmp_path / "a.ntf", "--follow").stdout == PIXELS.tobytes()
    assert run("info", site.url, "--follow").returncode == 2
