"""Encoding a tiled codestream."""
