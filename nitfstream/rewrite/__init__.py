"""Consumers that make another NITF file of the events: convert, finalize and salvage."""
