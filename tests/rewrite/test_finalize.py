import io

import numpy as np
import pytest

import nitfstream as ns
from nitfstream.rewrite.finalize import _move
from tests.support import (
    EXPECTED,
    Pipe,
    corpus_names,
    digest,
    events_of,
    gdal_read,
    image_subheader,
    nitf_file,
    of_type,
    restream,
)
from tests.support.commands import call
from tests.support.streams import ARRAY, streamed


@pytest.mark.parametrize("name", corpus_names(lambda entry: not entry.get("truncated")))
def test_finalize_and_convert_give_back_the_original(corpus, tmp_path, name):
    original = (corpus / name).read_bytes()
    if events_of(original)[0].header.stored("fl") != b"%012d" % len(original):
        result = call("finalize", corpus / name, "-o", "-").stdout_bytes
        assert not of_type(events_of(result), ns.HeaderReplaced)
        assert result[342:354] == b"%012d" % len(result)
        assert digest(ns.read(result)) == EXPECTED[name]["segments"][0]["pixels"]["sha256"]
        return
    assert call("convert", corpus / name, "-o", "-").stdout_bytes == original
    if EXPECTED[name]["version"] != "NITF02.00":
        call("finalize", "-", "-o", tmp_path / "a.ntf", stdin=restream(original))
        assert (tmp_path / "a.ntf").read_bytes() == original


def test_gdal_reads_an_image_of_unknown_height_once_finalized(tmp_path):
    sent = streamed(known_height=False, block=32)
    assert (gdal_read(call("finalize", "-", "-o", "-", stdin=sent).stdout_bytes) == ARRAY).all()
    path = tmp_path / "a.ntf"
    path.write_bytes(sent)
    call("finalize", path, "--in-place")
    patched = path.read_bytes()
    size = int(sent[-7:])
    assert patched == sent[-11 - size : -11] + sent[size:]
    assert (gdal_read(patched) == ARRAY).all()
    assert call("finalize", path, "-o", "-").stdout_bytes.endswith(b"after")


@pytest.mark.parametrize("shift", [-13, 13, (1 << 20) + 13])
def test_moving_several_megabytes_keeps_every_byte(shift):
    body = np.random.default_rng(0).bytes((5 << 19) + 7)
    file = io.BytesIO(bytes(400) + body)
    _move(file, 400, 400 + shift)
    assert file.tell() == 400 + shift + len(body)
    assert file.getvalue()[400 + shift :] == body


def test_finalize_to_a_pipe_keeps_to_held_bytes():
    image = image_subheader(80, 96), ARRAY[0].tobytes()
    source = restream(nitf_file(images=[image]), every_length=False)
    with pytest.raises(ns.LimitError, match="held_bytes"):
        ns.finalize(source, Pipe(), limits=ns.Limits(held_bytes=3000))
