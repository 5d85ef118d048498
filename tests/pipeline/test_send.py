"""Uploads through the library and the commands, to our receiver and to other servers."""

import contextlib
import errno
import hashlib
import io
import itertools
import json
import os
import pickle
import re
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import anyio
import httpx
import numpy as np
import pytest

import nitfstream
from nitfstream import Link, LinkError, NitfWarning
from nitfstream.cli import console
from nitfstream.pipeline import watch
from nitfstream.transport.tus.content import Content
from tests.support import COMMAND, ROOT, gdal_read
from tests.support.commands import call
from tests.support.examples import examples
from tests.support.links import (
    BACKENDS,
    DRIVERS,
    HOST,
    Certificates,
    refusing_port,
    scene,
    wait_until,
    write,
)
from tests.support.programs import node, running
from tests.support.uploads import Ground, put_server, records_in
from tools.linksim import LinkSimulator

pytestmark = pytest.mark.filterwarnings("ignore:.*(trying again|again from the start)")

PIXELS, FILE = scene(512)
TOKEN = "a-token-that-nobody-may-store"
HEADER = f"Authorization: Bearer {TOKEN}"
TUS_SERVER = """
Promise.all(["@tus/server", "@tus/file-store"].map((name) => import(require.resolve(name)))).then(
  ([{ Server }, { FileStore }]) => {
    const datastore = new FileStore({ directory: process.argv[1] });
    const server = new Server({ path: "/files", datastore }).listen(0, "127.0.0.1", () =>
      console.log(`port ${server.address().port}.`));
  });
"""


@pytest.fixture(scope="module")
def ground(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ground")
    (tokens := folder / "tokens").write_text(f"sensor:{TOKEN}\n")
    with Ground(folder, "--token-file", tokens, "--accept", "UNCLASSIFIED") as receiver:
        yield receiver


@pytest.fixture
def spool(tmp_path):
    return tmp_path / "spool"


@pytest.fixture
def link(ground, spool, request):
    headers = {"Authorization": f"Bearer {TOKEN}"}
    return Link(ground.url, headers=headers, spool=spool, name=request.node.name, retry_for=60)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "out").mkdir()
    (path := tmp_path / "out" / f"{tmp_path.name}.ntf").write_bytes(FILE)
    return path


@contextlib.contextmanager
def through(link, port, **faults):
    with LinkSimulator(port, upload=True, **faults) as bad:
        yield replace(link, url=f"http://{HOST}:{bad.port}/files/"), bad


def options(link):
    return "--spool", link.spool, "--header", HEADER


def receipts(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_writer_outlasts_cuts(driver, ground, link, spool):
    with through(link, ground.port, cuts=itertools.repeat(60_000), rate=2e6) as (link, bad):
        write(link, driver, PIXELS)
    (stored,) = ground.copies(link.name)
    assert np.array_equal(gdal_read(stored), PIXELS)
    assert bad.cuts_made >= 4
    assert not any(spool.iterdir())


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("kind", ["path", "bytes"])
def test_send_returns_the_receipt(driver, kind, ground, link, file, spool):
    source = file if kind == "path" else FILE
    if driver == "blocking":
        receipt = nitfstream.send(source, link)
    else:
        receipt = anyio.run(nitfstream.asend, source, link, backend=driver)
    assert (receipt.sha256, receipt.client) == (hashlib.sha256(FILE).hexdigest(), "sensor")
    assert pickle.loads(pickle.dumps(receipt)) == receipt
    assert ground.copies(link.name) == [FILE]
    assert not any(spool.iterdir())


def test_a_second_file_in_one_upload_is_reported(link):
    with pytest.warns(NitfWarning, match=r"one upload is one file.*\.remainder"):
        receipt = nitfstream.send(FILE + FILE, link)
    assert Path(receipt.remainder).read_bytes() == FILE


def test_an_empty_file_is_refused_once(ground, link, file):
    file.write_bytes(b"")
    with pytest.raises(LinkError, match="the input is empty"):
        nitfstream.send(file, link)
    nitfstream.send(FILE, link)
    wait_until(lambda: ground.copies(link.name))
    refusals = wait_until(lambda: [r for r in ground.receipts(link.name) if not r["bytes"]])
    assert [each["status"] for each in refusals] == ["rejected"]


def test_a_flipped_bit_makes_the_file_go_again(ground, link, file):
    with through(link, ground.port) as (link, bad):
        clean_bits = iter([8 * 100_000])
        bad._clean_bits = lambda noise: next(clean_bits, float("inf"))
        with pytest.warns(NitfWarning, match="damaged on the way"):
            receipt = nitfstream.send(file, link)
    assert Path(receipt.path).read_bytes() == FILE
    assert bad.bits_flipped == 1


def test_the_manuals_pass_survives_a_restart_of_the_receiver(tmp_path, monkeypatch):
    def arrived():
        with contextlib.suppress(FileNotFoundError):
            return any(path.stat().st_size > 200_000 for path in receiver.inbox.rglob("*"))

    def between_lines(line):
        if line == 100:
            wait_until(arrived)
            alive.close()
        elif line == 200:  # The producer has got this far without a receiver.
            alive.enter_context(receiver)

    monkeypatch.chdir(tmp_path)
    code = next(code for kind, code, _ in examples(ROOT / "docs/sending.md") if kind == "python")
    with contextlib.ExitStack() as alive:
        receiver = alive.enter_context(Ground(tmp_path))
        code, count = re.subn(r"time\.sleep\(.*\)", "between_lines(line)", code)
        code = re.sub(r"http://\S+/files/", receiver.url, code)
        exec(code, variables := {"between_lines": between_lines})
    (stored,) = receiver.inbox.glob("*.ntf")
    assert (count, Path(variables["writer"].receipt.path)) == (1, stored)
    assert (gdal_read(stored.read_bytes())[0] == np.arange(300)[:, None].repeat(2048, 1)).all()


def test_a_producer_may_pause_for_longer_than_the_receiver_waits(tmp_path, spool):
    def sensor():
        yield FILE[:5000]
        time.sleep(3.5)
        yield FILE[5000:]

    with Ground(tmp_path, "--timeout", 1, "--expire", 3) as receiver:
        receipt = nitfstream.send(sensor(), Link(receiver.url, spool=spool))
    assert Path(receipt.path).read_bytes() == FILE


def wait_until_stored(link, ground):
    """Waits until the receiver has stored a cut request, which a new one would end unread."""
    (record,) = records_in(link.spool)
    url = ground.url + record["url"].rpartition("/")[2]
    wait_until(lambda: httpx.get(url, headers=link.headers, trust_env=False).json()["bytes"])


def give_up(link, ground, file, stack):
    """Returns a link on which an upload of the file was given up after 200,000 bytes."""
    link, bad = stack.enter_context(through(link, ground.port, cuts=[200_000]))
    result = call("send", file, "--to", link.url, *options(link), "--retry-for", 0, status=75)
    assert not result.stdout
    wait_until_stored(link, ground)
    return link, bad


@pytest.mark.parametrize("names_file", [True, False])
def test_send_goes_on_from_the_receivers_offset(names_file, ground, link, file, spool):
    with contextlib.ExitStack() as stack:
        link, bad = give_up(link, ground, file, stack)
        assert not any(TOKEN in path.read_text() for path in spool.glob("*/*"))
        if sys.platform != "win32":
            assert not any(path.stat().st_mode & 0o077 for path in [spool, *spool.rglob("*")])
        call("send", *[file] * names_file, "--to", link.url, *options(link))
    assert [each["status"] for each in wait_until(lambda: ground.receipts(file.name))] == [
        "complete"
    ]
    assert bad.bytes_carried < len(FILE) + 200_000
    assert not any(spool.iterdir())


def test_a_file_that_changed_starts_over(ground, link, file):
    with contextlib.ExitStack() as stack:
        link, _ = give_up(link, ground, file, stack)
        file.write_bytes(other := scene(512, seed=1)[1])
        result = call("send", file, "--to", link.url, *options(link))
    assert "has changed" in result.stderr
    assert Path(receipts(result)[0]["path"]).read_bytes() == other


def test_the_stream_of_a_killed_producer_arrives_as_partial(ground, link, spool):
    command = [*COMMAND, "send", "-", "--to", link.url, *map(str, options(link))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, cwd=ROOT) as producer:
        producer.stdin.write(FILE[:100_000])
        producer.stdin.flush()
        wait_until(lambda: [p for p in spool.glob("*/stream") if p.stat().st_size == 100_000])
        assert not call("send", "--to", link.url, *options(link)).stdout  # It still lives.
        producer.kill()
    result = call("send", "--to", link.url, *options(link))
    (receipt,) = receipts(result)
    assert "partial" in result.stderr
    assert receipt["status"] == "partial"
    assert Path(receipt["path"]).read_bytes() == FILE[:100_000]
    assert not any(spool.iterdir())


def test_a_producers_error_comes_out_and_its_bytes_arrive(ground, link):
    def sensor():
        yield FILE[:5000]
        raise TimeoutError("The sensor has stopped.")

    with pytest.raises(TimeoutError, match="sensor"):
        nitfstream.send(sensor(), link)
    (receipt,) = wait_until(lambda: ground.receipts(link.name))
    assert (receipt["status"], receipt["bytes"]) == ("partial", 5000)


def test_a_full_spool_is_named_and_keeps_its_bytes(link, spool, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("nitfstream.transport.tus.upload.sync_to_disk", full)
    with refusing_port() as port, pytest.raises(OSError, match="spool cannot take more"):
        nitfstream.send(FILE, replace(link, url=f"http://{HOST}:{port}/files/"))
    assert [path.read_bytes() for path in spool.glob("*/stream")] == [FILE]


@pytest.mark.parametrize("backend", BACKENDS)
def test_cancelling_leaves_a_stream_that_can_go_elsewhere(backend, ground, link, spool):
    async def cancelled(url):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(nitfstream.asend, FILE, replace(link, url=url))
            await anyio.to_thread.run_sync(
                wait_until, lambda: any(each["size"] for each in records_in(spool))
            )
            tasks.cancel_scope.cancel()

    with refusing_port() as port:
        anyio.run(cancelled, f"http://{HOST}:{port}/files/", backend=backend)
    (stream,) = spool.glob("*/stream")
    assert str(stream) in call("send", "--to", link.url, *options(link), status=1).stderr
    call("send", stream, "--to", link.url, *options(link))
    assert ground.copies(link.name) == [FILE]
    assert not any(spool.iterdir())


@pytest.mark.filterwarnings("ignore:.*the rest of the stream")
def test_a_refusal_has_the_reason_and_the_spool_keeps_the_stream(link, spool):
    with pytest.raises(LinkError, match=r"refused the file.*SECRET"):
        nitfstream.write(link, PIXELS, fsclas="S", fsclsy="US")
    (stream,) = spool.glob("*/stream")
    assert np.array_equal(nitfstream.read(stream), PIXELS)


def test_a_refused_token_or_certificate_is_no_outage(link, file, tmp_path):
    with pytest.raises(LinkError, match="401") as caught:
        nitfstream.send(file, replace(link, headers=None))
    assert type(caught.value) is LinkError
    pems = Certificates(tmp_path)
    with Ground(tmp_path, "--cert", pems.server, "--ca", pems.ca, scheme="https") as secure:
        link = replace(link, url=secure.url)
        for wrong in ({"cert": pems.client}, {"ca": pems.ca, "cert": pems.stranger}):
            with pytest.raises(LinkError, match=r"(?i)certificate|unknown ca") as caught:
                nitfstream.send(file, replace(link, **wrong))
            assert type(caught.value) is LinkError
        with warnings.catch_warnings(record=True) as said, pytest.raises(LinkError, match="--ca"):
            warnings.simplefilter("always")
            nitfstream.send(file, link)
        assert not any("CERTIFICATE" in str(each.message) for each in said)
        assert nitfstream.send(file, replace(link, ca=pems.ca, cert=pems.client)).path


def test_a_dead_link_is_named_at_once_and_no_command_exits_0(spool, file):
    with refusing_port() as port:
        url = f"http://{HOST}:{port}/files/"
        with pytest.warns(NitfWarning, match="cannot connect"), pytest.raises(LinkError):
            nitfstream.send(file, Link(url, spool=spool, retry_for=0.1))
        for command in ("finalize", "convert", "preview"):
            result = call(command, file, "-o", url, "--spool", spool, "--retry-for", 0, status=75)
            assert "the stream is kept" in result.stderr


def test_commands_upload_with_the_links_options(ground, link, file):
    call("convert", file, "-o", link.url, *options(link))
    rows = ["--cols", 512, "--dtype", "uint8"]
    call("pack", "-", *rows, "-o", f"{link.url}packed.ntf", *options(link), stdin=PIXELS.tobytes())
    for name in (file.name, "packed.ntf"):
        assert np.array_equal(gdal_read(*ground.copies(name)), PIXELS)


def test_only_what_was_confirmed_is_removed(ground, link, file):
    kept = {"a.ntf.part": FILE, "cut.ntf": FILE[:9000], "letter.txt": b"This is no image."}
    for name, data in kept.items():
        file.with_name(name).write_bytes(data)
    arguments = "send", file.parent, "--to", link.url, *options(link)
    statuses = [each["status"] for each in receipts(call(*arguments, status=1))]
    assert statuses == ["partial", "rejected", "complete"]
    call(*arguments, "--remove-sent", status=1)
    assert set(os.listdir(file.parent)) == kept.keys()
    assert ground.copies(file.name) == [FILE]


def test_two_senders_of_one_file_make_one_copy(ground, link, file, spool):
    with through(link, ground.port, rate=400_000) as (link, _), ThreadPoolExecutor() as pool:
        both = [pool.submit(nitfstream.send, file, link) for _ in range(2)]
        assert both[0].result().id == both[1].result().id
    assert not any(spool.iterdir())


def test_a_later_spool_is_left_alone(link, spool):
    (entry := spool / ("0" * 32)).mkdir(parents=True)
    (entry / "upload.json").write_text('{"version": 2}')
    assert "later release" in call("send", "--to", link.url, *options(link), status=1).stderr
    assert (entry / "upload.json").exists()


def test_watching_waits_for_a_file_to_be_complete(file, monkeypatch):
    monkeypatch.setattr(watch, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(watch, "_POLL_SECONDS", 0.01)
    cut, held, found = file.with_name("a.ntf"), file.with_name("b.ntf"), watch.watch([file.parent])
    cut.write_bytes(FILE[:-1])
    file.with_name("c.ntf.part").write_bytes(FILE)
    with open(held, "wb", buffering=0) as writing:
        writing.write(FILE if sys.platform == "linux" else b"")
        assert next(found) == str(file)
    held.write_bytes(FILE)
    assert next(found) == str(held)
    cut.write_bytes(FILE)
    assert next(found) == str(cut)


def test_a_watcher_that_is_started_again_sends_nothing_twice(ground, link, file):
    command = [*COMMAND, "send", file.parent, "--watch", "--to", link.url, *options(link)]
    with running(command, '"complete"', cwd=ROOT):
        pass
    file.with_name("z-later.ntf").write_bytes(FILE)
    with running(command, "z-later", cwd=ROOT):
        assert ground.copies(file.name) == [FILE]


def test_a_watched_file_that_is_rewritten_waits_to_be_complete_again(ground, link, file, spool):
    def watched(folders):
        yield str(file)
        assert [each["status"] for each in ground.receipts(file.name)] == []
        file.write_bytes(FILE)
        yield str(file)

    def read(content, start, stop):
        patch.setattr(Content, "read", original)
        os.truncate(file, 9000)
        return original(content, start, stop)

    original = Content.read
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nitfstream.cli.send.watch", watched)
        patch.setattr(Content, "read", read)
        call("send", file.parent, "--watch", "--remove-sent", "--to", link.url, *options(link))
    assert (ground.copies(file.name), file.exists(), records_in(spool)) == ([FILE], False, [])


@pytest.mark.skipif(sys.platform != "linux", reason="needs a lease to see the writer")
def test_a_file_that_is_still_being_written_is_not_removed(spool, file):
    with put_server() as (url, puts), open(file, "ab") as writing:
        call("send", file, "--remove-sent", "--to", f"{url}/", "--spool", spool)
        writing.write(b"more")
    assert (puts[0][2], file.read_bytes()) == (FILE, FILE + b"more")


def test_the_bar_shows_what_is_confirmed(monkeypatch):
    monkeypatch.setattr(console, "is_terminal", lambda file: True)
    monkeypatch.setattr(console, "_SECONDS_BEFORE_FIRST_DRAW", 0)
    monkeypatch.setattr(console, "_columns", lambda: 120)
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        console.Progress().advance_upload(2_000_000, 4_000_000, 10_000_000, 3)
    assert re.search(r"\[#{6}-{6} +\]  20% of 10.0 MB confirmed, .*/s, 3 reconn", shown.getvalue())


def test_a_server_without_tus_gets_one_put(spool, file):
    with put_server() as (url, puts):
        receipt = nitfstream.send(file, Link(f"{url}/in/?key=1", spool=spool, name="a b/.ntf"))
        call("finalize", file, "-o", f"{url}/b.ntf", "--spool", spool, "--header", HEADER)
    assert [(path, body) for path, _, body in puts] == [
        ("/in/a%20b%2F.ntf?key=1", FILE),
        ("/b.ntf", FILE),
    ]
    assert (receipt.bytes, puts[1][1]["Authorization"]) == (len(FILE), f"Bearer {TOKEN}")
    with put_server(403) as (url, _):
        call("finalize", file, "-o", f"{url}/b.ntf", "--spool", spool, status=1)


@pytest.mark.parametrize("is_live", [False, True])
def test_the_sender_resumes_against_the_tus_server_for_node(is_live, spool, file, tmp_path):
    def sensor():
        yield FILE[:100_000]
        wait_until(lambda: any(record["url"] for record in records_in(spool)))
        yield FILE[100_000:]

    command = [*node("@tus/server"), "-e", TUS_SERVER, tmp_path / "store"]
    link = Link("", spool=spool, retry_for=60)
    with (
        running(command, r"port (\d+)\.") as (_, port),
        through(link, int(port[1]), cuts=[90_000, 90_000], rate=2e6) as (link, bad),
    ):
        receipt = nitfstream.send(sensor() if is_live else file, link)
    (stored,) = [path for path in (tmp_path / "store").iterdir() if not path.suffix]
    assert stored.read_bytes() == FILE
    assert (receipt.status, receipt.bytes, bad.cuts_made) == ("complete", len(FILE), 2)
    assert bad.bytes_carried < len(FILE) + 2 * 90_000
