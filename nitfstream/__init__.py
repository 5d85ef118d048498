"""Streaming reader and writer for NITF imagery."""
