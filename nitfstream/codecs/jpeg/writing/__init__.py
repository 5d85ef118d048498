"""Encoding JPEG blocks."""
