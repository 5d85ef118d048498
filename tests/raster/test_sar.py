"""Complex values from pairs of bands, and images that span several segments."""

import numpy as np
import pytest

import nitfstream as ns
from tests.support import chunks, des_subheader, image_subheader, nitf_file
from tests.support.extraction import names, noise


def polar(*des):
    subheader = image_subheader(1, 4, bands=2)
    subheader = subheader.replace(b"M       N", b"  M     N", 1).replace(b"M       N", b"  P     N")
    return nitf_file(images=[(subheader, bytes([1, 2, 3, 4, 0, 64, 128, 192]))], des=list(des))


def sicd(desid, inner):
    xml = f'<?xml version="1.0"?><SICD xmlns="urn:SICD:1.1.0"><ImageData>{inner}</ImageData></SICD>'
    return des_subheader(desid), xml.encode()


def test_phase_is_a_fraction_of_a_turn():
    assert ns.read(polar(), iq=True)[0, 0] == pytest.approx([1, 2j, -3, -4j], abs=1e-6)


@pytest.mark.parametrize("desid", ["XML_DATA_CONTENT", "SICD_XML"])
def test_magnitudes_are_looked_up_in_the_table(desid):
    entries = "".join(f'<Amplitude index="{n}">{n * 10}</Amplitude>' for n in range(256))
    file = polar(sicd(desid, f'<AmpTable size="256">{entries}</AmpTable>'))
    expected = pytest.approx([10, 20j], abs=1e-5)
    assert ns.read(chunks(file), iq=True)[0, 0, :2] == expected
    assert ns.read(file, window=(0, 0, 1, 2), iq=True)[0, 0] == expected
    assert ns.read(file, iq=True, index=ns.index_blocks(file))[0, 0, :2] == expected
    with pytest.raises(ns.TruncatedError), pytest.warns(ns.NitfWarning):
        ns.read(file[:-5], iq=True)
    for source in (file, chunks(file)):
        first, _ = ns.tiles(source, 2, iq=True)
        assert (first.pixels[0, 0], first.mask.tolist()) == (expected, [[True, True]])
    with pytest.raises(ns.TruncatedError), pytest.warns(ns.NitfWarning):
        next(ns.tiles(file[:-5], iq=True))


ARRAY = noise(1, 12, 5)


def part(top, levels, row):
    return image_subheader(4, 5, levels=levels, location=(row, 0)), ARRAY[
        0, top : top + 4
    ].tobytes()


@pytest.mark.parametrize(
    "later",
    [
        [part(4, (2, 1), 4), part(8, (3, 2), 4)],
        [part(4, (2, 1), 4), part(8, (3, 1), 8)],
        [part(4, (2, 0), 4), part(8, (3, 0), 8)],
        [part(8, (2, 0), 8), part(4, (3, 0), 4)],
    ],
    ids=["a chain", "all on the first", "unattached", "out of order"],
)
def test_segments_are_joined_by_position(later, tmp_path):
    file = nitf_file(images=[part(0, (1, 0), 0), *later])
    assert np.array_equal(ns.read(chunks(file), join=True), ARRAY)
    assert np.array_equal(ns.read(file, window=(3, 1, 7, 2), join=True), ARRAY[:, 3:10, 1:3])
    assert np.array_equal(next(ns.tiles(chunks(file), join=True)).pixels, ARRAY)
    (path,) = ns.extract(chunks(file), tmp_path, format="npy", join=True)
    assert np.array_equal(np.load(path), ARRAY)


def test_missing_rows_are_an_error(tmp_path):
    file = nitf_file(images=[part(0, (1, 0), 0), part(8, (2, 1), 8)])
    with pytest.raises(ns.FormatError, match="rows 4 to 7"):
        ns.read(file, join=True)
    with pytest.raises(ns.FormatError, match="rows 4 to 7"):
        ns.extract(file, tmp_path, format="npy", join=True)
    assert names(tmp_path) == ["image-0.partial.npy"]


def test_so_are_last_rows_that_a_sicd_states():
    subheader, data = part(0, (1, 0), 0)
    xml = sicd("SICD_XML", "<NumRows>9</NumRows><NumCols>5</NumCols>")
    file = nitf_file(images=[(subheader.replace(b"IMAGE  ", b"SICD001"), data)], des=[xml])
    with pytest.raises(ns.FormatError, match="rows 4 to 8"):
        ns.read(file, join=True)


@pytest.mark.parametrize("compression", ["NC", "C8"])
@pytest.mark.parametrize(
    "fields", [{"isubcat": ["M", "P"]}, {"icat": "WIND", "isubcat": ["SPEED", "DIRECT"]}]
)
def test_a_reduced_image_keeps_angles_on_both_sides_of_zero(compression, fields, tmp_path):
    stored = np.stack([noise(1, 64, 64)[0], np.tile(np.uint8([1, 255]), (64, 32))])
    ns.write(path := tmp_path / "polar.ntf", stored, compression=compression, **fields)
    assert np.array_equal(ns.read(path, reduce=2), stored[:, ::2, ::2])
    assert np.array_equal(ns.read(path, reduce=2, bands=[1]), stored[1:, ::2, ::2])
