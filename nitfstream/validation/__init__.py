"""Turns events into findings. `validator.py` makes the pass; the other modules hold rules."""
