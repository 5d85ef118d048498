"""The decisions of an upload, against scripted replies and a clock that only sleeping moves."""

import base64
import hashlib
from types import SimpleNamespace

import httpx
import pytest

from nitfstream import Link, LinkError
from nitfstream.transport.link import UploadGivenUp
from nitfstream.transport.receipt import UploadRefused
from nitfstream.transport.tus.client import TusClient
from nitfstream.transport.tus.steps import Hash, HttpRequest, Notice, Outage, Sleep

DATA = b"0123456789"
SHA = hashlib.sha256(DATA)
CUT = Outage("the connection was lost")


def reply(status, json=None, **headers):
    headers = {name.replace("_", "-"): str(value) for name, value in headers.items()}
    return httpx.Response(status, json=json, headers=headers)


def at(offset, length=10):
    return reply(200, upload_offset=offset, upload_length=length)


OPTIONS = reply(204, tus_version="1.0.0", tus_extension="creation, nitfstream-receipt")
CREATED = reply(201, location="/files/1")
STORED = reply(200, {"status": "complete", "bytes": 10, "sha256": SHA.hexdigest(), "preview": "a"})


def play(*replies, then=(), **options):
    """Returns the receipt or the error, the requests, and the seconds. `then` repeats for ever."""
    now, requests, script = 0, [], iter([*replies, *then * 2000])
    content = SimpleNamespace(size=len(DATA), has_ended=True, is_partial=False)
    link = Link("https://ground.invalid/files/", **options)
    steps, result = TusClient(link, content, lambda: now, name="a").steps(), None
    try:
        while True:
            step = steps.throw(result) if isinstance(result, Outage) else steps.send(result)
            result = None
            if isinstance(step, HttpRequest):
                requests.append(step)
                result = next(script, None)
                assert result is not None, [each.method for each in requests[:20]]
            elif isinstance(step, Hash):
                result = hashlib.sha256(DATA[: step.size]).digest()
            elif isinstance(step, Sleep):
                now += step.seconds
    except StopIteration as end:
        return end.value, requests, now
    except LinkError as error:
        return error, requests, now


def methods(requests):
    return " ".join(each.method for each in requests)


def test_a_cut_goes_on_from_the_servers_offset_with_the_digest():
    receipt, requests, _ = play(OPTIONS, CREATED, CUT, at(4), at(10), STORED)
    assert methods(requests) == "OPTIONS POST PATCH HEAD PATCH GET"
    assert requests[4].body[:2] == (4, 10)
    digest = base64.b64encode(SHA.digest()).decode()
    assert requests[4].headers["repr-digest"] == f"sha-256=:{digest}:"
    assert (receipt.status, receipt.preview) == ("complete", "a")


def test_a_lost_last_reply_makes_no_second_copy():
    _, requests, _ = play(OPTIONS, CREATED, CUT, at(10), STORED)
    assert methods(requests) == "OPTIONS POST PATCH HEAD GET"


def test_one_refusal_may_be_a_flipped_bit():
    receipt, requests, _ = play(
        reply(400), OPTIONS, reply(401), CREATED, reply(415), at(0), at(10), reply(404), STORED
    )
    assert receipt.status == "complete"
    assert methods(requests) == "OPTIONS OPTIONS POST POST PATCH HEAD PATCH GET GET"


def test_an_outage_of_almost_an_hour_is_outlasted():
    receipt, _, seconds = play(OPTIONS, CREATED, *[CUT] * 700, at(0), at(10), STORED)
    assert receipt.status == "complete"
    assert 3400 < seconds < 3600


@pytest.mark.parametrize(
    "then", [(CUT,), (CUT, at(0)), (reply(507, retry_after=2), at(0)), (at(0),)], ids=repr
)
def test_an_upload_without_progress_is_given_up_in_time(then):
    error, _, seconds = play(OPTIONS, CREATED, then=then, retry_for=100)
    assert isinstance(error, UploadGivenUp)
    assert seconds == pytest.approx(100)


def test_a_receipt_that_never_comes_is_given_up():
    waiting = reply(200, {"status": "receiving"}, upload_offset=10, upload_length=10)
    error, _, _ = play(OPTIONS, CREATED, at(10), then=(waiting,), retry_for=30)
    assert isinstance(error, UploadGivenUp)


@pytest.mark.parametrize(
    "attempt",
    [
        (CREATED, reply(460)),
        (CREATED, CUT, reply(404), reply(404)),
        (CREATED, at(10), reply(200, {"status": "complete", "bytes": 10, "sha256": "00"})),
        (CREATED, CUT, at(3, length=18)),
    ],
)
def test_starting_again_is_bounded(attempt):
    error, requests, _ = play(OPTIONS, then=attempt, retries=2)
    assert "gave up after 3 attempts" in str(error)
    assert methods(requests).count("POST") == 3


@pytest.mark.parametrize("read", [b"0123", b"0!23"])
def test_a_rejection_counts_only_if_the_receiver_read_our_bytes(read):
    digest = hashlib.sha256(read).hexdigest()
    rejected = reply(200, {"status": "rejected", "bytes": 4, "sha256": digest, "error": "no NITF"})
    result, _, _ = play(OPTIONS, CREATED, *[reply(422)] * 3, rejected, CREATED, at(10), STORED)
    if read == DATA[:4]:
        assert isinstance(result, UploadRefused)
        assert "no NITF" in str(result)
    else:
        assert result.status == "complete"


def test_a_refusal_waits_for_the_receipt_of_what_was_kept():
    kept = {"status": "partial", "bytes": 10, "sha256": SHA.hexdigest(), "error": "it is cut"}
    refused, busy = reply(422), reply(200, {"status": "receiving"})
    error, _, _ = play(OPTIONS, CREATED, CUT, refused, refused, busy, busy, reply(200, kept))
    assert (type(error), error.receipt.error) == (UploadRefused, "it is cut")
    error, _, _ = play(OPTIONS, CREATED, CUT, refused, refused, then=[busy], retry_for=60)
    assert isinstance(error, UploadGivenUp)


def test_a_wrong_path_is_named_while_the_producer_still_writes():
    def first_steps(answer):
        content = SimpleNamespace(size=len(DATA), has_ended=False, is_partial=False)
        steps = TusClient(Link("https://ground.invalid/x/"), content, lambda: 0, name="a").steps()
        return [next(steps), *(steps.send(answer) for _ in range(3))]

    with pytest.raises(LinkError, match="uploads go to /files/"):
        first_steps(reply(404, {"error": "uploads go to /files/"}, tus_resumable="1.0.0"))
    notice = first_steps(reply(404))[-1]
    assert isinstance(notice, Notice)
    assert "nothing is sent until" in notice.text


def test_an_upload_never_steps_down_from_tls():
    error, requests, _ = play(OPTIONS, reply(201, location="http://ground.invalid/files/1"))
    assert "without TLS" in str(error)
    assert methods(requests) == "OPTIONS POST"


def test_another_server_is_never_asked_for_a_download():
    receipt, requests, _ = play(reply(204, tus_version="1.0.0"), CREATED, at(10))
    assert methods(requests) == "OPTIONS POST PATCH"
    assert (receipt.status, receipt.bytes, receipt.sha256) == ("complete", 10, SHA.hexdigest())
