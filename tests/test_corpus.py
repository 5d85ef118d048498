"""Every real file against results from independent decoders."""

import hashlib

import pytest

import nitfstream as ns
from tests.support import (
    EXPECTED,
    assemble,
    codes,
    corpus_names,
    digest,
    events_of,
    events_until_error,
    of_type,
    restream,
)


def is_plain_21(entry):
    return entry["version"] != "NITF02.00" and not entry.get("truncated")


def segments_of(events):
    found, data = [], None
    for event in events:
        if isinstance(event, ns.SegmentStart):
            data = hashlib.sha256()
        elif isinstance(event, ns.Block | ns.SegmentData):
            data.update(event.raw)
        elif isinstance(event, ns.SegmentEnd):
            found.append((event.kind, event.index, event.length, data.hexdigest()))
    return found


def expected_segments(name):
    return [(s["kind"], s["index"], s["length"], s["sha256"]) for s in EXPECTED[name]["segments"]]


def check_pixels(name, get):
    for segment in EXPECTED[name]["segments"]:
        expected = segment.get("pixels")
        if not expected:
            continue
        if expected["check"] == "no-data":
            with pytest.raises(ns.FormatError, match="empty"):
                get(segment["index"])
            continue
        try:
            array = get(segment["index"])
        except ns.UnsupportedError as error:
            assert expected["check"] == "decode-or-refuse"
            assert "subsampled" in str(error)
            continue
        if expected["check"] != "decode-or-refuse":
            assert [list(array.shape), array.dtype] == [expected["shape"], expected["dtype"]]
        if expected["check"] == "exact":
            assert digest(array) == expected["sha256"]


@pytest.mark.parametrize("name", corpus_names(lambda entry: not entry.get("truncated")))
def test_from_a_stream(corpus, name):
    data = (corpus / name).read_bytes()
    events = events_of(data, 7001, decode=True)
    assert b"".join(event.raw for event in events) == data
    assert events[0].header.version == EXPECTED[name]["version"]
    assert segments_of(events) == expected_segments(name)
    check_pixels(name, lambda image: assemble(events, image))
    for event in of_type(events, ns.FileStart | ns.SegmentStart):
        assert bytes(event.header._replace()) == event.raw


@pytest.mark.parametrize("name", corpus_names(lambda entry: not entry.get("truncated")))
def test_from_a_path(corpus, name):
    check_pixels(name, lambda image: ns.read(corpus / name, image))
    segments = ns.read_metadata(corpus / name).segments
    assert [(s.kind, s.index, s.length) for s in segments] == [
        s[:3] for s in expected_segments(name)
    ]


@pytest.mark.parametrize("name", corpus_names(is_plain_21))
def test_resent_with_nines(corpus, name):
    original = (corpus / name).read_bytes()
    data = original if original[342:354] == b"9" * 12 else restream(original)
    events = events_of(data, 7001)
    expected = expected_segments(name)
    assert b"".join(event.raw for event in events) == data
    assert segments_of(events)[: len(expected)] == expected
    check_pixels(name, lambda image: assemble(events, image))
    check_pixels(name, lambda image: ns.read(data, image))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("clean.ntf", set()),
        ("latin-1-title.ntf", set()),
        ("nsif-01.01.nsf", set()),
        ("streamed-des-holds-streamed-file.ntf", set()),
        ("streamed-every-length-unknown.ntf", set()),
        ("streamed-text-mimics-subheader.ntf", set()),
        ("blank-dates-and-counts.ntf", {"bad-field"}),
        ("file-length-zero.ntf", {"file-length"}),
        ("free-text-in-udid.ntf", {"bad-tre"}),
        ("lengths-padded-with-spaces.ntf", {"bad-field"}),
        ("nines-without-trailer.ntf", {"no-trailer"}),
        ("padded-to-512.ntf", {"trailing-bytes"}),
        ("short-tre.ntf", {"bad-tre"}),
    ],
)
def test_faults_are_anomalies_and_errors_when_strict(corpus, name, expected):
    data = (corpus / "made" / name).read_bytes()
    assert set(codes(events_of(data))) == expected
    _, error = events_until_error(data, strict=True)
    assert isinstance(error, ns.FormatError) == bool(expected)


def test_a_short_file_delivers_what_it_holds(corpus):
    import rasterio

    path = corpus / "field/rgb.ntf"
    events, error = events_until_error(path.read_bytes())
    assert isinstance(error, ns.TruncatedError)
    assert b"".join(event.raw for event in events) == path.read_bytes()
    blocks = of_type(events, ns.Block)
    assert sum(block.pixels.size for block in blocks) >= 3 * 49 * 50
    with rasterio.MemoryFile(path.read_bytes() + bytes(3), ext=".ntf") as file, file.open() as gdal:
        whole = gdal.read()
    for block in blocks:
        row, _, height, _ = block.window
        assert (block.pixels == whole[list(block.bands), row : row + height]).all()


def test_the_trailer_replaces_the_station(corpus):
    events = events_of((corpus / "jitc-2.1/ns3321a.nsf").read_bytes())
    first, last = events[0].header, events[-1].header
    assert (first.ostaid, first.fl, first.li) == ("NS3321A", None, (None,))
    assert (last.ostaid, last.fl, last.li) == ("I_3321A", 281130, (278911,))
    assert of_type(events, ns.HeaderReplaced)[0].header == last
