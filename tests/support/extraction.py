"""Small images, and the folders that they are extracted to."""

import io
import warnings

import numpy as np

import nitfstream as ns
from tests.support import (
    chunks,
    image_file,
    image_subheader,
    restream,
)


def unpack(data, folder, image_format="tif", *, force=False, said=None):
    """Whether every segment came out whole. An error of the input itself is raised."""
    extractor, ended = ns.Extractor(folder, format=image_format, force=force), []
    said = [] if said is None else said
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ns.NitfWarning)
        try:
            ns.run(chunks(data), extractor, ended.append)
        except ns.NitfError as error:
            if not (ended and isinstance(ended[-1], ns.FileEnd)):
                raise
            said += str(error).split("; " + str(folder))
            return False
        finally:
            said[:0] = [f"warning: {each.message}" for each in caught]
    return True


def names(folder):
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def noise(*shape, dtype="u1"):
    return np.random.default_rng(1).integers(1, 250, shape).astype(dtype)


def blocked(array, height, width, imode="B"):
    bands, rows, cols = array.shape
    padded = np.pad(array, ((0, 0), (0, -rows % height), (0, -cols % width)))
    blocks = padded.reshape(bands, -1, height, padded.shape[2] // width, width)
    order = (0, 1, 3, 2, 4) if imode == "S" else (1, 3, 0, 2, 4)
    return blocks.transpose(order).astype(array.dtype.newbyteorder(">")).tobytes()


def of_unknown_height(array):
    bands, rows, cols = array.shape
    form = {"bands": bands, "block": (64, 16)}
    file = image_file(blocked(array, 64, 16), rows, cols, **form)
    return restream(file, first_subheader=image_subheader(None, cols, **form))


def stacked(pixels, rows, **options):
    """A file whose image is split into segments of `rows`."""
    parts = np.split(pixels, range(rows, pixels.shape[1], rows), axis=1)
    with ns.Writer(file := io.BytesIO(), images=len(parts)) as writer:
        for at, part in enumerate(parts):
            place = {"idlvl": at + 1, "ialvl": at, "iloc": (rows if at else 0, 0)}
            bands, height, cols = part.shape
            form = {"rows": height, "cols": cols, "bands": bands, "dtype": part.dtype}
            with writer.image(**form, **place, **options) as image:
                image.write_rows(part)
    return file.getvalue()
