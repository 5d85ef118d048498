import pickle
import ssl
import traceback
from itertools import repeat

import httpx
import numpy as np
import pytest

import nitfstream
from nitfstream import Link, LinkError, UsageError
from nitfstream.transport.http.resume import Busy, Transfer
from nitfstream.transport.link import backoff
from tests.support import assemble, of_type
from tests.support.links import (
    DRIVERS,
    HOST,
    Certificates,
    Site,
    collect,
    joined,
    read,
    refusing_port,
    scene,
)
from tools.linksim import LinkSimulator

PIXELS, FILE = scene()
OTHER = scene(seed=1)[1]
each_driver = pytest.mark.parametrize("driver", DRIVERS)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("nitfstream.transport.http.resume.backoff", lambda failures: 0)


def through(simulator, **settings):
    return Link(f"http://{HOST}:{simulator.port}/scene.ntf", **settings)


@each_driver
@pytest.mark.parametrize("chunked", [False, True])
def test_a_download_gives_the_pixels(driver, chunked):
    with Site(FILE, chunked=chunked) as site:
        events, error = collect(site.url, driver, decode=True)
    assert error is None
    assert np.array_equal(assemble(events), PIXELS)
    assert len(site.requests) == 1


@each_driver
@pytest.mark.parametrize(
    "behaviour",
    [{}, {"validator": "date"}, {"chunked": True}, {"longest": 1000}],
    ids=["etag", "date", "chunked", "short-ranges"],
)
def test_a_download_cut_20_times_gives_the_same_bytes(driver, behaviour):
    cuts = [3000] + [900] * 19
    with Site(FILE, **behaviour) as site, LinkSimulator(site.port, cuts=cuts) as link:
        events, error = collect(through(link, retries=1), driver)
    assert (error, link.cuts_made) == (None, 20)
    assert joined(events) == FILE
    assert all(request["If-Range"] and request["Range"] for request in site.requests[1:])
    assert link.bytes_carried < 1.4 * len(FILE)


@each_driver
def test_resets_on_a_slow_link_lose_nothing(driver):
    faults = {"cuts": repeat(20_000), "reset": True, "rate": 5e6, "delay": 0.005}
    with Site(FILE) as site, LinkSimulator(site.port, **faults) as link:
        events, error = collect(through(link), driver)
    assert (error, joined(events)) == (None, FILE)
    assert link.cuts_made >= 3


@each_driver
@pytest.mark.parametrize(
    "behaviour", [{"ranges": False}, {"validator": None}, {"validator": "weak"}], ids=str
)
def test_a_server_that_starts_over_is_caught_up_with(driver, behaviour):
    with (
        Site(FILE, **behaviour) as site,
        LinkSimulator(site.port, cuts=[9000, 500, 30_000]) as link,
    ):
        events, error = collect(through(link), driver)
    assert (error, link.cuts_made) == (None, 3)
    assert joined(events) == FILE


@each_driver
@pytest.mark.parametrize(
    "behaviour",
    [{}, {"ignores_if_range": True}, {"ranges": False}, {"validator": None}]
    + [{"validator": kind} for kind in ("weak", "date", "weak and date")],
    ids=str,
)
def test_two_versions_are_never_spliced(driver, behaviour):
    def change(handler):
        if len(site.requests) == 2:
            site.data, site.modified = OTHER, site.modified + 5

    with (
        Site(FILE, before=change, **behaviour) as site,
        LinkSimulator(site.port, cuts=[30_000]) as link,
    ):
        events, error = collect(through(link), driver)
    assert isinstance(error, LinkError)
    assert "changed" in str(error)
    assert FILE.startswith(joined(events))
    assert len(of_type(events, nitfstream.Block)) == 7


def test_a_new_size_under_the_same_entity_tag_is_another_version():
    def change(handler):
        site.data = FILE if len(site.requests) == 1 else OTHER + b"longer"

    with (
        Site(FILE, etag='"never-updated"', before=change) as site,
        LinkSimulator(site.port, cuts=[30_000]) as link,
    ):
        events, error = collect(through(link))
    assert "changed" in str(error)
    assert FILE.startswith(joined(events))


def test_a_date_within_the_last_second_proves_nothing():
    def change(handler):
        handler.date_time_string = lambda: "Tue, 14 Nov 2023 22:13:20 GMT"  # Site.modified
        site.data = FILE if len(site.requests) == 1 else OTHER

    with (
        Site(FILE, validator="date", before=change) as site,
        LinkSimulator(site.port, cuts=[30_000]) as link,
    ):
        assert "changed" in str(collect(through(link))[1])


def test_losing_only_the_end_mark_of_a_chunked_reply_is_no_fault():
    with Site(FILE, chunked=True) as site:
        with LinkSimulator(site.port) as uncut:
            collect(through(uncut))
        with LinkSimulator(site.port, cuts=[uncut.bytes_carried - 5]) as link:
            events, error = collect(through(link))
    assert (error, joined(events), link.cuts_made) == (None, FILE, 1)


@each_driver
def test_retries_are_bounded_and_the_error_says_how_far_it_got(driver):
    with Site(FILE) as site, LinkSimulator(site.port, cuts=[30_000] + [10] * 50) as link:
        events, error = collect(through(link, retries=2), driver)
    assert link.connections == 4
    assert 29_000 < error.offset < 30_000
    assert f"after {error.offset:,} of {len(FILE):,} bytes" in str(error)
    assert len(of_type(events, nitfstream.Block)) == 7


def test_backoff_grows_to_a_bound():
    assert [backoff(n) for n in (0, 1, 2, 3, 7, 10**6)] == [0, 0.25, 0.5, 1, 10, 10]


@each_driver
def test_a_stall_is_resumed_once_and_then_reported(driver):
    with Site(FILE) as site, LinkSimulator(site.port, cuts=[9000, 10], stall=True) as link:
        _, error = collect(through(link, timeout=0.3), driver)
    assert "stalled for 0.3 s, after 8," in str(error)
    assert link.connections == 2


@each_driver
@pytest.mark.parametrize(("status", "requests"), [(404, 1), (401, 1), (503, 3)])
def test_only_a_busy_server_is_asked_again(driver, status, requests):
    with Site(FILE, before=lambda handler: handler.answer(status)) as site:
        _, error = collect(Link(site.url, retries=2), driver)
    assert f"answered {status}" in str(error)
    assert len(site.requests) == requests


@each_driver
def test_content_encoding_is_refused(driver):
    with Site(FILE, compresses=True) as site:
        events, error = collect(site.url, driver)
    assert site.requests[0]["Accept-Encoding"] == "identity"
    assert not events
    assert "Content-Encoding" in str(error)


@each_driver
def test_headers_follow_a_redirect_only_within_the_origin(driver):
    def redirect(handler):
        target = other.url if handler.path == "/moved" else "/moved"
        return handler.answer(302, {"Location": target})

    headers = {"Authorization": "Bearer secret", "X-Api-Key": "secret"}
    with Site(FILE) as other, Site(b"", before=redirect) as site:
        events, error = collect(Link(site.url, headers=headers), driver)
    assert (error, joined(events)) == (None, FILE)
    assert [request["X-Api-Key"] for request in site.requests] == ["secret"] * 2
    assert "secret" not in str(other.requests[0])


@each_driver
def test_a_cookie_follows_a_redirect_only_within_the_origin(driver):
    def redirect(handler):
        if handler.path == "/moved":
            return handler.answer(302, {"Location": other.url})
        return handler.answer(302, {"Location": "/moved", "Set-Cookie": "b=new"})

    with Site(FILE) as other, Site(b"", before=redirect) as site:
        read(Link(site.url, headers={"Cookie": "a=secret; b=old"}), driver, window=(200, 0, 9, 9))
    assert [each["Cookie"] for each in site.requests] == ["a=secret; b=old", "a=secret; b=new"]
    assert len(other.requests) == 2
    assert not any("secret" in str(request) for request in other.requests)


@each_driver
@pytest.mark.parametrize(
    ("second", "expires", "is_whole"),
    [("/b", False, True), ("/b", True, False), ("/a?signature=2", True, True)],
)
def test_a_resume_stays_with_the_object_that_a_redirect_led_to(driver, second, expires, is_whole):
    def route(handler):
        is_later = len(site.requests) > 2
        if handler.path == "/scene.ntf":
            return handler.answer(302, {"Location": second if is_later else "/a?signature=1"})
        site.data = OTHER if handler.path == "/b" else FILE
        return expires and is_later and handler.path.endswith("=1") and handler.answer(403)

    with (
        Site(FILE, etag='"size-and-time"', before=route) as site,
        LinkSimulator(site.port, cuts=[30_000]) as link,
    ):
        events, error = collect(through(link), driver)
    assert FILE.startswith(joined(events))
    assert (joined(events), error) == (FILE, None) if is_whole else "changed" in str(error)


@each_driver
def test_a_range_need_not_repeat_the_date(driver):
    def omit_date(handler):
        vars(handler).pop("send_header", None)
        if "If-Range" in handler.headers:
            send = handler.send_header
            handler.send_header = lambda name, value: name == "Last-Modified" or send(name, value)

    with (
        Site(FILE, validator="date", before=omit_date) as site,
        LinkSimulator(site.port, cuts=[30_000]) as link,
    ):
        assert np.array_equal(read(through(link), driver), PIXELS)
        assert np.array_equal(read(site.url, driver, window=(200, 0, 9, 9)), PIXELS[:, 200:209, :9])


def test_if_range_carries_no_date_beside_a_weak_tag():
    with (
        Site(FILE, validator="weak and date") as site,
        LinkSimulator(site.port, cuts=[30_000]) as link,
    ):
        assert joined(collect(through(link))[0]) == FILE
    assert "If-Range" not in site.requests[1]
    assert site.requests[1]["Range"] and site.requests[1]["If-Unmodified-Since"]


@each_driver
@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("sent", [30_000, len(FILE)])
def test_a_reply_that_ends_by_closing_is_checked_for_more(driver, ranges, sent):
    def first_has_no_length(handler):
        if is_first := len(site.requests) == 1:
            handler.wfile.write(b'HTTP/1.0 200 OK\r\nETag: "1"\r\n\r\n' + FILE[:sent])
            handler.close_connection = True
        return is_first

    with Site(FILE, etag='"1"', ranges=ranges, before=first_has_no_length) as site:
        events, error = collect(site.url, driver)
    assert (joined(events), error, len(site.requests)) == (FILE, None, 2)


@pytest.mark.parametrize(
    ("after", "seconds"),
    [("12", 12), ("Mon, 01 Jan 2024 00:00:12 GMT", 12), ("Mon, 01 Jan 2035 00:00:00 GMT", 30)],
)
def test_retry_after_is_seconds_or_a_date_by_the_servers_clock(after, seconds):
    headers = {"Retry-After": after, "Date": "Mon, 01 Jan 2024 00:00:00 GMT"}
    busy = Busy(httpx.Response(503, headers=headers))
    assert Transfer(Link("http://example.org/")).failed(busy) == seconds


@each_driver
def test_plain_http_loads_the_authorities_only_if_redirected_to_tls(driver, tmp_path, monkeypatch):
    pems, loads, load = Certificates(tmp_path), [], ssl.create_default_context
    monkeypatch.setenv("SSL_CERT_FILE", str(pems.ca))
    monkeypatch.setattr(ssl, "create_default_context", lambda **k: loads.append(k) or load(**k))
    with Site(FILE) as plain, Site(FILE, tls=pems.context()) as secure:
        assert (joined(collect(plain.url, driver)[0]), loads) == (FILE, [])
        plain.before = lambda handler: handler.answer(302, {"Location": secure.url})
        assert joined(collect(plain.url, driver)[0]) == FILE
        secure.tls = pems.context(pems.stranger)
        assert "certificate verify failed" in str(collect(plain.url, driver)[1])


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("http://host/a@2x.ntf", "http://host/a@2x.ntf"),
        ("http://host:80/a?to=me@secret.org", "http://host:80/a"),
        ("http://me:secret@host/a?to=me@secret.org", "http://host/a"),
        ("http://me:secret@[::1]:80/a#secret", "http://[::1]:80/a"),
        ("zip://a.ntf::s3://key:sec/ret@bucket/b.zip", "zip://a.ntf::s3://bucket/b.zip"),
        *((f"ftp://me:sec{odd}ret@host/a?secret", "ftp://host/a") for odd in "#?/@: "),
        ("ftp://me:12#34@host/a", "ftp://host/a"),
        ("ftp://me:s@ec/ret@host/a", "ftp://host/a"),
    ],
)
def test_a_link_shows_its_place_and_no_secret(url, shown):
    assert str(Link(url)) == shown


def test_a_redirect_loop_ends():
    with Site(b"", before=lambda handler: handler.answer(302, {"Location": "/again"})) as site:
        assert "redirects" in str(collect(site.url)[1])


@each_driver
def test_a_proxy_from_the_environment_is_used(driver, monkeypatch):
    with Site(FILE) as proxy, Site(b"") as site:
        monkeypatch.setenv("http_proxy", f"http://{HOST}:{proxy.port}")
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        events, _ = collect(site.url, driver)
    assert (joined(events), site.requests) == (FILE, [])


@each_driver
def test_tls_is_verified_and_never_dropped(driver, tmp_path):
    pems = Certificates(tmp_path)
    with Site(FILE, tls=pems.context()) as site, Site(FILE) as plain:
        assert joined(collect(Link(site.url, ca=pems.ca), driver)[0]) == FILE
        assert "certificate verify failed" in str(collect(site.url, driver)[1])
        site.before = lambda handler: handler.answer(302, {"Location": plain.url})
        assert "without TLS" in str(collect(Link(site.url, ca=pems.ca), driver)[1])
    with Site(FILE, tls=pems.context(pems.client)) as misnamed:
        assert "mismatch" in str(collect(Link(misnamed.url, ca=pems.ca), driver)[1])


@each_driver
def test_bit_errors_under_tls_cost_only_a_reconnection(driver, tmp_path):
    pems, (_, file) = Certificates(tmp_path), scene(512)
    with (
        Site(file, tls=pems.context()) as site,
        LinkSimulator(site.port, bit_errors=3e-6, spare=25_000) as link,
    ):
        events, error = collect(Link(f"https://{HOST}:{link.port}/", ca=pems.ca), driver)
    assert (error, joined(events)) == (None, file)
    assert link.bits_flipped and link.connections > 1


@each_driver
def test_credentials_are_sent_but_never_shown(driver):
    with Site(b"", before=lambda handler: handler.answer(403)) as site, refusing_port() as closed:
        for port in (site.port, closed, "port", 99999):
            url = f"http://user:secret@{HOST}:{port}/a.ntf?token=secret"
            link = Link(url, headers={"X-Key": "secret"}, retries=0)
            _, error = collect(link, driver)
            assert isinstance(error, LinkError)
            assert f"http://{HOST}:{port}/a.ntf" in str(error)
            assert "secret" not in repr(link) + "".join(traceback.format_exception(error))
    assert site.requests[0]["Authorization"] == "Basic dXNlcjpzZWNyZXQ="


def test_a_link_and_its_error_survive_pickling():
    link = Link(
        "https://example.org/a", headers={"A": "b"}, timeout=3, storage_options={"key": "c"}
    )
    assert pickle.loads(pickle.dumps(link)) == link
    assert pickle.loads(pickle.dumps(LinkError("lost", offset=7))).offset == 7


@pytest.mark.parametrize(
    "settings",
    [
        {"timeout": 0},
        {"timeout": float("nan")},
        {"retries": -1},
        {"follow": True},
        {"headers": {"A": "secret\r\nB: c"}},
        {"headers": {"Bearer secret": ""}},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(UsageError) as caught:
        Link("http://example.org/", **settings)
    assert "secret" not in str(caught.value)
