"""Events to findings. `run.py` makes the pass, and each other module holds a group of rules."""
