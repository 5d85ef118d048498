"""`arun` on the body of a request, under a real ASGI server."""

import re
import socket
import threading
from pathlib import Path

import httpx
import numpy as np
import pytest
import tifffile
import uvicorn
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

import nitfstream as ns
from tests.support import SECURITY, chunks, image_file, restream
from tests.support.extraction import blocked, names, noise
from tests.support.links import wait_until

ARRAY = noise(1, 256, 256)
PLAIN = image_file(blocked(ARRAY, 64, 64), 256, 256, block=(64, 64))


async def upload(request):
    (folder := Path("upload")).mkdir()
    consumers = (
        ns.Gate(["UNCLASSIFIED"]),
        check := ns.Validator(),
        ns.Finalizer(folder / "scene.ntf"),
        ns.Extractor(folder),
        ns.Previewer(folder / "thumb.png", size=256),
    )
    try:
        await ns.arun(request.stream(), *consumers)
    except ns.NitfError as error:
        return JSONResponse(str(error), 403 if isinstance(error, ns.MarkingError) else 422)
    return JSONResponse(list(map(str, check.findings)))


@pytest.fixture
def post(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    app = Starlette(routes=[Route("/", upload, methods=["POST"])])
    server = uvicorn.Server(uvicorn.Config(app, log_level="critical", ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            wait_until(lambda: server.started)
            yield lambda data: httpx.post(
                url, content=chunks(data, 4096), trust_env=False, timeout=60
            )
        finally:
            server.should_exit = True
            thread.join(30)


def test_an_upload_is_stored_checked_extracted_and_drawn(post, tmp_path):
    assert post(restream(PLAIN)).json() == []
    folder = tmp_path / "upload"
    assert names(folder) == ["image-0.tif", "scene.ntf", "thumb.png"]
    assert (folder / "scene.ntf").read_bytes() == PLAIN
    assert np.array_equal(tifffile.imread(folder / "image-0.tif"), ARRAY[0])


@pytest.mark.parametrize("place", [0, 1, 2], ids=["file header", "subheader", "trailer"])
def test_a_marked_file_is_refused_wherever_its_marking_is(post, tmp_path, place):
    file = restream(PLAIN)
    at = [found.start() for found in re.finditer(re.escape(SECURITY), file)][(0, 1, 3)[place]]
    assert post(file[:at] + b"SUS" + file[at + 3 :]).status_code == 403
    assert names(tmp_path / "upload") == []


def test_a_cut_upload_is_refused(post, tmp_path):
    with pytest.warns(UserWarning, match="are good"):
        assert post(PLAIN[:-100]).status_code == 422
    assert all("partial" in name for name in names(tmp_path))
