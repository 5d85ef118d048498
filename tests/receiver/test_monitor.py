"""The monitor's routes, and its page in Chromium."""

import io

import httpx
import numpy as np
import pytest
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

import nitfstream as ns
from tests.support import COMMAND, ROOT, image_file
from tests.support.commands import call
from tests.support.links import wait_until
from tests.support.programs import browser, running, service
from tests.support.streams import streamed

RED, GREEN, BACKDROP = (200, 30, 30), (30, 200, 30), (0x10, 0x15, 0x1C)
ARRAY = np.repeat(np.array([RED, GREEN], "u1").T[:, :, None], 128, 1).repeat(192, 2)
PASS = streamed(ARRAY, known_height=False, block=32)
NAME = "<img src=x onerror=alert(1)>" + "long" * 40


def written(**fields):
    ns.write(file := io.BytesIO(), ARRAY, block=32, **fields)
    return file.getvalue()


@pytest.fixture
def receiver(tmp_path):
    accept = "--accept", "UNCLASSIFIED", "--accept", "UNCLASSIFIED//FO"
    with service("-o", tmp_path, "--validate", *accept) as started:
        yield started


def is_close(found, expected):
    return found is not None and np.abs(np.subtract(found, expected)).max() < 8


@pytest.mark.parametrize("address", ["0.0.0.0:0", "[::]:0", "ground:0", "https://127.0.0.1:0"])
def test_the_monitor_takes_only_loopback(address, tmp_path):
    assert (
        "only a loopback" in call("receive", "-o", tmp_path, "--monitor", address, status=2).stderr
    )


def test_health_metrics_and_the_check_of_host(receiver):
    def get(path, host):
        return receiver.client.get(receiver.monitor + path, headers={"Host": host})

    for path in ("/", "/status", "/metrics", "/healthz"):
        hosts = "localhost:1", "[::1]:2", "127.0.0.1", "ground", "127.0.0.1.ground", ""
        assert [get(path, host).status_code for host in hosts] == [200] * 3 + [403] * 3
    receiver.client.put(receiver.url + "a", content=PASS)
    receiver.patch(receiver.create("b"), PASS[:5000])
    receiver.client.put(receiver.url + "c", content=b"This is not NITF.")
    receiver.receipts(2)
    found = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(get("/metrics", "localhost").text)
        for sample in family.samples
    }
    expected = {
        ("nitfstream_ready",): 1,
        ("nitfstream_bytes_received_total",): len(PASS) + 5000 + 17,
        ("nitfstream_uploads_created_total",): 3,
        ("nitfstream_uploads_open", "waiting"): 1,
        ("nitfstream_uploads_finished_total", "complete"): 1,
        ("nitfstream_uploads_finished_total", "partial"): 0,
        ("nitfstream_uploads_finished_total", "rejected"): 1,
        ("nitfstream_requests_total", "PUT"): 2,
        ("nitfstream_errors_total", "422"): 1,
    }
    assert {key: found[key] for key in expected} == expected
    assert all(name.startswith("nitfstream_") for name, *_ in found)


def test_a_picture_has_its_image_s_marking_and_goes_with_a_refusal(receiver):
    file = written(isclas="U", isclsy="US", isctlh="FO")
    upload = receiver.create("a")
    receiver.patch(upload, file[: len(file) * 2 // 5])
    reply = wait_until(lambda: (got := receiver.picture(upload)).content and got)
    assert reply.headers["Nitfstream-Marking"] == "UNCLASSIFIED//FO"
    picture = np.asarray(Image.open(io.BytesIO(reply.content)))
    assert picture.shape == (256, 192, 3)
    assert is_close(picture[[20, 230], 96], [RED, BACKDROP])
    rest = file[len(file) * 2 // 5 :] + written(fsclas="S", fsclsy="US")
    assert receiver.patch(upload, rest).status_code == 403
    assert receiver.picture(upload).content == b""


def test_a_receiver_of_raw_tcp_has_a_monitor_too(tmp_path):
    command = [*COMMAND, "receive", "-o", tmp_path, "--monitor", "localhost:0"]
    with running(command, r"monitoring on (\S+)\n", cwd=ROOT) as (_, monitor):

        def get(path):
            return httpx.get(monitor[1] + path, trust_env=False, timeout=60)

        ns.write(get("/status").json()["address"], ARRAY)
        (card,) = wait_until(lambda: get("/status").json()["arrived"])
        picture = np.asarray(Image.open(io.BytesIO(get(f"/pictures/{card['id']}").content)))
    assert (card["state"], card["marking"]) == ("complete", "UNCLASSIFIED")
    assert is_close(picture[[20, 230], 96], [RED, GREEN])


# The colours of the first picture in a section, near its top and near its bottom.
COLOURS = """((image) => {
    if (!image?.naturalHeight) return null;
    const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight);
    const pen = canvas.getContext("2d", { willReadFrequently: true });
    pen.drawImage(image, 0, 0);
    return [9, canvas.height - 9].map((y) => [...pen.getImageData(9, y, 1, 1).data].slice(0, 3));
})(document.querySelector("#%s figure img"))"""


def test_the_page_paints_a_pass_as_it_arrives_and_goes_on_after_a_cut(receiver):
    with browser() as page:

        def wait_for(*texts):
            wait_until(lambda: all(map(page.evaluate("document.body.innerText").count, texts)))

        page.resize(320, 2000)
        page.visit(receiver.monitor)
        wait_for("Ready", "Waiting for the first file", f"nitfstream sample -o {receiver.url}")

        upload, cut = receiver.create(NAME), len(PASS) * 2 // 5
        receiver.patch(upload, PASS[:cut])
        wait_until(lambda: is_close(page.evaluate(COLOURS % "arriving"), [RED, RED]))
        wait_for(NAME, "UNCLASSIFIED", "Waiting for sender")
        assert page.evaluate("document.body.scrollWidth <= innerWidth")

        receiver.patch(upload, PASS[cut : 2 * cut])
        wait_until(lambda: is_close(page.evaluate(COLOURS % "arriving"), [RED, GREEN]))
        receiver.patch(upload, PASS[2 * cut :], is_last=True)
        wait_until(lambda: is_close(page.evaluate(COLOURS % "arrived"), [RED, GREEN]))

        receiver.client.put(receiver.url + "b", content=written(fsclas="S", fsclsy="US"))
        overstated = image_file(bytes(4), 2, 2).replace(b"NITF02.1003", b"NITF02.1005")
        receiver.client.put(receiver.url + "c", content=overstated)
        wait_for("Complete", "Refused", "the marking SECRET is not accepted", "1 finding")
        assert "CLEVEL is 5" in page.evaluate("document.querySelector('li').textContent")

        loaded = page.evaluate("performance.getEntriesByType('resource').map((got) => got.name)")
        assert all(url.startswith(f"{receiver.monitor}/") for url in loaded)
        assert page.console() == []
