"""The progress bar."""

import subprocess
import sys


def test_a_hidden_bar_leaves_the_start_method_open():
    code = """
import multiprocessing, numpy, reducedkf
reducedkf.Subspace.from_snapshots(numpy.eye(4), 2)
multiprocessing.set_start_method("spawn")
"""
    subprocess.run([sys.executable, "-c", code], check=True)
