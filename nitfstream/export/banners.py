"""A preview as a PNG or a JPEG, which carries the security marking in banners and in its text."""

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nitfstream.codecs.meaning import Meaning
from nitfstream.export.png import write_png
from nitfstream.format.header import Header
from nitfstream.format.marking import BANNER_NAME, classification, highest_marking, rank

_HEIGHT = 22
_FONT_SIZE = 14
_COLOURS = {"U": "#007a33", "R": "#502b85", "C": "#0033a0", "S": "#c8102e", "T": "#e06c00"}
_UNKNOWN_COLOUR = "#555555"
_INCOMPLETE = "incomplete or damaged"
_JPEG_QUALITY = 90


def marked_picture(
    scene: Image.Image, headers: Sequence[Header], *, is_whole: bool, banners: bool, as_jpeg: bool
) -> bytes:
    """The file's bytes. `headers` are those of the file and of all its segments."""
    marking = highest_marking(headers)
    footer = marking if is_whole else f"{marking} ({_INCOMPLETE})"
    if banners:
        colour = _COLOURS.get(classification(max(headers, key=rank)) or "", _UNKNOWN_COLOUR)
        scene = _between_banners(scene, marking, footer, colour)
    file = io.BytesIO()
    if as_jpeg:
        # Colour at full resolution keeps thin lines and letters sharp.
        scene.save(file, "JPEG", quality=_JPEG_QUALITY, subsampling=0, comment=footer)
    else:
        texts = {BANNER_NAME: marking} | ({} if is_whole else {"Warning": _INCOMPLETE})
        pixels = np.asarray(scene).transpose(2, 0, 1)
        meaning = Meaning.usual(3, pixels.dtype)
        write_png(file, (scene.height, scene.width), meaning, [pixels], texts, has_alpha=False)
    return file.getvalue()


def _between_banners(scene: Image.Image, header: str, footer: str, colour: str) -> Image.Image:
    """The picture is widened rather than a marking cut."""
    font = ImageFont.load_default(_FONT_SIZE)
    width = max(scene.width, int(font.getlength(footer)) + _HEIGHT)
    picture = Image.new("RGB", (width, scene.height + 2 * _HEIGHT), colour)
    picture.paste(scene, ((width - scene.width) // 2, _HEIGHT))
    pen = ImageDraw.Draw(picture)
    for text, top in ((header, 0), (footer, picture.height - _HEIGHT)):
        pen.text((width / 2, top + _HEIGHT / 2), text, "white", font, anchor="mm")
    return picture
