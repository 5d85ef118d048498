"""Text in the font that comes with Pillow, fitted to the height and advances of `format.cgm.fonts`.

Each letter is drawn once, large. A line of text is put together from reduced copies at a few times
the picture's resolution, and averaged down, so that it can start anywhere within a pixel.
"""

import math
import unicodedata
from functools import cache, lru_cache

from PIL import Image, ImageDraw, ImageFont

from nitfstream.format.cgm.fonts import Font
from nitfstream.format.cgm.shapes import Point, Text
from nitfstream.raster.drawing.effort import Effort

_LARGEST_CAPITAL = 128
_SMALLEST_CAPITAL = 16
_OVERSAMPLING = 4
# The room round a letter's own box, in heights of a capital.
_MARGIN = 0.375
_SLANT = 0.25
_BOLDNESS = 0.018
# Narrowing makes upright strokes thin, and this gives them their weight back.
_WEIGHT = 0.008
# In a font of fixed pitch, a narrow letter is centred rather than stretched further than this.
_MOST_STRETCH = 0.85
_LETTER_COST = 1500
_SIGNS_IN_FONT = "©«°±´·»"  # noqa: RUF001


def letter_mask(
    text: Text, origin: Point, scale: float, size: tuple[int, int], effort: Effort
) -> tuple[tuple[int, int], Image.Image] | None:
    """The top left pixel and the opacity of the text, or None if it is outside the picture."""
    x, y = origin[0] + text.start[0] * scale, origin[1] + text.start[1] * scale
    height = max(text.height * scale, 1)
    margin = height * _MARGIN
    left, top = max(0, math.floor(x - margin)), max(0, math.floor(y - height - margin))
    right = min(size[0], math.ceil(x + text.length * scale + margin))
    bottom = min(size[1], math.ceil(y + margin))
    if left >= right or top >= bottom:
        return None
    capital = 2 ** math.ceil(math.log2(height * _OVERSAMPLING))
    capital = min(max(capital, _SMALLEST_CAPITAL), _LARGEST_CAPITAL)
    zoom = capital / height
    width, rows = (right - left) * zoom, (bottom - top) * zoom
    effort.spend(width * rows + (right - left) * (bottom - top) + len(text.letters) * _LETTER_COST)
    strip = Image.new("L", (math.ceil(width), math.ceil(rows)))
    pen, letter_top = (x - left) * zoom, round((y - top - height - margin) * zoom)
    for letter in text.letters:
        advance = text.font.advance(letter) * text.height * scale * zoom
        if letter != " ":
            glyph = _fitted(letter, text.font, capital, round(advance))
            strip.paste(255, (round(pen + (advance - glyph.width) / 2), letter_top), glyph)
        pen += advance
    method = Image.Resampling.BOX if zoom >= 2 else Image.Resampling.BICUBIC
    return (left, top), strip.resize((right - left, bottom - top), method, (0, 0, width, rows))


@lru_cache(512)
def _fitted(letter: str, font: Font, capital: int, advance: int) -> Image.Image:
    glyph = _glyph(_in_font(letter), font.is_bold, font.is_italic)
    reduction = capital / _LARGEST_CAPITAL
    own_advance = glyph.width - 2 * _MARGIN * _LARGEST_CAPITAL
    stretch = min(advance / max(own_advance, 1), reduction * _MOST_STRETCH)
    size = max(1, round(glyph.width * stretch)), round(glyph.height * reduction)
    return glyph.resize(size, Image.Resampling.BOX)


@cache
def _glyph(letter: str, is_bold: bool, is_italic: bool) -> Image.Image:
    """A letter of the largest size, with the margin on all sides."""
    margin = round(_LARGEST_CAPITAL * _MARGIN)
    spread = round(_LARGEST_CAPITAL * (_WEIGHT + _BOLDNESS * is_bold))
    size = round(_typeface().getlength(letter)) + 2 * margin, _LARGEST_CAPITAL + 2 * margin
    glyph = Image.new("L", size)
    # Weight is added to the sides only, so that the height stays true.
    for shift in range(-2 * spread, 2 * spread + 1, 2):
        start = margin + shift, margin + _LARGEST_CAPITAL
        ImageDraw.Draw(glyph).text(start, letter, 255, _typeface(), anchor="ls")
    if is_italic:
        shear = 1, _SLANT, -_SLANT * glyph.height / 2, 0, 1, 0
        return glyph.transform(size, Image.Transform.AFFINE, shear, Image.Resampling.BILINEAR)
    return glyph


@cache
def _typeface() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    em = 1000
    capital = -ImageFont.load_default(em).getbbox("H", anchor="ls")[1]
    return ImageFont.load_default(em * _LARGEST_CAPITAL / capital)


def _in_font(letter: str) -> str:
    """The font has little beyond ASCII, so a letter with an accent is drawn without it."""
    if letter.isascii() or letter in _SIGNS_IN_FONT:
        return letter
    plain = unicodedata.normalize("NFD", letter)[0]
    return plain if plain.isascii() else letter
