"""8-bit scans, coded by Pillow's libjpeg-turbo."""

import io
import os
from contextlib import suppress
from typing import IO, Any

import numpy as np
from PIL import Image

from nitfstream.codecs.jpeg import tables
from nitfstream.codecs.jpeg.application import YCBCR
from nitfstream.codecs.jpeg.markers import DHT, END, START, segment, segments_at
from nitfstream.codecs.jpeg.writing.form import Form
from nitfstream.codecs.jpeg.writing.frames import Scan
from nitfstream.codecs.layout import Pixels

# Unless asked to optimize, libjpeg codes with these tables of T.81 K.3.
_LUMINANCE = b"\x00" + tables.DC_LUMINANCE + b"\x10" + tables.AC_LUMINANCE
_CHROMINANCE = b"\x01" + tables.DC_CHROMINANCE + b"\x11" + tables.AC_CHROMINANCE
_PILLOW_SAMPLING = {(1, 1): "4:4:4", (2, 1): "4:2:2", (1, 2): "4:2:2", (2, 2): "4:2:0"}
_TO_YCBCR = np.array(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]], np.float32
)


class BaselineCoder:
    def __init__(self, form: Form, steps: Pixels) -> None:
        """`steps` has a quantization table in each row, in natural order."""
        self._form = form
        self._steps: list[list[int]] = steps.tolist()
        converts = form.color == YCBCR
        self._huffman = segment(DHT, _LUMINANCE + _CHROMINANCE if converts else _LUMINANCE)
        self._options = {
            "subsampling": _PILLOW_SAMPLING[form.sampling],
            "keep_rgb": not converts,
            "restart_marker_rows": 1,
        }

    def __call__(self, planes: Pixels, band: int) -> Scan:
        if self._form.sampling == (1, 2):
            image = _image("YCbCr", _as_sampled_across(planes))
        else:
            image = _image("RGB", planes)
        steps = self._steps[min(band, len(self._steps) - 1) :][: len(planes)]
        stream = _compress(image, qtables=steps, **self._options)
        *_, scan_header = segments_at(stream, len(START))
        return Scan(self._huffman, memoryview(stream)[scan_header.end : -len(END)])


def _image(color_mode: str, planes: Pixels) -> Image.Image:
    _, height, width = planes.shape
    bands = [
        Image.frombuffer("L", (width, height), plane.data, "raw", "L", 0, 1)
        for plane in np.ascontiguousarray(planes, np.uint8)
    ]
    return bands[0] if len(bands) == 1 else Image.merge(color_mode, bands)


def _compress(image: Image.Image, **options: Any) -> bytes:
    with _memory_file() as file:
        image.save(file, "JPEG", **options)
        file.seek(0)
        return file.read()


def _memory_file() -> IO[bytes]:
    """Pillow lets other threads run only while it writes to a file descriptor."""
    if hasattr(os, "memfd_create"):
        with suppress(OSError):
            return open(os.memfd_create("jpeg"), "r+b", buffering=0)
    return io.BytesIO()


def _as_sampled_across(rgb: Pixels) -> Pixels:
    """YCbCr planes whose coded data at 2x1 sampling is that of `rgb` at 1x2, which Pillow lacks.

    Either MCU is two luminance blocks, Cb and Cr. So the lower block moves beside the upper one,
    and chrominance is averaged down, then doubled across for libjpeg to halve again.
    """
    rgb = np.pad(rgb, ((0, 0), (0, -rgb.shape[1] % 16), (0, -rgb.shape[2] % 8)), "edge")
    _, height, width = rgb.shape
    converted = np.einsum("cb,bhw->chw", _TO_YCBCR, rgb.astype(np.float32))
    luminance = np.rint(converted[0]).reshape(-1, 2, 8, width // 8, 8).transpose(0, 2, 3, 1, 4)
    chrominance = np.rint((converted[1:, ::2] + converted[1:, 1::2]) / 2 + 128).clip(0, 255)
    planes = np.empty((3, height // 2, 2 * width), np.uint8)
    planes[0] = luminance.reshape(planes.shape[1:])
    planes[1:, :, ::2] = planes[1:, :, 1::2] = chrominance
    return planes
