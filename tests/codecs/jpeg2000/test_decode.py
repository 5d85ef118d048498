"""Reading JPEG 2000. Codestreams come from GDAL or Pillow, and are altered and wrapped by hand."""

import io
import pickle
import random
import struct

import imagecodecs
import numpy as np
import pytest
from PIL import Image

import nitfstream
from nitfstream import Block, FormatError, LimitError, Limits, NitfError, UnsupportedError
from tests.support import (
    assemble,
    codes,
    events_of,
    events_until_error,
    mask_table,
    of_type,
    outline,
)
from tests.support.jpeg2000 import (
    COD,
    EOC,
    GREY,
    SCENE,
    SOD,
    SOT,
    TLM,
    by_gdal,
    by_pillow,
    cut,
    join,
    patch,
    segment,
    wrap,
)
from tests.support.links import Counted


def mask(offsets, preamble=0):
    return mask_table(offsets, pad=b"\7", pad_bits=8, preamble=preamble)


def blocks_of(file, **options):
    return of_type(events_of(file, **options), Block)


def assert_reads(data, expected=SCENE, **fields):
    """With true lengths and with 9s, whole and in small chunks."""
    for nines in (False, True):
        file = wrap(data, expected.shape, nines=nines, **fields)
        events = events_of(file, 7)
        assert outline(events) == outline(events_of(file))
        assert b"".join(event.raw for event in events) == file
        assert not codes(events)
        np.testing.assert_array_equal(assemble(events), expected)


def assert_refused(file, error, message, **options):
    with pytest.raises(error, match=message):
        assemble(events_of(file, **options))


@pytest.fixture
def no_openjpeg(monkeypatch):
    monkeypatch.setattr(imagecodecs, "jpeg2k_decode", lambda *_, **__: pytest.fail("decoded"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"codec": "JP2"},
        {"tileparts": "RESOLUTIONS", "progression": "RPCL", "tlm": "YES", "plt": "YES"},
        {"tileparts": "COMPONENTS", "progression": "CPRL", "sop": "YES", "eph": "YES"},
    ],
)
def test_codestreams_by_gdal(options):
    assert_reads(by_gdal(**options))


@pytest.mark.parametrize("ic", ["CD", "C8"])
@pytest.mark.parametrize("parts", [None, 1])
def test_high_throughput_is_read_by_openjph(no_openjpeg, ic, parts):
    data = imagecodecs.htj2k_encode(SCENE.transpose(1, 2, 0), tile=(32, 32), tilepart=parts)
    assert_reads(data, ic=ic)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("step", [None, 0.01])
def test_a_broken_high_throughput_code_block_is_refused(step):
    data = imagecodecs.htj2k_encode(GREY[0], step)
    file = wrap(data[:-60] + b"\xfe" * 58 + EOC, GREY.shape, block=(80, 70), ic="CD")
    assert_refused(file, FormatError, "cannot decode")


def test_a_quantization_that_would_crash_openjph_is_refused():
    data = imagecodecs.htj2k_encode(GREY[0], 0.01)
    data = patch(data, data.index(b"\xff\x5c") + 7, "B", 255)
    assert_refused(wrap(data, GREY.shape, block=(80, 70), ic="CD"), FormatError, "cannot decode")


def test_high_throughput_with_a_style_that_openjph_would_ignore():
    main, parts = cut(imagecodecs.htj2k_encode(GREY[0], resolutions=2))
    other, _ = cut(imagecodecs.htj2k_encode(GREY[0], resolutions=3))
    own = main[main.index(COD) : main.index(b"\xff\x64")]
    part = patch(parts[0][:12], 6, "I", len(parts[0]) + len(own)) + own + parts[0][12:]
    assert_reads(join(other, [part]), GREY, block=(80, 70), ic="CD")


@pytest.mark.parametrize(("dtype", "pvtype"), [("uint16", "INT"), ("int16", "SI")])
def test_sixteen_bits(dtype, pvtype):
    pixels = (GREY.astype(np.uint16) * 257).astype(dtype)
    assert_reads(by_gdal(pixels), pixels, pvtype=pvtype, nbpp=16)


def test_offset_image_and_tile_grid():
    grid = {"offset": (17, 12), "tile_offset": (8, 2), "tile_size": (37, 37)}
    data = by_pillow(GREY[0], num_resolutions=3, **grid)
    assert_reads(data, GREY, block=(37, 37))


def test_frame_that_includes_the_fill():
    filled = np.pad(GREY, ((0, 0), (0, 16), (0, 26)))
    assert_reads(by_gdal(filled), GREY)


def test_boxes_around_the_codestream():
    codestream = by_gdal()
    signature = b"\0\0\0\x0cjP  \r\n\x87\n"
    xml = struct.pack(">I4sQ", 1, b"xml ", 22) + b"\xff\x4f\xff\x51" + EOC
    data = signature + xml + struct.pack(">I4sQ", 1, b"jp2c", 16 + len(codestream)) + codestream
    assert_reads(data)
    assert_reads(data + xml)


def in_resolution_order(total):
    main, parts = cut(by_gdal(tileparts="RESOLUTIONS", progression="RLCP"))
    return main, [patch(part, 11, "B", total) for part in sorted(parts, key=lambda p: p[10])]


def arrivals(main, parts):
    """How many blocks each tile-part brings, and then EOC."""
    file = wrap(join(main, parts), nines=True)
    parser = nitfstream.Parser()
    counts = []
    for chunk in [file[: file.index(main) + len(main)], *parts, EOC]:
        parser.feed(chunk)
        counts.append(sum(isinstance(event, Block) for event in parser.events()))
    return counts[1:]


def test_a_tile_arrives_with_its_last_part():
    main, parts = in_resolution_order(total=3)
    assert arrivals(main, parts) == [0] * 18 + [1] * 9 + [0]
    assert_reads(join(main, parts))


@pytest.mark.parametrize("order", ["by tile", "by resolution", "listed"])
def test_a_tile_with_one_more_part_than_it_states_is_never_blurred(order):
    main, parts = in_resolution_order(total=2)
    if order == "by tile":
        parts.sort(key=lambda part: part[4:6])
    file = wrap(join(main + tlm(parts) if order == "listed" else main, parts))
    found = nitfstream.read(file, window=(0, 0, 40, 20))
    np.testing.assert_array_equal(found, SCENE[:, :40, :20])
    if order != "listed":
        with pytest.raises(FormatError, match="already complete"):
            nitfstream.read(iter([file]), window=(0, 0, 40, 20))


@pytest.mark.parametrize("plt", ["YES", "NO"])
def test_interleaved_tiles_that_state_one_part_are_never_blurred(plt):
    main, parts = cut(by_gdal(tileparts="LAYERS", quality="10,100", plt=plt))
    parts = [patch(part, 11, "B", 1) for part in sorted(parts, key=lambda part: part[10])]
    assert len(parts) == 18
    file = wrap(join(main, parts))
    found = nitfstream.read(file, window=(0, 0, 40, 20))
    np.testing.assert_array_equal(found, SCENE[:, :40, :20])
    with pytest.raises(FormatError, match="already complete"):
        nitfstream.read(file, reduce=2)


def test_tiles_that_never_count_their_parts_arrive_at_the_end():
    main, parts = in_resolution_order(total=0)
    assert arrivals(main, parts) == [0] * 27 + [9]
    assert_reads(join(main, parts))


def tlm(parts):
    return segment(TLM, b"\0\x60" + b"".join(part[4:10] for part in parts))


def test_tlm_counts_the_parts_instead():
    main, parts = in_resolution_order(total=0)
    assert arrivals(main + tlm(parts), parts) == [0] * 18 + [1] * 9 + [0]
    assert_reads(join(main + tlm(parts), parts))


def test_stale_length_tables_do_no_harm():
    main, parts = in_resolution_order(total=0)
    plm = segment(b"\xff\x57", b"\0\x02\x05\x05")
    assert_reads(join(main + tlm(parts[::-2]) + plm, parts))


def test_last_part_without_a_length():
    main, parts = cut(by_gdal(sop="YES"))
    last = patch(parts[-1], 6, "I", 0)
    assert last[12:16] == SOD + b"\xff\x91"
    # Neither a comment nor a packet's number is the end.
    last = last[:12] + segment(b"\xff\x64", b"\0\0" + EOC) + patch(last, 18, "2s", EOC)[12:]
    assert_reads(join(main, [*parts[:-1], last]))


def test_packet_headers_in_tile_part_headers():
    main, parts = cut(by_gdal(sop="YES", eph="YES"))
    moved = []
    for part in parts:
        packets = [packet.partition(b"\xff\x92") for packet in part[14:].split(b"\xff\x91\0\4")[1:]]
        ppt = [
            segment(b"\xff\x61", bytes([n]) + head[2:] + eph)
            for n, (head, eph, _) in enumerate(packets)
        ]
        bodies = [b"\xff\x91\0\4" + head[:2] + body for head, _, body in packets]
        part = b"".join([part[:12], *reversed(ppt), SOD, *bodies])
        moved.append(patch(part, 6, "I", len(part)))
    assert_reads(join(main, moved))


def test_missing_eoc_is_an_anomaly():
    events = events_of(wrap(by_gdal()[:-2]))
    assert codes(events) == ["jpeg2000-end"]
    np.testing.assert_array_equal(assemble(events), SCENE)


@pytest.mark.parametrize("nines", [False, True])
def test_a_cut_file_gives_its_complete_tiles(nines):
    main, parts = cut(by_gdal())
    file = wrap(join(main, parts), nines=nines)
    events, error = events_until_error(file[: file.index(parts[-1]) + 20])
    assert isinstance(error, nitfstream.TruncatedError)
    assert len(of_type(events, Block)) == 8


def test_a_block_pickles_with_its_earlier_parts():
    block = blocks_of(wrap(join(*in_resolution_order(total=3))))[0]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(block)).pixels, SCENE[:, :32, :32])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda parts: [part for part in parts if part[5] != 4], "without part 0 of tile 4"),
        (lambda parts: parts[:-1], "without part 2 of tile 8"),
        (lambda parts: parts[1:], "tile 0 continues with part 1, expected part 0"),
        (lambda parts: [*parts, parts[0]], "already complete"),
        (lambda parts: [patch(parts[0], 4, "H", 9)], "does not exist"),
        (lambda parts: [patch(parts[0], 6, "I", 5)], "expected a tile-part"),
    ],
)
def test_wrong_tile_parts(change, message):
    main, parts = in_resolution_order(total=3)
    assert_refused(wrap(join(main, change(parts))), FormatError, message)


def test_a_tile_with_cut_packets_is_an_error():
    main, parts = cut(by_gdal())
    short = patch(parts[0][:-100], 6, "I", len(parts[0]) - 100)
    assert_refused(wrap(join(main, [short, *parts[1:]])), FormatError, "cannot decode")


@pytest.mark.usefixtures("no_openjpeg")
@pytest.mark.parametrize(
    ("start", "layout", "values", "message"),
    [
        (8, "I", [69], "claims 3 x 80 x 69 samples, but the subheader gives 3 x 80 x 70"),
        (8, "6I", [2**31, 2**31, 0, 0, 2**31, 2**31], "claims 3 x 2147483648"),
        (8, "II", [2**20, 2**20], "1,073,741,824 tiles"),
        (24, "I", [0], "no pixels in its first tile"),
        (40, "H", [16384], "claims 16384 components"),
        (42, "B", [15], "unsigned 16-bit"),
        (42, "B", [0x87], "signed 8-bit"),
        (43, "B", [0], "subsamples a component by 0"),
        (0, "H", [0xFFD8], "expected SOC"),
    ],
)
def test_a_false_frame_never_reaches_openjpeg(start, layout, values, message):
    assert_refused(wrap(patch(by_gdal(), start, layout, *values)), FormatError, message)


@pytest.mark.usefixtures("no_openjpeg")
@pytest.mark.parametrize("place", ["main", "tile"])
@pytest.mark.parametrize(
    ("layers", "precincts", "error", "message"),
    [
        (1, 0x11, FormatError, "claims 225,000,000 packets"),
        (65535, 0xCC, FormatError, "packets"),
        (1, 0xFF, LimitError, "56,250,000 code-blocks.*decoded_bytes"),
    ],
)
def test_a_costly_coding_style_never_reaches_openjpeg(place, layers, precincts, error, message):
    main, [part] = cut(by_pillow(GREY[0]))
    main = patch(main, 8, "6I", 30000, 30000, 0, 0, 30000, 30000)
    cod = segment(COD, struct.pack(">BBH7B", 1, 0, layers, 0, 0, 0, 0, 0, 1, precincts))
    if place == "main":
        start = main.index(COD)
        main = main[:start] + cod + main[start + 14 :]
    else:
        part = patch(part[:12] + cod + part[12:], 6, "I", len(part) + len(cod))
    assert_refused(wrap(join(main, [part]), (1, 30000, 30000), block=(9999, 9999)), error, message)


@pytest.mark.usefixtures("no_openjpeg")
def test_limits():
    file = wrap(join(*in_resolution_order(total=0)))
    assert_refused(file, LimitError, "decoded_bytes", limits=Limits(decoded_bytes=3000))
    assert_refused(file, LimitError, "unfinished.*block_bytes", limits=Limits(block_bytes=8000))


def test_only_nitf_errors_escape_damaged_headers():
    data = by_gdal(GREY[:, :40, :40], tileparts="RESOLUTIONS", progression="RLCP", tlm="YES")
    chance, outcomes = random.Random(8), set()
    for _ in range(600):
        damaged = bytearray(data)
        for _ in range(chance.randint(1, 3)):
            damaged[chance.randrange(260)] = chance.choice([0, 1, 255, chance.randrange(256)])
        try:
            outcomes.add(nitfstream.read(wrap(bytes(damaged), (1, 40, 40))).shape)
        except NitfError:
            outcomes.add("refused")
    assert outcomes == {(1, 40, 40), "refused"}


def subsampled(planes, steps, size):
    """In CPRL order, a tile's packets are those of its components end to end."""
    pieces = [cut(by_pillow(p, progression="CPRL", num_resolutions=3)) for p in planes]
    siz = struct.pack(">H8IH", 0, *size, 0, 0, *size, 0, 0, len(planes))
    siz += b"".join(bytes([7, *step]) for step in steps)
    main = b"\xff\x4f" + segment(b"\xff\x51", siz) + pieces[0][0][45:]
    packets = b"".join(part[14:] for _, [part] in pieces)
    return join(main, [SOT + struct.pack(">HHIBB", 10, 0, 14 + len(packets), 0, 1), SOD, packets])


def test_components_subsampled_alike():
    assert_reads(subsampled(SCENE, [(2, 3)] * 3, (139, 240)), block=(80, 70))


@pytest.mark.parametrize(("across", "down"), [(2, 2), (2, 1), (1, 2)])
def test_subsampled_chroma_is_repeated_and_not_converted(across, down):
    chroma = SCENE[1:, ::down, ::across]
    data = subsampled([SCENE[0], *chroma], [(1, 1), (across, down), (across, down)], (70, 80))
    expected = np.concatenate([GREY, chroma.repeat(down, 1).repeat(across, 2)])
    assert_reads(data, expected, block=(80, 70))


def test_subsampled_samples_of_the_corpus(corpus):
    folder = corpus / "jitc-jpeg2000"
    file = (folder / "p0_10b.ntf").read_bytes()
    enlarged = np.asarray(Image.open(io.BytesIO(file[file.index(b"\xff\x4f\xff\x51") :])))
    np.testing.assert_array_equal(nitfstream.read(file), enlarged[::4, ::4].transpose(2, 0, 1))
    # The same picture, at full resolution and with its bands stored as Cr, Cb, Y.
    full = nitfstream.read(folder / "file2_j2c.ntf")[::-1].astype(int)
    assert np.abs(nitfstream.read(folder / "file3_jp2.ntf") - full).mean() < 3
    assert_refused((folder / "p1_07a.ntf").read_bytes(), UnsupportedError, "subsampled")


def test_any_components_may_be_subsampled_and_end_within_a_sample():
    planes = [SCENE[0, :79:2, :69], SCENE[1, :79, :69:3]]
    expected = np.stack([planes[0].repeat(2, 0)[:79], planes[1].repeat(3, 1)])
    assert_reads(subsampled(planes, [(1, 2), (3, 1)], (69, 79)), expected, block=(79, 69))


def without_blocks(*numbers):
    expected = SCENE.copy()
    for down, across in (divmod(number, 3) for number in numbers):
        expected[:, 32 * down : 32 * down + 32, 32 * across : 32 * across + 32] = 7
    return expected


def offsets_of(pieces, absent, start=0):
    offsets = []
    for number, piece in enumerate(pieces):
        offsets.append(None if number in absent else start)
        start += 0 if number in absent else len(piece)
    return offsets, [piece for number, piece in enumerate(pieces) if number not in absent]


@pytest.mark.parametrize("absent", [(), (0, 4, 8), tuple(range(9))])
@pytest.mark.parametrize("header_at", ["mask", "imdatoff"])
def test_masked_tiles_of_one_codestream(header_at, absent):
    main, parts = cut(by_gdal())
    gap = len(main) if header_at == "mask" else 0
    offsets, kept = offsets_of(parts, absent, len(main) - gap)
    data = mask(offsets, gap) + join(main, kept)
    assert_reads(data, without_blocks(*absent), ic="M8")
    flags = [block.absent for block in blocks_of(wrap(data, ic="M8"))]
    assert flags == [number in absent for number in range(9)]


def block_codestreams(pixels, form="j2k"):
    return [
        imagecodecs.jpeg2k_encode(pixels[:, r : r + 32, c : c + 32], codecformat=form, planar=True)
        for r in (0, 32, 64)
        for c in (0, 32, 64)
    ]


@pytest.mark.parametrize("absent", [(), (0, 4, 8), tuple(range(9))])
@pytest.mark.parametrize(("fill", "form"), [(True, "j2k"), (False, "j2k"), (True, "jp2")])
def test_masked_blocks_with_a_codestream_each(fill, form, absent):
    pixels = np.pad(SCENE, ((0, 0), (0, 16), (0, 26))) if fill else SCENE
    offsets, kept = offsets_of(block_codestreams(pixels, form), absent)
    assert_reads(mask(offsets) + b"".join(kept), without_blocks(*absent), ic="M8")


def test_an_edge_block_cannot_stand_for_a_full_one():
    offsets, kept = offsets_of(block_codestreams(SCENE), ())
    offsets[3] = offsets[2]
    file = wrap(mask(offsets) + b"".join(kept), ic="M8")
    assert_refused(file, FormatError, "claims 3 x 32 x 6 samples")


@pytest.fixture(scope="module")
def large():
    pixels = np.random.default_rng(8).integers(0, 256, (1, 1536, 1536), np.uint8)
    return pixels, *cut(by_gdal(pixels, 256, tileparts="RESOLUTIONS", progression="RLCP"))


@pytest.mark.parametrize("table", ["none", "true", "stale"])
def test_a_window_needs_only_its_tiles(large, table):
    pixels, main, parts = large
    if table == "true":
        # With a true table, not even the headers of other tile-parts are looked at.
        main, parts = main + tlm(parts), [bytes(len(part)) for part in parts[:21]] + parts[21:]
        parts[0] = SOT + parts[0][2:]
    elif table == "stale":
        main += tlm(parts[1:])
    file = Counted(wrap(join(main, parts), pixels.shape, block=(256, 256)))
    found = nitfstream.read(file, window=(300, 500, 20, 30))
    np.testing.assert_array_equal(found, pixels[:, 300:320, 500:530])
    assert file.served < len(file.getvalue()) / 2


def test_a_window_keeps_its_place_in_ppm(corpus):
    path = corpus / "jitc-jpeg2000/p1_05b.ntf"
    found = nitfstream.read(path, window=(200, 300, 50, 60))
    np.testing.assert_array_equal(found, nitfstream.read(path)[:, 200:250, 300:360])
