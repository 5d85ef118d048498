"""Antialiased drawing of a metafile's shapes, at any scale and with bounded work."""
