"""Misuse is refused before its bytes go out, and a failed write never looks complete."""

import errno
import gzip
import io
import os

import numpy as np
import pytest

import nitfstream as ns
from tests.support import Pipe, events_until_error

ARRAY = np.arange(16, dtype="u1").reshape(4, 4)
IMAGE = {"rows": 4, "cols": 4, "dtype": "u1"}


@pytest.mark.parametrize(
    ("array", "options", "field"),
    [
        (ARRAY, {"ftitle": "x" * 81}, "FTITLE"),
        (ARRAY, {"iid1": "café"}, "IID1"),
        (ARRAY, {"iid2": "two\nlines"}, "IID2"),
        (ARRAY, {"fsclas": "X"}, "FSCLAS"),
        (ARRAY, {"fsclas": "S"}, "FSCLSY"),
        (ARRAY, {"isclas": "S", "isclsy": "US"}, "FSCLAS"),
        (ARRAY, {"irep": "RGB"}, "IREPBAND"),
        (ARRAY, {"irep": "GREY"}, "IREP"),
        (ARRAY, {"pvtype": "B"}, "NBPP"),
        (ARRAY, {"ialvl": 7}, "IALVL"),
        (ARRAY, {"icords": "G", "igeolo": "x" * 60}, "IGEOLO"),
        (ARRAY, {"icom": ["x"] * 10}, "NICOM"),
        (ARRAY, {"iloc": (100_000, 0)}, "ILOC"),
        (ARRAY, {"fdt": "yesterday"}, "FDT"),
        (ARRAY, {"ftitel": "x"}, "FTITEL"),
        (ARRAY, {"nrows": 3}, "NROWS"),
        (ARRAY, {"igeolo": "0" * 60}, "IGEOLO"),
        (ARRAY, {"compression": "C2"}, "IC"),
        (ARRAY, {"pad": 0}, "IC"),
        (ARRAY, {"quality": 3}, "IC"),
        (ARRAY, {"compression": "NM", "pad": 256}, "TPXCD"),
        (ARRAY, {"block": 9000}, "NPPBV"),
        (ARRAY, {"nbpp": 3}, "NBPP"),
        (ARRAY, {"abpp": 3}, "ABPP"),
        (ARRAY, {"tres": [ns.Tre("TOOLONG", b"x")]}, "CETAG"),
        (ARRAY, {"tres": [ns.Tre("ZZ", bytes(99_986))]}, "CEL"),
        (ARRAY.astype("u2") * 300, {"compression": "C3"}, "NBPP"),
        (ARRAY.astype("c16"), {}, "PVTYPE"),
    ],
)
def test_bad_arguments_name_the_field(array, options, field):
    pipe = Pipe()
    with pytest.raises(ns.UsageError) as raised:
        ns.write(pipe, array, **options)
    assert (raised.value.field, pipe.data) == (field, b"")


def test_a_refused_call_sends_nothing_and_the_writer_goes_on():
    pipe = Pipe()

    def refuses(field, call, *arguments, **keywords):
        before = len(pipe.data)
        with pytest.raises(ns.UsageError) as raised:
            call(*arguments, **keywords)
        assert (raised.value.field, len(pipe.data)) == (field, before)

    with ns.Writer(pipe, images=1, texts=1) as writer:
        refuses("NUMI", writer.text, "too early")
        with writer.image(**IMAGE) as image:
            refuses("NCOLS", image.write_rows, ARRAY[:, :3])
            refuses("NROWS", image.write_rows, np.zeros((5, 4), "u1"))
            refuses("PVTYPE", image.write_rows, ARRAY / 2)
            refuses("IC", image.write_block, None)
            image.write_rows(ARRAY)
            refuses("NROWS", image.write_rows, ARRAY)
        refuses("TXTFMT", writer.text, "é", txtfmt="STA")
        refuses("LT", writer.text, "x" * 99_999)
        refuses("NUMDES", writer.text, "x", tres=[ns.Tre("ZZ", bytes(20_000))])
        writer.text("fits")
        refuses("NUMT", writer.text, "one too many")
    assert (ns.read(bytes(pipe.data)) == ARRAY).all()


@pytest.mark.parametrize(("texts", "rows", "field"), [(1, 4, "NUMT"), (0, 3, "NROWS")])
def test_too_little_is_an_error_and_gets_no_trailer(texts, rows, field):
    pipe = Pipe()
    with (
        pytest.raises(ns.UsageError, match=field),
        ns.Writer(pipe, images=1, texts=texts) as writer,
        writer.image(**IMAGE) as image,
    ):
        image.write_rows(ARRAY[:rows])
    assert isinstance(events_until_error(bytes(pipe.data))[1], ns.TruncatedError)


def fail_after_the_last_row(sink, **options):
    with pytest.raises(KeyError), ns.Writer(sink, images=1) as writer:
        with writer.image(**IMAGE, **options) as image:
            image.write_rows(ARRAY)
        raise KeyError


@pytest.mark.parametrize("compression", ["NC", "C3"])
def test_a_failure_at_the_very_end_leaves_a_pipe_short(compression):
    pipe = Pipe()
    fail_after_the_last_row(pipe, compression=compression)
    assert isinstance(events_until_error(bytes(pipe.data))[1], ns.TruncatedError)


def test_a_failure_leaves_a_seekable_file_with_nines():
    sink = io.BytesIO()
    fail_after_the_last_row(sink)
    assert sink.getvalue()[342:354] == b"9" * 12


def test_a_failure_leaves_the_path_untouched(tmp_path):
    path = tmp_path / "a.ntf"
    path.write_bytes(b"before")
    fail_after_the_last_row(path)
    assert (os.listdir(tmp_path), path.read_bytes()) == (["a.ntf"], b"before")


def test_a_full_disk_leaves_the_path_untouched(tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / "a.ntf"
    path.write_bytes(b"before")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, usual[1]))
    try:
        with pytest.raises(OSError) as raised:
            ns.write(path, np.zeros((2000, 2000), "u1"))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert raised.value.errno == errno.EFBIG
    assert (os.listdir(tmp_path), path.read_bytes()) == (["a.ntf"], b"before")


@pytest.mark.parametrize("how", ["append", "append by descriptor", "offset", "gzip"])
def test_files_that_do_not_start_at_zero_or_cannot_be_patched(tmp_path, how):
    path = tmp_path / "a"
    flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
    target = os.open(path, flags) if how == "append by descriptor" else path
    with (gzip.open if how == "gzip" else open)(target, "ab" if how == "append" else "wb") as file:
        file.write(b"lead")
        ns.write(file, ARRAY, compression="C5")
        file.write(b"tail")
    data = gzip.decompress(path.read_bytes()) if how == "gzip" else path.read_bytes()
    assert (data[:4], data[-4:]) == (b"lead", b"tail")
    assert ns.read_metadata(data[4:-4]).header.fl == len(data) - 8
    assert (ns.read(data[4:-4]) == ARRAY).all()
