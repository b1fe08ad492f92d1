"""PCA of 4 GB of snapshots on disk, at r = 50: time and peak resident memory.

It needs 8 GB in TMPDIR.
"""

import tempfile
from pathlib import Path

import numpy as np
from memory import isolated
from timing import describe_machine

from reducedkf import Subspace

RANK, WAVES = 50, 80


def write(path, count, size):
    """Known waves plus noise. Returns the waves' leading eigenvalues."""
    rng = np.random.default_rng(0)
    waves = np.cos(np.outer(np.arange(1, WAVES + 1), (np.arange(size) + 0.5) * np.pi / size))
    weights = rng.standard_normal((count, WAVES)) / np.arange(1, WAVES + 1)
    snapshots = np.lib.format.open_memmap(path, "w+", shape=(count, size))
    for rows in np.array_split(np.arange(count), 50):
        snapshots[rows] = weights[rows] @ waves + 0.001 * rng.standard_normal((len(rows), size))
    snapshots.flush()
    return np.linalg.eigvalsh(np.cov(weights.T))[::-1][:RANK] * size / 2


def spectrum(path, form):
    snapshots = np.load(path, mmap_mode="r")
    if form != "memory map":
        import dask.array as da
        import xarray as xr

        # `read` must not hold the map itself: Dask would pickle all of it to name the task.
        (count, size), header = snapshots.shape, snapshots.offset

        def read(block_info):
            start, stop = block_info[None]["array-location"][0]
            offset = header + 8 * start * size
            return np.fromfile(path, count=(stop - start) * size, offset=offset).reshape(-1, size)

        chunks = da.core.normalize_chunks(("64MB", -1), (count, size), dtype=float)
        lazy = da.map_blocks(read, chunks=chunks, meta=np.empty((0, 0)))
        fields = xr.DataArray(lazy.reshape(count, 100, -1), dims=("time", "y", "x"))
        return Subspace.from_snapshots(fields if form == "xarray" else lazy, RANK).spectrum[:RANK]
    return Subspace.from_snapshots(snapshots, RANK).spectrum[:RANK]


if __name__ == "__main__":
    print(describe_machine(), end="\n\n")
    print(
        "| Snapshots | Form | Seconds | Peak MB | Error in the eigenvalues |\n" + "|---" * 5 + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "snapshots.npy"
        for count, size in ((500, 10**6), (20_000, 25_000)):
            exact = isolated(write, path, count, size)[0]
            for form in ("memory map", "Dask", "xarray"):
                values, seconds, peak = isolated(spectrum, path, form)
                error = np.abs(values / exact - 1).max()
                print(
                    f"| {count:,} x {size:,} | {form} | {seconds:.0f} | {peak:.0f} | {error:.0e} |"
                )
