"""The preview of a file, and the scene between its banners."""

import io
import warnings

import numpy as np
from PIL import Image

import nitfstream as ns
from tests.support import chunks

BANNER = 22


def preview_of(data, size=1600, **options):
    """The picture, and what was said of it in warnings and in an error."""
    target, errors = io.BytesIO(), []
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            ns.preview(chunks(data), target, size=size, **options)
        except ns.NitfError as error:
            errors.append(str(error))
    return Image.open(target), [str(each.message) for each in said] + errors


def scene(data, size=1600):
    return np.asarray(preview_of(data, size, banners=False)[0])
