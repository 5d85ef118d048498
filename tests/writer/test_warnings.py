"""What goes against the standard is written with one warning, and its sound twin with none."""

import io
import warnings

import anyio
import numpy as np
import pytest

import nitfstream
from nitfstream import Tre

LUT = np.zeros((16, 3), "u1")
LEFT = {"abpp": 11, "pjust": "L"}
IOMAPA = {"compression": "C3", "tres": [Tre("IOMAPA", b"000000")]}


def said(value, dtype, cols=8, **options):
    file = io.BytesIO()
    fields = {"clevel": options.pop("clevel", None)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with (
            nitfstream.Writer(file, images=1, **fields) as writer,
            writer.image(rows=8, cols=cols, dtype=dtype, **options) as image,
        ):
            for _ in range(8):
                image.write_rows(np.full(cols, value, dtype))
    assert (nitfstream.read(file.getvalue()) == value).all()
    assert all(w.category is nitfstream.NitfWarning and w.filename == __file__ for w in caught)
    return [str(w.message) for w in caught]


@pytest.mark.filterwarnings("ignore:.*IOMAPA is not applied")
@pytest.mark.parametrize(
    ("words", "faulty", "sound"),
    [
        ("value 16 has no entry", (16, "u1", {"lut": LUT}), (15, "u1", {"lut": LUT})),
        (
            "value 17 has no entry",
            (17, "u1", {"lut": LUT, "compression": "NM", "pad": 16}),
            (16, "u1", {"lut": LUT, "compression": "NM", "pad": 16}),
        ),
        ("lowest 5 bits", (48, "u2", LEFT), (32, "u2", LEFT)),
        ("ABCDEF is empty", (1, "u1", {"tres": [Tre("ABCDEF", b"")]}), (1, "u1", {})),
        ("needs 5", (1, "u1", {"cols": 2049, "clevel": 3}), (1, "u1", {"cols": 2048, "clevel": 3})),
        ("minima=True", (2048, "u2", IOMAPA), (2048, "u2", IOMAPA | {"minima": True})),
    ],
)
def test_a_fault_is_written_with_one_warning(words, faulty, sound):
    (message,) = said(*faulty[:2], **faulty[2])
    assert words in message
    assert said(*sound[:2], **sound[2]) == []


@pytest.mark.parametrize("is_described", [False, True])
@pytest.mark.parametrize(
    ("text", "encoding", "txtfmt"),
    [("Sea", "ascii", "STA"), ("Île 海", "utf-8", "U8S"), ("Île", "latin-1", "UT1")],
)
def test_a_text_file_gets_the_format_of_its_contents(
    text, encoding, txtfmt, is_described, tmp_path
):
    (path := tmp_path / "note.txt").write_text(text, encoding)
    texts, data = ([{"data": path}], None) if is_described else (1, path)

    async def write(sink):
        async with nitfstream.AsyncWriter(sink, texts=texts) as writer:
            await writer.text(data)

    anyio.run(write, awaited := io.BytesIO())
    with nitfstream.Writer(blocking := io.BytesIO(), texts=texts) as writer:
        writer.text(data)
    for file in awaited, blocking:
        (segment,) = nitfstream.read_metadata(file.getvalue()).segments
        assert (segment.text, segment.header.txtfmt) == (text, txtfmt)


@pytest.mark.parametrize("west", [20, 179.5])
def test_corners_row_by_row_cross_and_a_mirrored_image_does_not(west):
    corners = np.array([(11, west), (11, west + 1), (10, west + 1), (10, west)])
    for order in [0, 1, 3, 2], [0, 2, 1, 3]:
        assert "two sides of the image cross" in said(1, "u1", corners=corners[order])[0]
    for order in [0, 1, 2, 3], [3, 2, 1, 0], [1, 2, 3, 0]:
        assert not said(1, "u1", corners=corners[order])
