"""Blocks to rows, windows, tiles and pictures, and which of their pixels are good."""
