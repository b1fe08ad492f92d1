"""Run a function in a fresh process, and measure its time and that process's resident memory."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path


def isolated(function, *args):
    """The result, the seconds, and the peak in MB, interpreter and mapped files included. Linux."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measured, function, *args).result()


def _measured(function, *args):
    start = time.perf_counter()
    result = function(*args)
    seconds = time.perf_counter() - start
    # getrusage would report the parent's peak too, which survives an exec.
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return result, seconds, int(kilobytes) * 1024 / 1e6
