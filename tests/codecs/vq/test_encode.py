"""Writing VQ, with a codebook that is trained or given."""

import io
import struct

import numpy as np
import pytest

import nitfstream
from nitfstream import UsageError
from tests import support

RANDOM = np.random.default_rng(5)
COLOURS = RANDOM.integers(256, size=(200, 3), dtype=np.uint8)


def written(array, compression="C4", **options):
    sink = io.BytesIO()
    nitfstream.write(sink, array, compression=compression, **options)
    return sink.getvalue()


def header_of(file):
    return support.of_type(support.events_of(file), nitfstream.SegmentStart)[0].header


def shown(file):
    lut = np.array([list(table) for table in header_of(file).lutd[0]], np.uint8)
    return lut[:, nitfstream.read(file)[0]]


def tiled(book, codes):
    return np.block([[book[code] for code in row] for row in codes])[None]


def psnr(found, true):
    return 10 * np.log10(255**2 / np.mean((found.astype(float) - true) ** 2))


def test_the_default_form_is_that_of_a_cadrg_frame(corpus):
    frame = (corpus / "field/001zc013.on1").read_bytes()
    indices = nitfstream.read(frame)
    file = written(indices)
    # The frame's own VQ header: 64 x 64 codes of 12 bits, and four tables of 4096 rows.
    start = frame.index(struct.pack(">IIB", 64, 64, 12))
    assert file[-286797:][:77] == frame[start : start + 77]
    # GDAL finds a codebook only through RPF's TREs, so it is shown our data inside the frame.
    spliced = frame[:start] + file[-286797:] + frame[start + 286797 :]
    assert spliced != frame
    assert np.array_equal(support.gdal_read(spliced), indices)
    assert header_of(file).comrat == "0.75"
    assert np.array_equal(nitfstream.read(file), indices)
    assert np.array_equal(shown(written(shown(frame))), shown(frame))


@pytest.mark.parametrize(("dtype", "nbpp"), [("uint8", 8), ("uint16", 16), ("uint16", 11)])
def test_4096_kernels_are_kept_exactly_whatever_the_fill(dtype, nbpp):
    noise = RANDOM.integers(2**nbpp, size=(1, 256, 256), dtype=dtype)
    assert np.array_equal(nitfstream.read(written(noise, block=(200, 200), nbpp=nbpp)), noise)


def test_aerial_imagery_is_within_1_db_of_k_means(corpus):
    airfield = nitfstream.read(corpus / "jitc-2.1/i_3001a.ntf")
    # scikit-learn's KMeans(4096), run to convergence on every kernel, reaches 28.56 dB.
    assert psnr(nitfstream.read(written(airfield)), airfield) > 28.56 - 1


def test_rgb_with_many_colours_gets_a_palette():
    rows, cols = np.mgrid[:272, :256]
    scene = np.array([rows * 0.9, cols, (rows + cols) * 0.4]).astype(np.uint8)
    file = written(scene)
    assert (header_of(file).irep, header_of(file).irepband) == ("RGB/LUT", ("LU",))
    # 256 even cells over this surface are 16 x 16 pixels each, which gives 36 dB.
    assert psnr(shown(file), scene) > 35


def test_rgb_takes_the_callers_palette():
    indices = RANDOM.integers(200, size=(32, 32))
    file = written(COLOURS[indices].transpose(2, 0, 1), palette=COLOURS, block=(32, 32))
    assert np.array_equal(nitfstream.read(file)[0], indices)


def test_indices_are_matched_by_colour_and_kept_where_they_can_be():
    lut = np.array([0, 255, 10, 10], np.uint8)
    book = np.arange(4).repeat(16).reshape(4, 4, 4)[[1, 3, 2]]
    indices = np.arange(4, dtype=np.uint8).repeat(4)[None, None].repeat(4, axis=1)
    found = nitfstream.read(written(indices, lut=lut, codebook=book))
    assert found[0, 0, ::4].tolist() == [2, 1, 2, 3]


@pytest.mark.parametrize("shape", [(3, 2, 2), (300, 4, 4), (5000, 3, 5), (17, 1, 8)])
def test_each_kernel_takes_the_nearest_entry_of_a_given_codebook(shape):
    book = RANDOM.integers(1, 255, size=shape, dtype=np.uint8)
    exact = tiled(book, RANDOM.integers(len(book), size=(9, 7)))
    assert np.array_equal(nitfstream.read(written(exact ^ 1, codebook=book)), exact)


def test_absent_blocks_take_nothing_from_the_training():
    scene = RANDOM.integers(1, 256, size=(1, 18, 37), dtype=np.uint8)
    scene[:, :16, :32] = 0
    file = written(scene, "M4", block=(16, 16), pad=0)
    blocks = support.of_type(support.events_of(file), nitfstream.Block)
    assert [block.absent for block in blocks] == [True] * 2 + [False] * 4
    assert np.array_equal(nitfstream.read(file), scene)


@pytest.mark.parametrize("imode", "BPRS")
def test_bands_share_one_codebook(imode):
    bands = RANDOM.integers(256, size=(4, 20, 30), dtype=np.uint8)
    assert np.array_equal(nitfstream.read(written(bands, imode=imode, block=(8, 16))), bands)


@pytest.mark.parametrize("compression", ["C4", "M4"])
@pytest.mark.parametrize("rows", [2560, None])
def test_a_stream_trains_on_its_first_blocks(compression, rows):
    scene = np.zeros((1, 2560, 2048), np.uint8)
    scene[:, :64, :64] = RANDOM.integers(256, size=(64, 64))
    scene[:, 2304:] = 77
    pipe = support.Pipe()
    with (
        nitfstream.Writer(pipe, images=1) as writer,
        writer.image(rows=rows, cols=2048, dtype="uint8", compression=compression) as image,
    ):
        for top in range(0, 2560, 320):
            image.write_rows(scene[:, top : top + 320])
    assert np.array_equal(support.assemble(support.events_of(bytes(pipe.data))), scene)


def test_coded_blocks_are_checked_against_the_codebook():
    def write(data, **options):
        sink = io.BytesIO()
        size = {"rows": 4, "cols": 8, "block": (4, 8), "dtype": "uint8"}
        with (
            nitfstream.Writer(sink, images=1) as writer,
            writer.image(compression="C4", **size, **options) as image,
        ):
            image.write_encoded(data)
        return nitfstream.read(sink.getvalue())

    book = RANDOM.integers(256, size=(3, 4, 4))
    assert np.array_equal(write(b"\x21", codebook=book), tiled(book, [[2, 1]]))
    with pytest.raises(UsageError, match="code 3"):
        write(b"\x31", codebook=book)
    with pytest.raises(UsageError, match="codebook"):
        write(bytes(3))


@pytest.mark.parametrize(
    ("bands", "dtype", "options", "message"),
    [
        (1, "float32", {}, "PVTYPE"),
        (1, "uint32", {}, "up to 16 bits"),
        (1, "uint8", {"block": (6, 8)}, "NPPBV.*multiple of 4"),
        (1, "uint8", {"block": (8, 12)}, "NPPBH.*multiple of 8"),
        (1, "uint8", {"palette": COLOURS}, "for RGB"),
        (1, "uint8", {"codebook": np.zeros((2, 16), int)}, "shape"),
        (1, "uint8", {"codebook": np.full((2, 4, 4), 256)}, "0 to 255"),
        (3, "uint8", {"codebook": np.zeros((2, 4, 4), int)}, "palette"),
        (3, "uint8", {"codebook": np.full((2, 4, 4), 200), "palette": COLOURS}, "0 to 199"),
        (3, "uint8", {"palette": COLOURS.T}, "shape"),
    ],
)
def test_what_cannot_be_held_is_refused(bands, dtype, options, message):
    with pytest.raises(UsageError, match=message):
        written(np.zeros((bands, 24, 24), dtype), **options)


def test_pad_pixels_stay_apart_from_data(monkeypatch):
    monkeypatch.setattr("nitfstream.codecs.vq.encode.TRAINING_KERNELS", 2 * 4096)
    pixels = np.random.default_rng(5).integers(99, 103, (1, 768, 256), "u1")
    pixels[pixels == 100] = 98
    rows, cols = np.mgrid[:768, :256]
    # The last block has edges of a slope that training never saw.
    pixels[0, np.where(rows < 512, (rows + cols) % 61 < 9, rows - 512 < 0.3 * cols)] = 100
    nitfstream.write(file := io.BytesIO(), pixels, compression="M4", pad=100)
    back = nitfstream.read(file.getvalue())
    assert np.array_equal(back == 100, pixels == 100)
    assert np.abs(back.astype(int) - pixels).mean() < 1.5


def test_a_codebook_that_cannot_keep_pad_pixels_apart_is_warned_of():
    flat = np.arange(16).repeat(16).reshape(16, 4, 4)
    with pytest.warns(nitfstream.NitfWarning, match="pad pixels became data"):
        nitfstream.write(
            io.BytesIO(), np.eye(8, dtype="u1"), compression="M4", pad=1, codebook=flat
        )
