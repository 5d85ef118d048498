import io
import os

import numpy as np

import nitfstream
from tests.support import of_type
from tests.support.links import scene

PIXELS, FILE = scene(32, 16)


class WindowsPipe(io.FileIO):
    """It says that it can seek, and ignores every seek."""

    def seekable(self):
        return True

    def tell(self):
        return 0

    def seek(self, *arguments):
        return 0


def test_a_pipe_that_claims_to_seek_is_written_as_a_pipe():
    out, into = os.pipe()
    with io.FileIO(out) as reader:
        with (
            WindowsPipe(into, "w") as writer,
            nitfstream.Writer(writer, images=1) as file,
            file.image(rows=None, cols=32, dtype="uint8", block=(16, 16)) as image,
        ):
            image.write_rows(PIXELS)
        data = reader.readall()
    assert of_type(list(nitfstream.parse(data)), nitfstream.HeaderReplaced)
    assert np.array_equal(nitfstream.read(data), PIXELS)


def test_a_pipe_that_claims_to_seek_is_read_as_a_pipe():
    out, into = os.pipe()
    os.write(into, FILE)
    os.close(into)
    with WindowsPipe(out) as reader:
        assert nitfstream.read_metadata(reader).header.fl == len(FILE)
