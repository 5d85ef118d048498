"""Real files, what the writer makes, and damaged input."""

import io
import json
import random

import numpy as np
import pytest

import nitfstream
from nitfstream.format.info import describe, summary
from tests.support import Pipe, corpus_names


def errors(source):
    return [str(each) for each in nitfstream.validate(source) if each.severity == "error"]


def test_jitc_21_samples_have_no_errors(corpus):
    paths = list((corpus / "jitc-2.1").iterdir())
    assert paths
    assert {path.name: found for path in paths if (found := errors(path))} == {}


@pytest.mark.parametrize("name", corpus_names(lambda entry: entry.get("truncated")))
def test_a_truncated_sample_is_an_error(corpus, name):
    assert "the input ends" in errors(corpus / name)[-1]


FORMS = [
    *(("NC", dtype, 1) for dtype in ("bool", "uint16", "int16", "float32", "complex64")),
    *((ic, "uint8", bands) for ic in ("NC", "NM", "C3", "M3", "C5", "C8") for bands in (1, 3, 11)),
    *((ic, "uint16", 1) for ic in ("C3", "M5", "M8")),
    *((ic, "bool", 1) for ic in ("C1", "M1")),
    *((ic, "uint8", 1) for ic in ("C4", "M4")),
]


@pytest.mark.parametrize(("ic", "dtype", "bands"), FORMS)
@pytest.mark.parametrize("streamed", [False, True])
def test_what_the_writer_makes_is_valid(ic, dtype, bands, streamed):
    pixels = np.random.default_rng(1).integers(0, 200, (bands, 40, 50)).astype(dtype)
    sink = Pipe() if streamed else io.BytesIO()
    shape = {"rows": None if streamed else 40, "cols": 50, "bands": bands, "dtype": dtype}
    with nitfstream.Writer(sink, images=1, texts=1) as writer:
        with writer.image(**shape, compression=ic, block=(16, 16)) as image:
            image.write_rows(pixels)
        writer.text("End of pass")
    findings = nitfstream.validate(sink.data if streamed else sink.getvalue())
    assert [each for each in findings if each.severity == "error" or each.field == "CLEVEL"] == []


@pytest.mark.parametrize(
    ("shape", "block", "level"),
    [
        ((1, 2048), 0, 3),
        ((1, 2049), 512, 5),
        ((8193, 1), 512, 6),
        ((1, 65537), 512, 7),
        ((1, 8193), 0, 9),
    ],
)
def test_the_writer_and_the_validator_agree_on_the_level(shape, block, level):
    sink = io.BytesIO()
    nitfstream.write(
        sink,
        np.zeros(shape, np.uint8),
        block=block and (min(block, shape[0]), min(block, shape[1])),
    )
    assert int(sink.getvalue()[9:11]) == level
    assert nitfstream.validate(sink.getvalue()) == []


@pytest.mark.parametrize(
    "name",
    ["jitc-2.1/i_3025b.ntf", "jitc-2.1/i_3041a.ntf", "made/clean.ntf", "jitc-2.0/U_1060A.NTF"],
)
def test_damage_never_makes_the_validator_or_the_description_raise(corpus, name):
    sound, rng = (corpus / name).read_bytes(), random.Random(name)
    faulted = 0
    for _ in range(150):
        file = bytearray(sound)
        for _ in range(3):
            file[rng.randrange(min(len(file), 1900))] = rng.choice(b" 0019-\xff\0NM")
        faulted += bool(errors(bytes(file)))
        try:
            metadata = nitfstream.read_metadata(bytes(file))
        except nitfstream.NitfError:
            continue
        described = json.loads(json.dumps(describe(*metadata, last_is_cut=False), allow_nan=False))
        assert list(summary(described))
    assert faulted
