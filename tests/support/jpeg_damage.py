"""A JPEG image of several blocks, and ways to damage it."""

import itertools
import re

import numpy as np

from tests.support import mask_table
from tests.support.jpeg import (
    pillow,
    reference,
    scene,
    wrap,
)

HEIGHT, WIDTH = 160, 16
STREAMS = [pillow(scene(1, HEIGHT, WIDTH, seed=seed), quality=30) for seed in range(3)]
EXPECTED = np.concatenate(list(map(reference, STREAMS)), axis=1)


def restart(stream, number):
    """Where the marker that closes this interval is."""
    return [match.start() for match in re.finditer(rb"\xff[\xd0-\xd7]", stream)][number]


def overwrite(stream, at, data):
    return stream[:at] + data + stream[at + len(data) :]


def at_marker(number, data, shift=0):
    return lambda stream: overwrite(stream, restart(stream, number) + shift, data)


def file_of(streams, masked=False, **fields):
    data = b"".join(streams)
    if masked:
        starts = itertools.accumulate(map(len, streams[:-1]), initial=0)
        data = mask_table(list(starts)) + data
    return wrap(data, EXPECTED.shape, block=(HEIGHT, WIDTH), ic="M3" if masked else "C3", **fields)
