"""Planting a fault in a sound file."""

from nitfstream.format.fields.decode import field_map


def plant(header, **stored):
    """A header's bytes with fields overwritten, whatever the tables would say to that."""
    raw = bytearray(bytes(header))
    for cell in field_map(header).cells():
        if (value := stored.pop(cell.label.lower(), None)) is not None:
            raw[cell.offset : cell.offset + len(cell.raw)] = value.encode("latin-1").ljust(
                len(cell.raw)
            )
    assert not stored
    return bytes(raw)
