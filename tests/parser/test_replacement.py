"""A trailer that replaces more than lengths (2500C 5.8.3.2)."""

import io

import numpy as np
import pytest

import nitfstream as ns
from tests.support import (
    SECURITY,
    chunks,
    codes,
    events_of,
    image_subheader,
    mask_table,
    nitf_file,
    restream,
    text_subheader,
)
from tests.support.extraction import blocked, names, noise
from tests.support.links import DRIVERS, read

ARRAY = noise(1, 16, 16)
DATA = blocked(ARRAY, 8, 8)
HEAD = image_subheader(16, 16, block=(8, 8))
PLAIN = nitf_file(images=[(HEAD, DATA)])
MASKED_HEAD = image_subheader(16, 16, block=(8, 8), ic="NM")
MASKED = nitf_file(images=[(MASKED_HEAD, mask_table([0, 64, 128, 192]) + DATA)])

CASES = {
    "pixels": (PLAIN, HEAD + bytes(100)),
    "mask table": (MASKED, MASKED_HEAD + mask_table([None] * 4)),
    "too few rows": (PLAIN, image_subheader(8, 16, block=(8, 8))),
    "too many rows": (PLAIN, image_subheader(32, 16, block=(8, 8))),
}


@pytest.fixture(params=CASES)
def case(request):
    plain, sent = CASES[request.param]
    return plain, restream(plain, first_subheader=sent)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_source_that_can_seek_gives_the_true_pixels(case, driver, tmp_path):
    (path := tmp_path / "a.ntf").write_bytes(case[1])
    for source in (case[1], path, io.BytesIO(case[1])):
        assert np.array_equal(read(source, driver), ARRAY)
    assert np.array_equal(read(path, driver, window=(2, 2, 9, 3)), ARRAY[:, 2:11, 2:5])
    assert np.array_equal(read(path, driver, index=ns.index_blocks(path)), ARRAY)


def test_so_do_the_other_calls(case, tmp_path):
    assert np.array_equal(np.load(ns.extract(case[1], tmp_path, format="npy")[0]), ARRAY)
    assert np.array_equal(next(ns.tiles(case[1])).pixels, ARRAY)
    ns.convert(case[1], output := io.BytesIO(), compression="C5")
    assert np.array_equal(ns.read(output.getvalue()), ARRAY)


def test_a_pipe_never_gives_stale_pixels(case, tmp_path):
    with pytest.raises(ns.NitfError):
        ns.read(chunks(case[1], 100))
    with pytest.raises(ns.NitfError):
        ns.convert(chunks(case[1]), tmp_path / "a.ntf", compression="C5")
    with pytest.raises(ns.NitfError):
        ns.extract(chunks(case[1]), tmp_path)
    assert all("partial" in name for name in names(tmp_path))


def test_finalize_applies_all_of_it_from_any_source(case, tmp_path):
    plain, streamed = case
    for source in (streamed, chunks(streamed, 100)):
        ns.finalize(source, output := io.BytesIO())
        assert output.getvalue() == plain
    (path := tmp_path / "a.ntf").write_bytes(streamed)
    ns.finalize(path, in_place=True)
    assert np.array_equal(ns.read(chunks(path.read_bytes())), ARRAY)


def test_a_replacement_that_repeats_the_pixels_is_no_fault():
    file = restream(PLAIN, first_subheader=HEAD + DATA[:100])
    assert codes(events_of(file)) == []
    assert np.array_equal(ns.read(chunks(file)), ARRAY)


def test_a_late_text_is_extracted_as_replaced(tmp_path):
    file = nitf_file(texts=[(text_subheader(), b"True text")])
    with pytest.warns(ns.NitfWarning, match="trailer replaces"):
        (path,) = ns.extract(
            chunks(restream(file, first_subheader=text_subheader() + b"????")), tmp_path
        )
    assert path.read_bytes() == b"True text"


def test_pixels_that_a_missing_trailer_might_have_changed_are_refused():
    with pytest.raises(ns.TruncatedError):
        ns.read(restream(PLAIN, first_subheader=HEAD + bytes(100))[:-30])


@pytest.mark.parametrize(("header", "field"), [(0, "FSCLAS"), (1, "ISCLAS")])
def test_a_trailer_that_changes_a_marking_is_an_error(header, field):
    file = restream(PLAIN, first_subheader=HEAD)
    at = file.index(SECURITY, file.index(b"IMIMAGE") if header else 0)
    file = file[:at] + b"SUS" + file[at + 3 :]
    assert codes(events_of(file)) == ["marking-changed"]
    for source in (lambda: file, lambda: chunks(file)):
        errors = [each for each in ns.validate(source()) if each.severity == "error"]
        assert any(field in each.message for each in errors)
        with pytest.warns(ns.NitfWarning, match=field):
            ns.read(source())


@pytest.mark.parametrize("call", [ns.finalize, ns.convert])
def test_a_replacement_that_spoils_the_start_of_a_subheader_is_refused(call):
    sent = restream(PLAIN, first_subheader=HEAD)
    at = sent.rindex(HEAD)
    with pytest.raises(ns.FormatError, match="starts with b'IE', expected IM"):
        call(chunks(sent[:at] + b"IE" + sent[at + 2 :]), io.BytesIO())


@pytest.mark.parametrize("damage", [(b"STREAMING", b"STREANING"), (b"\x0a\x6e\x1d\x97", bytes(4))])
def test_a_damaged_trailer_replaces_nothing_on_any_source_and_read_warns(damage):
    sent = restream(PLAIN, every_length=False, first_subheader=HEAD + bytes(100))
    length = b"%09d" % (int(sent[-7:]) + 22)
    sent = sent.replace(b"0200999999999", b"0200" + length, 1).replace(*damage)
    with pytest.warns(ns.NitfWarning, match="no trailer"):
        piped = ns.read(chunks(sent))
    with pytest.warns(ns.NitfWarning, match="no trailer"):
        assert np.array_equal(ns.read(sent), piped)
