"""The tables of every header, and the machinery that reads and writes bytes by a table."""
