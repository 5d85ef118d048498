"""Bi-level data from an independent encoder."""

import io

from PIL import Image

EOL = "000000000001"


def stream(rows, eols=6, tag="", fill=0):
    digits = ("".join("0" * fill + EOL + row for row in rows) + (EOL + tag) * eols).replace(" ", "")
    digits += "0" * (-len(digits) % 8)
    return int(digits, 2).to_bytes(len(digits) // 8)


def coded_by_libtiff(pixels, comrat):
    file, tagged = io.BytesIO(), comrat != "1D"
    tags = {278: len(pixels), 292: int(tagged)}
    Image.fromarray(pixels).save(file, "TIFF", compression="group3", tiffinfo=tags)
    written = Image.open(file).tag_v2
    return file.getvalue()[written[273][0] :][: written[279][0]] + stream([], tag="1" * tagged)
