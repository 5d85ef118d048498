"""VQ data spelt out from the standard."""

import struct

import numpy as np


def packed(values, width):
    digits = "".join(f"{int(value) % 2**width:0{width}b}" for value in np.ravel(values))
    digits += "0" * (-len(digits) % 8)
    return int(digits, 2).to_bytes(len(digits) // 8)


def vq_header(book, down, across, code_bits, *, value_bits=8, rows=None, gap=0):
    """`rows` lists the kernel rows to store as a table each; by default there is one table."""
    tables = {5: book} if rows is None else {row + 1: book[:, row] for row in rows}
    head = struct.pack(">IIBHHHIH", down, across, code_bits, 1, len(tables), 0, 6 + gap, 14 + gap)
    offset, records, body = 6 + gap + (14 + gap) * len(tables), bytes(gap), b""
    for table_id, table in tables.items():
        body += bytes(gap)
        record = (table_id, len(table), table[0].size, value_bits, offset + len(body))
        records += struct.pack(">HIHHI", *record) + bytes(gap)
        body += packed(table, value_bits)
    return head + records + body


def expand(book, codes):
    return np.array([np.block([[book[code] for code in row] for row in band]) for band in codes])
