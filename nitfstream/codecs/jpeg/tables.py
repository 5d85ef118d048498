"""Tables as segments hold them, and the defaults of 188-198A for 8-bit, general-purpose imagery."""

from nitfstream.errors import FormatError

AC = 0x10
"""Added to a Huffman table's slot if the table is for AC coefficients."""

ZIGZAG = tuple(
    8 * row + diagonal - row
    for diagonal in range(15)
    for row in (range(8) if diagonal % 2 else reversed(range(8)))
    if 0 <= diagonal - row < 8
)
"""For each position in zig-zag order, the coefficient's index in row order."""

DEFAULT_QUANTIZATION = {
    1: bytes.fromhex(
        "08 48 48 48 48 48 48 48 48 48 4e 4a 4c 4a 4e 59"
        "51 54 54 51 59 6a 5d 5e 63 5e 5d 6a 81 6f 6c 74"
        "74 6c 6f 81 87 80 88 91 88 80 87 9b a0 b1 b1 a0"
        "9b c1 d5 e4 d5 c1 ff ff ff ff ff ff ff ff ff ff"
    ),
    2: bytes.fromhex(
        "08 24 24 24 24 24 24 24 24 24 27 25 26 25 27 2d"
        "29 2a 2a 29 2d 35 2f 2f 32 2f 2f 35 41 38 36 3b"
        "3b 36 38 41 44 40 45 49 45 40 44 4e 51 59 59 51"
        "4e 62 6c 73 6c 62 82 90 90 82 b2 be b2 f3 f3 ff"
    ),
    3: bytes.fromhex(
        "08 0a 0a 0a 0a 0a 0a 0a 0a 0a 0b 0a 0b 0a 0b 0d"
        "0b 0c 0c 0b 0d 0f 0d 0d 0e 0d 0d 0f 12 10 0f 10"
        "10 0f 10 12 13 12 13 15 13 12 13 16 17 19 19 17"
        "16 1b 1e 20 1e 1b 24 28 28 24 32 35 32 44 44 5b"
    ),
    4: bytes.fromhex(
        "08 07 07 07 07 07 07 07 07 07 08 07 08 07 08 09"
        "08 08 08 08 09 0b 09 09 0a 09 09 0b 0d 0b 0b 0c"
        "0c 0b 0b 0d 0e 0d 0e 0f 0e 0d 0e 10 10 12 12 10"
        "10 14 16 17 16 14 1a 1d 1d 1a 24 26 24 31 31 41"
    ),
    5: bytes.fromhex(
        "04 04 04 04 04 04 04 04 04 04 04 04 04 04 04 05"
        "05 05 05 05 05 06 05 05 06 05 05 06 07 06 06 06"
        "06 06 06 07 08 07 08 08 08 07 08 09 09 0a 0a 09"
        "09 0b 0c 0d 0c 0b 0e 10 10 0e 14 15 14 1b 1b 24"
    ),
}
"""By quality level, in zig-zag order as a DQT segment holds them."""

# BITS, then HUFFVAL (T.81 K.3). The luminance pair is the default for every component.
DC_LUMINANCE = bytes.fromhex(
    "00 01 05 01 01 01 01 01 01 00 00 00 00 00 00 0000 01 02 03 04 05 06 07 08 09 0a 0b"
)
AC_LUMINANCE = bytes.fromhex(
    "00 02 01 03 03 02 04 03 05 05 04 04 00 00 01 7d"
    "01 02 03 00 04 11 05 12 21 31 41 06 13 51 61 07 22 71 14 32 81 91 a1 08 23 42 b1"
    "c1 15 52 d1 f0 24 33 62 72 82 09 0a 16 17 18 19 1a 25 26 27 28 29 2a 34 35 36 37"
    "38 39 3a 43 44 45 46 47 48 49 4a 53 54 55 56 57 58 59 5a 63 64 65 66 67 68 69 6a"
    "73 74 75 76 77 78 79 7a 83 84 85 86 87 88 89 8a 92 93 94 95 96 97 98 99 9a a2 a3"
    "a4 a5 a6 a7 a8 a9 aa b2 b3 b4 b5 b6 b7 b8 b9 ba c2 c3 c4 c5 c6 c7 c8 c9 ca d2 d3"
    "d4 d5 d6 d7 d8 d9 da e1 e2 e3 e4 e5 e6 e7 e8 e9 ea f1 f2 f3 f4 f5 f6 f7 f8 f9 fa"
)
DC_CHROMINANCE = bytes.fromhex(
    "00 03 01 01 01 01 01 01 01 01 01 00 00 00 00 0000 01 02 03 04 05 06 07 08 09 0a 0b"
)
AC_CHROMINANCE = bytes.fromhex(
    "00 02 01 02 04 04 03 04 07 05 04 04 00 01 02 77"
    "00 01 02 03 11 04 05 21 31 06 12 41 51 07 61 71 13 22 32 81 08 14 42 91 a1 b1 c1"
    "09 23 33 52 f0 15 62 72 d1 0a 16 24 34 e1 25 f1 17 18 19 1a 26 27 28 29 2a 35 36"
    "37 38 39 3a 43 44 45 46 47 48 49 4a 53 54 55 56 57 58 59 5a 63 64 65 66 67 68 69"
    "6a 73 74 75 76 77 78 79 7a 82 83 84 85 86 87 88 89 8a 92 93 94 95 96 97 98 99 9a"
    "a2 a3 a4 a5 a6 a7 a8 a9 aa b2 b3 b4 b5 b6 b7 b8 b9 ba c2 c3 c4 c5 c6 c7 c8 c9 ca"
    "d2 d3 d4 d5 d6 d7 d8 d9 da e2 e3 e4 e5 e6 e7 e8 e9 ea f2 f3 f4 f5 f6 f7 f8 f9 fa"
)


def quantization_tables(payload: bytes) -> dict[int, bytes]:
    """The tables of a DQT segment by slot, each with the byte that opens it."""
    found, start = {}, 0
    while start < len(payload):
        wide, slot = divmod(payload[start], 16)
        stop = start + 1 + 64 * (1 + wide)
        if wide > 1 or slot > 3 or stop > len(payload):
            raise FormatError("a JPEG quantization table is malformed")
        found[slot], start = payload[start:stop], stop
    return found


def huffman_tables(payload: bytes) -> dict[int, bytes]:
    """The tables of a DHT segment by class and slot, each with the byte that opens it."""
    found, start = {}, 0
    while start < len(payload):
        slot, counts = payload[start], payload[start + 1 : start + 17]
        stop = start + 17 + sum(counts)
        code_space = sum(count << (15 - bits) for bits, count in enumerate(counts))
        if slot & ~AC > 3 or stop > len(payload) or sum(counts) > 256 or code_space > 1 << 16:
            raise FormatError("a JPEG Huffman table is malformed")
        found[slot], start = payload[start:stop], stop
    return found
