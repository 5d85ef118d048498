"""The preview of a file, and the scene between its banners."""

import numpy as np

from nitfstream.export.preview import Preview
from nitfstream.parser.events import so_far
from tests.support import (
    events_until_error,
)

BANNER = 22


def preview_of(data, size=1600):
    events, _ = events_until_error(data)
    result = Preview(so_far(events[0]), size)
    for event in events:
        result.take(event)
    return result


def scene(data, size=1600):
    return np.asarray(preview_of(data, size).draw())[BANNER:-BANNER]
