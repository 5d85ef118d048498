"""Timing contenders in turn, and printing Markdown tables."""

import statistics
import time

_FEWEST_ROUNDS = 7
_SECONDS = 1.5


def medians(contenders, rounds=_FEWEST_ROUNDS, before=lambda: None):
    """Seconds for each, less `before`. They take turns, so a busy moment hurts them all alike."""
    times = {who: [] for who in contenders}
    began, done = time.perf_counter(), 0
    while done < rounds or time.perf_counter() - began < _SECONDS:
        for who, work in contenders.items():
            before()
            start = time.perf_counter()
            work()
            times[who].append(time.perf_counter() - start)
        done += 1
    return {who: statistics.median(seconds) for who, seconds in times.items()}


def table(title, *headings):
    print(f"\n{title}\n")
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
