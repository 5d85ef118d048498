"""The sans-I/O reader: bytes in, events out."""
