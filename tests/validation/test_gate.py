"""`Gate`: what it admits, where it looks, and what a refusal leaves behind."""

import asyncio
import io
import pickle

import pytest

import nitfstream as ns
from tests.support import Pipe
from tests.support.links import wait_until
from tests.support.receivers import receiving
from tests.support.streams import ARRAY, streamed

LEVEL = 119  # FSCLAS follows 119 bytes of the file header (2500C table A-1).
IMAGE_LEVEL = 123  # ISCLAS, in table A-3.


def written(**fields):
    ns.write(file := io.BytesIO(), ARRAY, **fields)
    return file.getvalue()


def marked(file, at, level=b"S"):
    assert file[at : at + 1] == b"U"
    return file[:at] + level + file[at + 1 :]


PLAIN, STREAMED = written(), streamed(known_height=False)
SUBHEADER = ns.read_metadata(STREAMED).images[0].offset
TRAILER = STREAMED.rindex(b"NITF02.10")
SECRET_IN = {
    "file header": marked(PLAIN, LEVEL),
    "image 0": marked(STREAMED, SUBHEADER + IMAGE_LEVEL),
    "text 0": marked(STREAMED, ns.read_metadata(STREAMED).segments[1].offset + 106),
    "file header in the trailer": marked(STREAMED, TRAILER + LEVEL),
    "image 0 in the trailer": marked(STREAMED, TRAILER + SUBHEADER + IMAGE_LEVEL),
}
REFUSED = [*SECRET_IN.values(), PLAIN + STREAMED + SECRET_IN["image 0 in the trailer"]]


def gate():
    return ns.Gate(accept=["UNCLASSIFIED"])


@pytest.mark.filterwarnings("ignore:.*the trailer changes")
@pytest.mark.parametrize("place", SECRET_IN)
def test_every_header_is_checked_from_a_path_and_from_a_parser(place, tmp_path):
    (path := tmp_path / "a.ntf").write_bytes(SECRET_IN[place])
    with pytest.raises(ns.MarkingError) as caught:
        ns.run(path, gate())
    error = pickle.loads(pickle.dumps(caught.value))
    assert (str(error), error.marking) == (f"{place}: the marking SECRET is not accepted", "SECRET")
    direct = gate()
    with pytest.raises(ns.MarkingError, match=f"^{place}: "):
        list(map(direct.take, ns.parse(iter([SECRET_IN[place]]))))


@pytest.mark.parametrize(
    ("file", "accept", "shown"),
    [
        (written(fsclsy="US", fsctlh="FO"), "UNCLASSIFIED", "UNCLASSIFIED//FO"),
        (
            written(fsclsy="US", fsrel="US UK"),
            "UNCLASSIFIED//REL TO US",
            "UNCLASSIFIED//REL TO US UK",
        ),
        (PLAIN, "SECRET", "UNCLASSIFIED"),
        (marked(PLAIN, LEVEL, b" "), "UNCLASSIFIED", "UNKNOWN CLASSIFICATION"),
        (marked(PLAIN, LEVEL, b"u"), "UNCLASSIFIED", "UNKNOWN CLASSIFICATION u"),
    ],
    ids=["caveat", "release", "lower", "blank", "malformed"],
)
def test_a_marking_matches_only_itself(file, accept, shown):
    with pytest.raises(ns.MarkingError) as caught:
        ns.run(file, ns.Gate([accept]))
    assert caught.value.marking == shown
    assert ns.run(file, ns.Gate(["UNCLASSIFIED", shown.lower()]), lambda _: None).header.numi == 1


@pytest.mark.parametrize("accept", [[], ["U"], [""], ["UNCLASSIFIED,SECRET"], [None]])
def test_a_list_that_could_match_nothing_is_refused(accept):
    with pytest.raises(ns.UsageError, match="accept"):
        ns.Gate(accept)


def test_a_trailer_that_cannot_be_read_is_refused():
    file = STREAMED[:TRAILER] + b"JUNK" + STREAMED[TRAILER + 4 :]
    with pytest.raises(ns.NitfError):
        ns.run(file, gate())
    anomaly = ns.Anomaly(0, b"", "bad-trailer", "des 0: this DES is not a true trailer")
    with pytest.raises(ns.MarkingError, match="true marking is unknown"):
        gate().take(anomaly)


@pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")
@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize("file", REFUSED, ids=[*SECRET_IN, "third file"])
def test_a_refusal_leaves_no_output(file, is_async, tmp_path):
    consumers = (
        ns.Finalizer(tmp_path / "plain.ntf", keep_partial=True),
        ns.Converter(tmp_path / "converted.ntf"),
        extractor := ns.Extractor(tmp_path),
        ns.Extractor(tmp_path, format="npy", reduce=2, image=0),
        ns.Previewer(tmp_path / "preview.png"),
        gate(),
    )
    with pytest.raises(ns.MarkingError) as caught:
        asyncio.run(ns.arun(file, *consumers)) if is_async else ns.run(file, *consumers)
    assert (list(tmp_path.iterdir()), extractor.paths) == ([], [])
    assert not hasattr(caught.value, "__notes__")


@pytest.mark.parametrize("is_async", [False, True])
def test_a_refusal_cancels_an_upload_and_empties_its_spool(is_async, tmp_path):
    inbox, spool = tmp_path / "inbox", tmp_path / "spool"

    def source():
        yield PLAIN
        wait_until(lambda: list(inbox.glob("*.part")))
        yield SECRET_IN["file header"]

    with receiving(inbox) as server:
        consumers = gate(), ns.Finalizer(ns.Link(f"{server.url}/files/", spool=spool))
        with pytest.raises(ns.MarkingError) as caught:
            asyncio.run(ns.arun(source(), *consumers)) if is_async else ns.run(source(), *consumers)
        assert [receipt["status"] for receipt in server.stop()] == ["rejected"]
    assert [path.name for path in inbox.iterdir()] == [".nitfstream"]
    assert not any(path.stat().st_size > 1000 for path in spool.rglob("*") if path.is_file())
    assert not hasattr(caught.value, "__notes__")


def test_a_gate_that_is_given_last_still_sees_a_header_first():
    pipe, events = Pipe(), []
    with pytest.raises(ns.MarkingError):
        ns.run(SECRET_IN["file header"], events.append, ns.Finalizer(pipe), gate())
    assert (events, bytes(pipe.data)) == ([], b"")


def test_a_refusal_keeps_the_file_that_force_would_have_replaced(tmp_path):
    (earlier := tmp_path / "image-0.tif").write_bytes(b"earlier")
    with pytest.raises(ns.MarkingError):
        ns.run(SECRET_IN["text 0"], gate(), ns.Extractor(tmp_path, force=True))
    assert (list(tmp_path.iterdir()), earlier.read_bytes()) == ([earlier], b"earlier")
