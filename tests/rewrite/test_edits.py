"""Edits in `convert`. Expected files are spelt out by hand, so each comparison is byte for byte."""

import io
import struct
import warnings

import numpy as np
import pytest

import nitfstream as ns
from tests.support import (
    Pipe,
    chunks,
    corpus_names,
    des_subheader,
    extension,
    gdal_read,
    image_file,
    image_subheader,
    nitf_file,
    restream,
    text_subheader,
)
from tests.support.commands import call

pytestmark = pytest.mark.filterwarnings(
    "error::nitfstream.NitfWarning", "ignore:GDAL:nitfstream.NitfWarning"
)

PIXELS = bytes(range(16))
ONE, TWO = b"AAAAAA00003one", b"BBBBBB00003two"
TEXT = (text_subheader(), b"End of pass")


def image(**form):
    return image_subheader(4, 4, **form), PIXELS


def overflow(data, area="IXSHD", item=1):
    return des_subheader("TRE_OVERFLOW", f"{area:6}{item:03}".encode()), data


def titled(file, title):
    return file[:39] + title.ljust(80) + file[119:]


def plain(data):
    ns.finalize(bytes(data), output := io.BytesIO())
    return output.getvalue()


@pytest.fixture(params=["path to path", "pipe to path", "path to pipe", "stream to pipe"])
def edit(request):
    def run(file, **edits):
        source, sink = request.param.split(" to ")
        given = {"path": file, "pipe": chunks(file, 99)}.get(source) or chunks(restream(file), 99)
        ns.convert(given, output := Pipe() if sink == "pipe" else io.BytesIO(), **edits)
        return plain(output.data) if sink == "pipe" else output.getvalue()

    return run


def test_a_field_changes_and_nothing_else(edit):
    file = nitf_file(images=[image(tres=ONE)], texts=[TEXT], des=[(des_subheader(), b"data")])
    assert edit(file, set={"ftitle": "New"}) == titled(file, b"New")


def test_a_plain_file_stays_plain_on_a_pipe():
    file = nitf_file(images=[image(), image(levels=(2, 0))], texts=[TEXT])
    ns.convert(chunks(file), pipe := Pipe(), set={"ftitle": "New", "text.txtitl": ""})
    assert pipe.data == titled(file, b"New")


def test_output_starts_before_the_input_ends():
    file = nitf_file(images=[image()], des=[(des_subheader(), bytes(100))])
    pipe = Pipe()

    def source():
        yield file[:-50]
        assert PIXELS in pipe.data
        yield file[-50:]

    ns.convert(source(), pipe, set={"ftitle": "New"})


def test_data_that_cannot_be_decoded_is_copied():
    file = image_file(b"no codestream", 4, 4, ic="C8")
    ns.convert(chunks(file), pipe := Pipe(), set={"ftitle": "New"})
    assert pipe.data == titled(file, b"New")


def test_a_number_picks_one_segment_and_a_kind_picks_all(edit):
    file = nitf_file(images=[image(), image(levels=(2, 0))])
    result = edit(file, set={"image:1.iid2": "Pier", "image.iid2": "Bay", "image:0.icom": "Note"})
    headers = [each.header for each in ns.read_metadata(result).images]
    assert [(h.iid2, h.icom) for h in headers] == [("Bay", ("Note",)), ("Pier", ())]
    assert gdal_read(result, 1).tobytes() == PIXELS


def test_an_edit_holds_when_the_image_is_recoded(edit):
    result = edit(nitf_file(images=[image()]), set={"image.iid2": "Bay"}, compression="C5")
    assert ns.read_metadata(result).images[0].header.iid2 == "Bay"
    assert ns.read(result).tobytes() == PIXELS


def test_a_marking_is_the_same_in_the_first_header_and_the_trailer():
    file = restream(nitf_file(images=[image(overflow=1)], des=[overflow(ONE)]))
    marks = {"fsclas": "S", "fsclsy": "US", "image.isclas": "S", "image.isclsy": "US"}
    ns.convert(chunks(file), pipe := Pipe(), set=marks)
    events = list(ns.parse(bytes(pipe.data), strict=True))
    assert {event.header.marking for event in events if hasattr(event, "header")} == {"SECRET"}


def test_an_edit_wins_over_a_late_value():
    true = image_file(PIXELS, 4, 4, block=(2, 4))
    file = restream(true, first_subheader=image_subheader(None, 4, block=(2, 4)))
    ns.convert(chunks(file), pipe := Pipe(), set={"image.iid1": "MINE"})
    assert plain(pipe.data) == true.replace(b"IMIMAGE", b"IMMINE ")


@pytest.mark.parametrize(
    ("settings", "field"),
    [
        ({"fsclas": "S"}, "FSCLSY"),
        ({"fsclas": "X"}, "FSCLAS"),
        ({"image.isclas": "S", "image.isclsy": "US"}, "FSCLAS"),
        ({"ftitle": "x" * 81}, "FTITLE"),
        ({"fl": 1}, "FL"),
        ({"image.nrows": 2}, "NROWS"),
        ({"image.nbpp": 16}, "NBPP"),
        ({"image.abpp": 9}, "ABPP"),
        ({"image.irep": "RGB"}, "NBANDS|IREP"),
        ({"image:1.idlvl": 1}, "IDLVL"),
        ({"image:2.iid2": "x"}, "NUMI"),
    ],
)
def test_a_result_that_breaks_the_standard_is_refused(tmp_path, settings, field):
    file = nitf_file(images=[image(), image(levels=(2, 0))])
    with pytest.raises(ns.UsageError, match=field):
        ns.convert(file, tmp_path / "out.ntf", set=settings)
    assert not list(tmp_path.iterdir())


def test_a_fault_that_the_input_had_does_not_stop_an_edit(edit):
    file = nitf_file(images=[image(), image()])
    assert edit(file, set={"ftitle": "New"}) == titled(file, b"New")


def test_dropping_by_kind_and_by_number(edit):
    other = (text_subheader(), b"Other")
    file = nitf_file(images=[image()], texts=[TEXT, other], des=[(des_subheader(), b"data")])
    assert edit(file, drop=["text:0", "des", "graphic"]) == nitf_file(
        images=[image()], texts=[other]
    )


def test_an_overflow_des_goes_with_its_owner_and_the_rest_are_renumbered(edit):
    images = [image(overflow=1), image(levels=(2, 0), overflow=2)]
    file = nitf_file(images=images, des=[overflow(ONE), overflow(TWO, item=2)])
    expected = nitf_file(images=[image(levels=(2, 0), overflow=1)], des=[overflow(TWO)])
    assert edit(file, drop=["image:0"]) == expected


def test_dropping_an_overflow_des_unlinks_it_and_warns(edit):
    file = nitf_file(images=[image(overflow=1)], des=[overflow(ONE)])
    with pytest.warns(ns.NitfWarning, match="held TREs"):
        assert edit(file, drop="des:0") == nitf_file(images=[image()])


def test_what_hung_from_a_dropped_segment_stays_where_it_was(edit):
    root, middle = image(location=(1, 2)), image(levels=(2, 1), location=(10, 20))
    file = nitf_file(images=[root, middle, image(levels=(3, 2), location=(100, 200))])
    expected = nitf_file(images=[root, image(levels=(3, 1), location=(110, 220))])
    assert edit(file, drop=["image:1"]) == expected


def test_a_tre_is_dropped_from_headers_and_overflow(edit):
    file = nitf_file(images=[image(tres=ONE + TWO, overflow=1)], des=[overflow(ONE + TWO)])
    expected = nitf_file(images=[image(tres=TWO, overflow=1)], des=[overflow(TWO)])
    assert edit(file, drop_tres=["AAAAAA"]) == expected
    assert edit(file, drop_tres=["AAAAAA", "bbbbbb"]) == nitf_file(images=[image()])


def test_dropping_a_tre_that_is_not_there_warns(edit):
    with pytest.warns(ns.NitfWarning, match="no TRE PIAPEA"):
        edit(nitf_file(images=[image()]), drop_tres=["PIAPEA"])


def test_tres_are_added_after_those_there(edit):
    file = nitf_file(images=[image(tres=ONE)], texts=[TEXT])
    tres = [ns.Tre("BBBBBB", b"two")]
    text = (TEXT[0][:-5] + extension(TWO), TEXT[1])
    expected = nitf_file(images=[image(tres=ONE + TWO)], texts=[text])
    assert edit(file, add_tres={"image:0": tres, "text": tres}) == expected
    assert ns.read_metadata(edit(file, add_tres={"file": tres})).header.tres == tuple(tres)


@pytest.mark.parametrize("had", [b"", ONE])
def test_tres_that_do_not_fit_overflow(edit, had):
    tres = [ns.Tre("LARGE1", bytes(60_000)), ns.Tre("LARGE2", bytes(60_000))]
    file = nitf_file(images=[image(overflow=bool(had))], des=[overflow(had)] if had else [])
    expected = nitf_file(
        images=[image(overflow=1)], des=[overflow(had + b"".join(map(bytes, tres)))]
    )
    assert edit(file, add_tres={"image:0": tres}) == expected


def test_the_level_falls_with_what_is_dropped(edit):
    wide = (image_subheader(1, 3000, levels=(2, 0)), bytes(3000))
    file = nitf_file(images=[image(), wide]).replace(b"NITF02.1003", b"NITF02.1005")
    assert edit(file, drop=["image:1"]) == nitf_file(images=[image()])


def frame(padding):
    """A file whose RPFIMG locates a part of itself, the image data and a DES."""

    def build(*offsets):
        records = b"".join(struct.pack(">HII", 130 + n, 4, at) for n, at in enumerate(offsets))
        table = struct.pack(">HIHHI", 44, 14, 3, 10, 0) + records + b"HERE"
        tres = padding + b"RPFIMG%05d" % len(table) + table
        return nitf_file(images=[image(tres=tres)], des=[(des_subheader(), b"THERE")])

    draft = build(0, 0, 0)
    return build(draft.index(b"HERE"), draft.index(PIXELS), draft.index(b"THERE"))


def test_rpf_offsets_follow_what_they_point_at():
    ns.convert(chunks(frame(ONE)), pipe := Pipe(), drop_tres=["AAAAAA"])
    assert pipe.data == frame(b"")


@pytest.mark.parametrize(
    "name", corpus_names(lambda entry: "C4" in str(entry) or "M4" in str(entry))
)
def test_gdal_reads_an_edited_map_frame_as_before(corpus, name):
    file = (corpus / name).read_bytes()
    edits = {"set": {"image.icom": "Moved"}, "add_tres": {"file": [ns.Tre("AAAAAA", b"one")]}}
    with warnings.catch_warnings(action="ignore"):  # Some have faulty fields of their own.
        ns.convert(file, output := io.BytesIO(), **edits)
    np.testing.assert_array_equal(ns.read(output.getvalue()), ns.read(file))
    np.testing.assert_array_equal(gdal_read(output.getvalue()), gdal_read(file))


def test_the_options_of_the_command():
    file = nitf_file(images=[image(tres=ONE)], texts=[TEXT])
    options = ["--set", "ftitle=a=b", "--drop", "text:0", "--drop-tre", "AAAAAA"]
    result = call("convert", "-", "-o", "-", *options, stdin=file)
    assert result.stdout_bytes == titled(nitf_file(images=[image()]), b"a=b")


def test_a_new_title_does_not_lower_the_level(edit):
    file = nitf_file(images=[image()], texts=[TEXT]).replace(b"NITF02.1003", b"NITF02.1006")
    assert edit(file, set={"ftitle": "New"}) == titled(file, b"New")


@pytest.mark.parametrize("level", [1, 4])
def test_the_level_of_a_legacy_file_stays(level):
    ns.write(file := io.BytesIO(), np.ones((4, 4), "u1"), version="NITF02.00", clevel=level)
    ns.convert(file.getvalue(), output := io.BytesIO(), set={"ftitle": "New"})
    assert output.getvalue() == titled(file.getvalue(), b"New")


def test_every_segment_may_be_dropped(edit):
    assert edit(nitf_file(images=[image()]), drop=["image"]) == nitf_file()


def test_an_empty_segment_is_copied(edit):
    file = nitf_file(images=[image()], texts=[(text_subheader(), b"")])
    assert edit(file, set={"ftitle": "New"}) == titled(file, b"New")


@pytest.mark.parametrize("sink", [Pipe, io.BytesIO])
def test_a_subheader_that_is_completed_gets_its_true_length(sink):
    file = nitf_file(images=[image()], texts=[(text_subheader()[:-5], TEXT[1])])
    with pytest.warns(ns.NitfWarning, match="TXSHDL"):
        ns.convert(file, output := sink(), set={"ftitle": "New"})
    made = plain(output.data) if sink is Pipe else output.getvalue()
    assert made == titled(nitf_file(images=[image()], texts=[TEXT]), b"New")


def test_a_pipe_never_gets_a_subheader_of_another_length_than_was_foretold():
    file = nitf_file(images=[image(), (image(levels=(2, 0))[0] + b"   ", PIXELS)])
    with pytest.raises(ns.UnsupportedError, match="write to a path"):
        ns.convert(file, Pipe(), set={"ftitle": "New"})
