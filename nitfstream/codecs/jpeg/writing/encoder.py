"""Writing C3 and M3: the options, and the quantization tables that they stand for."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from nitfstream.codecs.encoding import Encoder, Request
from nitfstream.codecs.jpeg.application import MULTISPECTRAL, RGB, YCBCR
from nitfstream.codecs.jpeg.tables import DEFAULT_QUANTIZATION, ZIGZAG
from nitfstream.codecs.jpeg.writing.form import SAMPLINGS, Form
from nitfstream.codecs.jpeg.writing.frames import FrameEncoder, ScanCoder
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import UsageError

_USUAL_LEVEL = 3
_SAMPLING_NAMED = {f"{across}x{down}": (across, down) for across, down in SAMPLINGS}


def encoder(
    request: Request,
    *,
    quality: int | ArrayLike = _USUAL_LEVEL,
    subsampling: str = "1x1",
    minima: bool = False,
    directories: bool = False,
) -> Encoder:
    """Lossy JPEG at 8 bits, or at 12 for uint16.

    `quality` is a level from 1 to 5, or one or more tables of 64 steps in natural order, the last
    of which serves all further bands. 0 declares custom tables without giving any, which admits
    compressed blocks with tables of their own; pixels then get the steps of level 3. At 12 bits a
    level has the same steps as at 8, and is declared as custom: the standard's tables differ.

    `subsampling` is YCbCr601's, across by down. `minima` adds APP6 "NITF0001.A" to every block,
    and `directories` adds APP7.
    """
    nbpp = request.nbpp or (8 if request.dtype.itemsize == 1 else 12)
    if nbpp not in (8, 12):
        raise UsageError(f"got {nbpp}, but {request.ic} stores 8 or 12 bits", field="NBPP")
    if not isinstance(subsampling, str) or subsampling not in _SAMPLING_NAMED:
        raise UsageError(
            f"subsampling is {subsampling!r}, expected one of {', '.join(_SAMPLING_NAMED)}"
        )
    level, steps = _level_and_steps(quality, nbpp)
    form = Form.choose(
        request,
        nbpp,
        lossless=False,
        quality=level if nbpp == 8 else 0,
        sampling=_SAMPLING_NAMED[subsampling],
    )
    steps = _one_per_selector(steps, form)
    # Table IX has 16-bit steps for all multispectral images of 12 bits.
    is_wide = steps.max() > 255 or (nbpp == 12 and form.color == MULTISPECTRAL)
    tables = [table.tobytes() for table in steps[:, ZIGZAG].astype(">u2" if is_wide else "u1")]
    return FrameEncoder(form, _coder(form, steps), tables, minima=minima, directories=directories)


def _coder(form: Form, steps: Pixels) -> ScanCoder:
    if form.layout.nbpp == 12:
        from nitfstream.codecs.jpeg.writing.extended import ExtendedCoder

        return ExtendedCoder(steps)
    from nitfstream.codecs.jpeg.writing.baseline import BaselineCoder  # Loads Pillow.

    return BaselineCoder(form, steps)


def _level_and_steps(quality: object, nbpp: int) -> tuple[int, Pixels]:
    if isinstance(quality, Integral) and int(quality) in (0, *DEFAULT_QUANTIZATION):
        steps: Pixels = np.empty((1, 64), int)
        steps[0, ZIGZAG] = list(DEFAULT_QUANTIZATION[int(quality) or _USUAL_LEVEL])
        return int(quality), steps
    try:
        steps = np.asarray(quality)
    except ValueError:
        steps = np.empty(0)
    is_tables = steps.size and (steps.shape[-1:] == (64,) or steps.shape[-2:] == (8, 8))
    if not is_tables or steps.dtype.kind not in "iu":
        raise UsageError(
            f"quality is {quality!r:.40}, expected a level from 1 to 5 or tables of 64 integers",
            field="COMRAT",
        )
    largest = 255 if nbpp == 8 else 65_535
    if steps.min() < 1 or steps.max() > largest:
        raise UsageError(
            f"quality has steps from {steps.min()} to {steps.max()}, expected 1 to {largest}",
            field="COMRAT",
        )
    return 0, steps.reshape(-1, 64).astype(int)


def _one_per_selector(steps: Pixels, form: Form) -> Pixels:
    """Table V gives YCbCr601 two tables, RGB three, and other images up to four."""
    required = {YCBCR: 2, RGB: 3}.get(form.color)
    most = required or min(form.layout.bands, 4)
    if len(steps) > most:
        raise UsageError(
            f"quality has {len(steps)} tables, but this image takes at most {most}", field="COMRAT"
        )
    return np.pad(steps, ((0, required - len(steps)), (0, 0)), "edge") if required else steps
