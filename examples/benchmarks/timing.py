"""Timing helpers that the benchmarks share."""

import os
import platform
import statistics
import time
import tracemalloc

import numpy as np
import scipy


def describe_machine():
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}"
    )


def race(contenders, rounds=5, seconds=0.2):
    """Median seconds a call for each of {name: function}.

    Contenders take turns, round by round, so that a noisy spell hits them all alike.
    """
    times = {name: [] for name in contenders}
    for function in contenders.values():
        function()
    for _ in range(rounds):
        for name, function in contenders.items():
            calls, start = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - start) < seconds or not calls:
                function()
                calls += 1
            times[name].append(elapsed / calls)
    return {name: statistics.median(values) for name, values in times.items()}


def peak_bytes(function):
    """The most memory that Python and NumPy held at once for a call of `function`."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
