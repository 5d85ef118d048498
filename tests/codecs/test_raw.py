"""NC and NM, against data packed here one bit at a time as 2500C 5.4.3.3.1 describes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nitfstream as ns
from tests.support import assemble, chunks, events_of, image_file, mask_table, of_type, restream


def packed(values, nbpp):
    bits = "".join(format(int(value) % (1 << nbpp), f"0{nbpp}b") for value in values.flat)
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8)


def stored(array, block, imode, nbpp):
    (height, width), (_, rows, cols) = block, array.shape
    full = np.pad(array, ((0, 0), (0, -rows % height), (0, -cols % width)))
    blocks = [
        full[:, r : r + height, c : c + width]
        for r in range(0, rows, height)
        for c in range(0, cols, width)
    ]
    units = {
        "B": [band for block in blocks for band in block],
        "S": [block[band] for band in range(len(array)) for block in blocks],
        "P": [block.transpose(1, 2, 0) for block in blocks],
        "R": [block.transpose(1, 0, 2) for block in blocks],
    }
    return b"".join(packed(unit, nbpp) for unit in units[imode])


@settings(max_examples=200)
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 12), st.integers(1, 12)),
    block=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    imode=st.sampled_from("BPRS"),
    nbpp=st.sampled_from([1, 8, 12, 16]) | st.integers(1, 63),
    signed=st.booleans(),
    strip_rows=st.none() | st.integers(1, 4),
)
def test_any_depth_in_any_order(shape, block, imode, nbpp, signed, strip_rows):
    array = np.random.default_rng(nbpp).integers(0, 1 << nbpp, shape) - signed * (1 << nbpp - 1)
    form = {"bands": shape[0], "block": block, "imode": imode, "nbpp": nbpp}
    file = image_file(
        stored(array, block, imode, nbpp), *shape[1:], pvtype="SI" if signed else "INT", **form
    )
    np.testing.assert_array_equal(assemble(events_of(restream(file), strip_rows=strip_rows)), array)
    row, col = shape[1] // 2, shape[2] // 3
    window = (row, col, shape[1] - row, shape[2] - col)
    np.testing.assert_array_equal(ns.read(file, window=window), array[:, row:, col:])


def test_packed_bands_end_to_end_where_the_length_says_so():
    array = np.random.default_rng(0).integers(0, 2, (3, 3, 3))
    assert (ns.read(image_file(packed(array, 1), 3, 3, bands=3, nbpp=1, pvtype="B")) == array).all()


@pytest.mark.parametrize(("pvtype", "dtype"), [("R", "f4"), ("R", "f8"), ("C", "c8")])
def test_real_and_complex(pvtype, dtype):
    array = (np.arange(6).reshape(1, 2, 3) * (1.5 - 2j if pvtype == "C" else 1.5)).astype(dtype)
    file = image_file(
        array.astype(">" + dtype).tobytes(), 2, 3, pvtype=pvtype, nbpp=8 * array.itemsize
    )
    np.testing.assert_array_equal(ns.read(file), array, strict=True)


@pytest.mark.parametrize(
    ("offsets", "expected"),
    [
        ([0, 1, 2, 3], [10, 11, 12, 13]),
        ([3, 0, None, 1], [13, 10, 99, 11]),
        ([2, 2, None, 2], [12, 12, 99, 12]),
        ([None] * 4, [99] * 4),
    ],
    ids=["in order", "any order", "shared", "all absent"],
)
def test_masks(offsets, expected):
    table = mask_table(offsets, pad=b"\x63", pad_bits=8, padded=[None] * 4)
    file = image_file(table + bytes([10, 11, 12, 13]), 2, 2, block=(1, 1), ic="NM")
    for data in (file, restream(file)):
        events = events_of(data, 1)
        assert assemble(events).ravel().tolist() == ns.read(data).ravel().tolist() == expected
        assert sum(block.absent for block in of_type(events, ns.Block)) == offsets.count(None)
        assert b"".join(event.raw for event in events) == data


def test_overlapping_mask_records_are_refused():
    file = image_file(mask_table([0, 1]) + bytes(3), 1, 4, block=(1, 2), ic="NM")
    with pytest.raises(ns.FormatError, match="inside the block before"):
        ns.read(file)


def test_a_large_block_of_size_0000_arrives_in_strips():
    array = np.resize(np.arange(251, dtype=np.uint8), (1, 1000, 9000))
    events = events_of(image_file(array.tobytes(), 1000, 9000, block=(0, 0)), 1 << 20)
    assert all(1 < block.window.height < 1000 for block in of_type(events, ns.Block))
    assert (assemble(events) == array).all()


def test_data_shorter_than_the_image_is_an_error_for_pixels_only():
    file = image_file(bytes(3), 2, 2, block=(1, 1))
    assert isinstance(events_of(file)[-1], ns.FileEnd)
    with pytest.raises(ns.FormatError, match="LI001"):
        ns.read(file)


@pytest.mark.parametrize(
    ("shape", "limit"),
    [((90_000_000, 9000), "read_bytes"), ((1, 9000), "decoded_bytes"), ((2, 9000), "block_bytes")],
)
def test_claims_past_a_limit_are_refused(shape, limit):
    file = restream(image_file(bytes(3 << 20), *shape, block=(0, 0)))
    limits = ns.Limits() if limit == "read_bytes" else ns.Limits(**{limit: 8000})
    with pytest.raises(ns.LimitError, match=limit):
        ns.read(chunks(file), limits=limits)
