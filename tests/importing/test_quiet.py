import io
import logging
import warnings

import numpy as np
import pytest
import tifffile
from PIL import Image

import nitfstream

PIXELS = np.ones((16, 16), "u1")


def saved(save):
    save(file := io.BytesIO())
    return file.getvalue()


def packed(data):
    nitfstream.pack(io.BytesIO(data), file := io.BytesIO())
    return nitfstream.read(file.getvalue())[0]


@pytest.mark.parametrize(
    "data",
    [
        saved(lambda file: np.save(file, PIXELS)).replace(b"(16, 16), }  ", b"(16L, 16L), }"),
        saved(
            lambda file: Image.fromarray(PIXELS).save(
                file, "jpeg", exif=b"Exif\0\0II*\0\x08\0\0\0\x05\0abc"
            )
        ),
        saved(
            lambda file: tifffile.imwrite(file, PIXELS, extratags=[(42113, "s", 0, "abc", True)])
        ),
    ],
    ids=["npy of Python 2", "cut EXIF", "no-data that is no number"],
)
def test_no_remark_of_a_library_gets_through(data, caplog):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert np.array_equal(packed(data), PIXELS)
    assert {each.category for each in caught} <= {nitfstream.NitfWarning}
    assert not caplog.records


def test_the_programs_own_logging_is_not_affected(caplog):
    packed(saved(lambda file: tifffile.imwrite(file, PIXELS)))
    logging.getLogger("tifffile").warning("A remark of the program's own.")
    assert len(caplog.records) == 1
