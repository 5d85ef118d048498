"""Events to findings. `validator.py` makes the pass, and each other module holds some rules."""
