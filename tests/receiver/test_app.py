"""`Receiver`, called in this process."""

import contextlib
import errno
import hashlib
import io
import json
import os
import shutil
import threading
import warnings
from pathlib import Path

import anyio
import httpx
import numpy as np
import pytest
import tifffile
from starlette.applications import Starlette
from starlette.routing import Mount

import nitfstream
from nitfstream import Link, Receiver, UnsupportedError, UsageError
from nitfstream.receiver import inspection
from nitfstream.receiver.store import Store
from tests.support import image_file, restream
from tests.support.links import scene, wait_until
from tests.support.receivers import OFFSET_STREAM, Tus, b64, digest
from tests.support.stores import s3_options, s3_server

with warnings.catch_warnings(action="ignore"):  # Starlette would prefer another HTTP client.
    from starlette.testclient import TestClient

PIXELS, FILE = scene()
STREAMED = restream(FILE)
SECRET = FILE[:119] + b"S" + FILE[120:]  # FSCLAS


def with_secret_text():
    with nitfstream.Writer(file := io.BytesIO(), images=1, texts=1) as writer:
        with writer.image(rows=256, cols=256, dtype="uint8") as image:
            image.write_rows(PIXELS)
        writer.text("the plan")
    data = bytearray(file.getvalue())
    data[nitfstream.read_metadata(bytes(data)).segments[1].offset + 106] = ord("S")  # TSCLAS
    return bytes(data)


@pytest.fixture
def inbox(tmp_path):
    return tmp_path / "inbox"


@pytest.fixture
def start(inbox):
    """Each call ends the receiver before it."""
    with contextlib.ExitStack() as stack:

        def start(output=inbox, backend="asyncio", **options):
            stack.close()
            return Tus(
                stack.enter_context(TestClient(Receiver(output, **options), backend=backend))
            )

        yield start


def names(folder):
    return sorted(path.name.partition(".")[2] for path in folder.glob("[!.]*"))


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_stream_of_unknown_length_is_finalized(start, inbox, backend):
    tus, metadata = start(backend=backend), f"filename {b64('../é.ntf'.encode())},flag"
    url = tus.create(None, {"Upload-Metadata": metadata})
    for offset in range(0, len(STREAMED), 30_000):
        head = tus.http.head(url).headers
        assert (head["Upload-Offset"], head["Upload-Defer-Length"]) == (str(offset), "1")
        assert (head["Upload-Metadata"], head["Cache-Control"]) == (metadata, "no-store")
        assert tus.patch(url, offset, STREAMED[offset : offset + 30_000]).status_code == 204
    assert tus.http.get(url).json()["status"] == "receiving"
    last = {"Upload-Length": str(len(STREAMED)), **digest(STREAMED)}
    for _ in range(2):  # The first reply may have been lost.
        assert tus.patch(url, len(STREAMED), b"", last).status_code == 204
    receipt = start().receipt(url)
    assert receipt == {
        "status": "complete",
        "path": str(inbox / f"{receipt['id']}.ntf"),
        "bytes": len(FILE),
        "peer": "testclient:50000",
        "error": None,
        "id": url.removeprefix("/files/"),
        "name": "../é.ntf",
        "sha256": hashlib.sha256(STREAMED).hexdigest(),
        "marking": "UNCLASSIFIED",
        "client": None,
    }
    assert (Path(receipt["path"]).read_bytes(), names(inbox)) == (FILE, ["ntf"])


def test_requests_that_break_the_protocol_change_nothing(start):
    tus = start(max_size=100_000)
    url = tus.create(len(FILE))
    for headers, status in [
        ({}, 400),
        ({"Upload-Length": "5", "Upload-Defer-Length": "1"}, 400),
        ({"Upload-Defer-Length": "2"}, 400),
        ({"Upload-Length": "-5"}, 400),
        ({"Upload-Length": "100001"}, 413),
        ({"Upload-Length": "5", "Upload-Metadata": "filename !"}, 400),
        ({"Upload-Length": "5", "Upload-Metadata": "a " + "A" * 8000}, 431),
        ({"Upload-Length": "5", "Tus-Resumable": "0.2.2"}, 412),
    ]:
        reply = tus.http.post("/files/", headers=headers)
        assert (reply.status_code, bool(reply.json()["error"])) == (status, True), headers
    for offset, data, headers, status in [
        (1, FILE[1:9], {}, 409),
        (0, FILE[:9], {"Content-Type": "text/plain"}, 415),
        (0, FILE + b"x", {}, 413),
        (0, FILE[:9], {"Upload-Length": "9"}, 400),
        (0, FILE[:9], {"Upload-Checksum": "crc7 AA=="}, 400),
        (0, FILE, {"Upload-Checksum": "sha1 Kq5sNclPz7QV2+lfQIuc6R7oRu0="}, 460),
    ]:
        assert tus.patch(url, offset, data, headers).status_code == status
        assert tus.offset(url) == 0
    for other in ("/files/20260101T000000Z-0000000000000000", "/files/..%2Fversion", "/"):
        assert tus.http.get(other).status_code == 404
    checksum = {"Upload-Checksum": f"sha1 {b64(hashlib.sha1(FILE).digest())}"}
    assert tus.patch(url, 0, FILE, checksum).status_code == 204
    assert Path(tus.receipt(url)["path"]).read_bytes() == FILE


def test_a_post_may_bring_bytes_and_a_delete_removes_them(start, inbox):
    tus = start(base_url="https://ground.example/a/files/")
    headers = {"Upload-Length": str(len(FILE)), **OFFSET_STREAM}
    reply = tus.http.post("/files", content=FILE[:9000], headers=headers)
    assert (reply.status_code, reply.headers["Upload-Offset"]) == (201, "9000")
    url = reply.headers["Location"].removeprefix("https://ground.example/a")
    assert tus.http.post(url, headers={"X-HTTP-Method-Override": "DELETE"}).status_code == 204
    assert (tus.http.head(url).status_code, names(inbox)) == (410, [])
    url, _ = tus.send(FILE)
    assert tus.http.delete(url).status_code == 204
    assert (tus.http.get(url).status_code, names(inbox)) == (410, ["ntf"])


def test_a_mounted_receiver_names_its_own_path(inbox):
    app = Receiver(inbox)
    with contextlib.closing(app), TestClient(Starlette(routes=[Mount("/in", app)])) as client:
        reply = Tus(client).http.post("/in/files/", headers={"Upload-Length": "9"})
        assert reply.headers["Location"].startswith("http://testserver/in/files/2")
        assert client.put("/in/files/a.ntf", content=FILE).json()["name"] == "a.ntf"


@pytest.mark.parametrize("position", [0, 119, 360, 5000])
def test_a_flipped_bit_is_a_mismatch_and_no_bad_file(start, inbox, position):
    tus, flipped = start(accept=["UNCLASSIFIED"], preview=True), bytearray(FILE)
    flipped[position] ^= 0x40
    url, reply = tus.send(bytes(flipped), digest(FILE))
    assert reply.status_code == 460
    assert (tus.http.head(url).status_code, tus.http.get(url).status_code) == (410, 410)
    assert names(inbox) == []


def test_input_that_is_not_nitf_is_refused_at_its_first_bytes(start, inbox):
    tus, junk = start(), b"This is no image."
    url = tus.create(10**9)
    receipt = tus.patch(url, 0, junk).json()
    assert (receipt["status"], receipt["bytes"]) == ("rejected", len(junk))
    assert receipt["sha256"] == hashlib.sha256(junk).hexdigest()
    tus = start()
    assert (tus.http.head(url).status_code, tus.patch(url, 0, FILE).status_code) == (422, 422)
    assert (tus.receipt(url), names(inbox)) == (receipt, [])
    assert tus.http.post("/files/", headers={"Upload-Length": "0"}).status_code == 422


@pytest.mark.parametrize("data", [FILE[:9000], FILE, b"no image at all", b"NIT"], ids=len)
def test_the_stream_of_a_dead_producer_is_kept_as_it_is(start, data):
    tus = start()
    url, reply = tus.send(data, {"Nitfstream-Partial": "?1", **digest(data)})
    receipt = tus.receipt(url)
    assert (reply.status_code, receipt["status"]) == (204, "partial")
    assert Path(receipt["path"]).read_bytes() == data


@pytest.mark.parametrize("data", [FILE[:9000], FILE[:500] + b"x" * 9000], ids=["cut", "broken"])
def test_a_bad_file_is_kept_and_its_sender_is_told(start, data):
    reply = start().http.put("/files/a.ntf", content=data)
    assert (reply.status_code, reply.json()["status"]) == (422, "partial")
    assert Path(reply.json()["path"]).read_bytes() == data


def test_a_stream_over_the_size_limit_is_stopped(start):
    tus = start(max_size=20_000)
    url = tus.create()
    assert tus.patch(url, 0, STREAMED[:15_000]).status_code == 204
    reply = tus.patch(url, 15_000, STREAMED[15_000:])
    assert reply.status_code == 413
    assert Path(reply.json()["path"]).read_bytes() == STREAMED[:15_000]
    reply = tus.patch(tus.create(), 0, FILE[:1000])  # FL gives it away.
    assert (reply.status_code, reply.json()["status"]) == (413, "rejected")


@pytest.mark.parametrize("first", [FILE, STREAMED], ids=["plain", "streamed"])
@pytest.mark.parametrize("rest", [b"\n", b"junk", FILE, FILE[:700]], ids=len)
def test_bytes_after_the_file_are_kept_and_reported(start, first, rest):
    receipt = start(extract=True).http.put("/files/a", content=first + rest).json()
    assert Path(receipt["path"]).read_bytes() == FILE
    assert Path(receipt["remainder"]).read_bytes() == rest
    assert (len(receipt["warnings"]), len(receipt["extracted"]), receipt["failures"]) == (1, 1, {})


@pytest.mark.parametrize("checked", [False, True])
def test_a_refused_header_puts_no_byte_on_the_disk(start, inbox, monkeypatch, checked):
    tus, opened = start(accept=["UNCLASSIFIED"]), []
    url = tus.create(len(SECRET))
    monkeypatch.setattr(io, "FileIO", lambda *arguments: opened.append(arguments))
    monkeypatch.setattr(Path, "open", lambda *arguments: opened.append(arguments))
    checksum = {"Upload-Checksum": f"md5 {b64(hashlib.md5(SECRET).digest())}"} if checked else {}
    reply = tus.patch(url, 0, SECRET, checksum)
    monkeypatch.undo()
    assert (reply.status_code, reply.json()["marking"], opened) == (403, "SECRET", [])


@pytest.mark.parametrize("budget", [0, 1 << 20], ids=["deferred", "live"])
@pytest.mark.parametrize("data", [with_secret_text(), STREAMED + SECRET], ids=["text", "file"])
def test_a_later_refusal_removes_the_upload(start, inbox, monkeypatch, data, budget):
    monkeypatch.setattr(inspection, "_BUDGET", budget)
    options = {"accept": ["UNCLASSIFIED"], "extract": True, "preview": True}
    tus = start(**options)
    url = tus.create(len(data))
    assert tus.patch(url, 0, data[:30_000]).status_code == 204
    assert start(**options).patch(url, 30_000, data[30_000:]).status_code == 403
    assert names(inbox) == []


def test_the_receipt_has_the_highest_marking(start):
    assert start().http.put("/files/a", content=with_secret_text()).json()["marking"] == "SECRET"


def test_a_stream_that_only_its_trailer_ends_is_stored(start):
    file = image_file(b"no codec knows where this ends" * 99, 8, 8, ic="C7")
    tus = start()
    url, _ = tus.send(restream(file))
    assert Path(tus.receipt(url)["path"]).read_bytes() == file


def test_a_client_reaches_only_its_own_uploads(start, tmp_path):
    (tmp_path / "tokens").write_text("ann:first-secret\nbob:second-secret\n")
    tus = start(token_file=tmp_path / "tokens")
    assert tus.http.options("/files/").status_code == 204
    assert tus.http.get("/healthz").status_code == 200
    assert tus.http.put("/files/a", content=FILE).status_code == 401
    tus.http.headers["Authorization"] = "Bearer first-secret"
    finished, open_ = tus.send(FILE)[0], tus.create()
    assert tus.receipt(finished)["client"] == "ann"
    tus.http.headers["Authorization"] = "Bearer second-secret"
    for method in ("GET", "HEAD", "PATCH", "DELETE"):
        assert {tus.http.request(method, url).status_code for url in (finished, open_)} == {404}


def test_a_low_disk_refuses_new_uploads_and_lets_the_others_finish(start, monkeypatch):
    tus, usage = start(min_free=1000), shutil.disk_usage(".")
    url = tus.create(len(FILE))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=999))
    reply = tus.http.put("/files/a", content=FILE)
    assert (reply.status_code, "Retry-After" in reply.headers) == (507, True)
    wait_until(lambda: tus.http.get("/healthz").status_code == 503)
    assert tus.patch(url, 0, FILE).status_code == 204
    monkeypatch.undo()
    wait_until(lambda: tus.http.get("/healthz").status_code == 200)


def test_a_reported_offset_was_synced_off_the_event_loop(start, inbox, monkeypatch):
    def fsync(fd):
        synced[os.fstat(fd).st_ino] = os.fstat(fd).st_size
        threads.add(threading.get_ident())

    tus, synced, threads = start(), {}, set()
    monkeypatch.setattr(os, "fsync", fsync)
    url = tus.create(len(FILE))
    assert tus.patch(url, 0, FILE[:9000]).headers["Upload-Offset"] == "9000"
    assert synced[next(inbox.glob("*.part")).stat().st_ino] == 9000
    assert inbox.stat().st_ino in synced
    tus.patch(url, 9000, FILE[9000:])
    assert tus.http.portal.call(threading.get_ident) not in threads


def test_a_disk_that_fills_at_the_end_loses_nothing(start, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    tus = start()
    monkeypatch.setattr(os, "link", fail)
    monkeypatch.setattr(os, "rename", fail)
    url, reply = tus.send(STREAMED)
    assert reply.status_code == 507
    monkeypatch.undo()
    assert tus.offset(url) == len(STREAMED)
    assert Path(tus.receipt(url)["path"]).read_bytes() == FILE


def test_no_chunk_is_written_after_one_that_failed(inbox, monkeypatch):
    def append(store, upload, chunk):
        if chunk == FILE[2000:3000]:
            raise OSError(errno.ENOSPC, "No space left on device")
        original(store, upload, chunk)

    async def chunks():
        for start in range(0, len(FILE), 1000):
            yield FILE[start : start + 1000]
            await anyio.sleep(0.001)

    async def send():
        transport = httpx.ASGITransport(app)
        async with httpx.AsyncClient(transport=transport, base_url="http://ground") as client:
            return await client.put("/files/a", content=chunks())

    original = Store.append
    monkeypatch.setattr(Store, "append", append)
    with contextlib.closing(app := Receiver(inbox)):
        assert anyio.run(send).status_code == 507
    assert [path.read_bytes() for path in inbox.glob("*.partial")] == [FILE[:2000]]


def test_an_upload_whose_part_was_removed_starts_over(start, inbox):
    tus = start()
    url = tus.create(len(FILE))
    tus.patch(url, 0, FILE[:9000])
    next(inbox.glob("*.part")).unlink()
    assert tus.patch(url, 9000, FILE[9000:]).status_code == 503
    assert tus.offset(url) == 0
    tus.patch(url, 0, FILE, digest(FILE))
    assert Path(tus.receipt(url)["path"]).read_bytes() == FILE


def test_an_abandoned_upload_expires_and_is_kept(start):
    tus = start()
    url = tus.create(len(FILE))
    assert tus.patch(url, 0, FILE[:9000]).headers["Upload-Expires"].endswith(" GMT")
    tus = start(expire=0.01)
    receipt = tus.receipt(url)
    assert (receipt["status"], Path(receipt["path"]).read_bytes()) == ("partial", FILE[:9000])
    assert tus.http.head(url).status_code == 410


def test_the_same_bytes_are_stored_once(start, inbox):
    first = start(dedupe=True).http.put("/files/a", content=STREAMED).json()
    tus = start(dedupe=True, preview=True)
    second = tus.http.put("/files/b", content=STREAMED).json()
    assert (second["status"], second["path"]) == ("duplicate", first["path"])
    assert (second["bytes"], names(inbox)) == (len(FILE), ["ntf"])
    os.remove(first["path"])
    assert tus.http.put("/files/c", content=STREAMED).json()["status"] == "complete"


def test_on_receipt_gets_what_an_earlier_run_could_not_deliver(start):
    async def announce(receipt):
        told.append(receipt)

    told = []
    receipt = start(on_receipt=lambda _: 1 / 0).http.put("/files/a", content=FILE).json()
    start(on_receipt=announce)
    assert wait_until(lambda: told) == [receipt]


def test_files_and_products_are_in_the_store_before_the_receipt(start, inbox):
    options = {"extract": True, "format": "cog", "preview": True, "stac": True, "dedupe": True}
    with s3_server() as (port, files):
        tus = start(
            Link("s3://scenes/in", storage_options=s3_options(port)), spool=inbox, **options
        )
        first, second = (tus.http.put("/files/a", content=STREAMED).json() for _ in range(2))
        assert (first["failures"], files.cat(first["path"])) == ({}, FILE)
        assert (second["status"], second["path"]) == ("duplicate", first["path"])
        (cog,), (item,) = first["extracted"], first["stac"]
        assert np.array_equal(tifffile.imread(io.BytesIO(files.cat(cog))), PIXELS[0])
        hrefs = {key: each["href"] for key, each in json.loads(files.cat(item))["assets"].items()}
        assert hrefs == {"image": first["path"], "cog": cog, "thumbnail": first["preview"]}
        assert (len(files.find("scenes")), names(inbox)) == (4, [])

        late = Link("s3://late", storage_options=s3_options(port))
        tus = start(late, spool=inbox)
        url, _ = tus.send(FILE)
        wait_until(lambda: tus.http.get("/healthz").status_code == 503)
        tus = start(late, spool=inbox)
        assert tus.http.get(url).json()["status"] == "receiving"
        files.mkdir("late")
        assert files.cat(tus.receipt(url)["path"]) == FILE


def test_a_store_of_a_later_version_or_in_use_is_refused(start, inbox):
    start()
    with pytest.raises(UsageError, match="another receiver is using"):
        TestClient(Receiver(inbox)).get("/healthz")
    (inbox / ".nitfstream/version").write_text("2\n")
    with pytest.raises(UnsupportedError, match="version '2'"):
        TestClient(Receiver(inbox)).get("/healthz")
