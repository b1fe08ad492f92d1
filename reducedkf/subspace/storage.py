"""Reading arrays that are larger than memory, a piece at a time."""

import itertools
import math
import mmap
import os
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from reducedkf.linalg.checks import real_array
from reducedkf.progress import progress_bar

RESIDENT_BYTES = 2**27


def shared_mapping(array: Any) -> mmap.mmap | None:
    """The file mapping behind `array`, if its pages can be dropped without losing edits."""
    shared = False
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap):
            shared = array.mode in ("r", "r+", "w+")
        array = array.base
    return array if shared and isinstance(array, mmap.mmap) else None


def release(array: np.ndarray) -> None:
    """Hand a memory map's pages back to the system: they count as resident until then."""
    mapping = shared_mapping(array)
    if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)


def gather(array: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """A block of the (n, d) matrix that `array` is when each of its n fields is flattened."""
    if array.ndim == 2 or array[0].flags.c_contiguous:
        source = array.reshape(len(array), -1)[rows, columns]
        if shared_mapping(array) is None:
            return source
        block = np.empty_like(source, dtype=float, subok=False)
        # The system maps far more than is touched, so bound the stretch of the file in use.
        axis = int(abs(source.strides[1]) > abs(source.strides[0]))
        for part in cuts(source.shape[axis], RESIDENT_BYTES // max(abs(source.strides[axis]), 1)):
            where = (slice(None),) * axis + (part,)
            block[where] = source[where]
            release(array)
        return block
    cells = np.unravel_index(np.arange(columns.start, columns.stop), array.shape[1:])
    block = np.empty((rows.stop - rows.start, columns.stop - columns.start))
    pieces = 1 + array.nbytes // RESIDENT_BYTES
    by_time = abs(array.strides[0]) == max(map(abs, array.strides))
    for part in cuts(block.shape[not by_time], block.shape[not by_time] // pieces):
        times, at = (part, slice(None)) if by_time else (slice(None), part)
        key: Any = times, *(index[at] for index in cells)
        block[times, at] = array[rows][key]
        release(array)
    return block


def cuts(length: int, step: int) -> list[slice]:
    """Slices of at most `step` entries, and at least one, that cover range(length)."""
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def spool(array: Any, progress: bool) -> np.ndarray:
    """Compute a Dask array once, into memory if it is small and into a temporary file if not.

    Chunks usually run across time and PCA reads along it, so reading them where they are would
    compute each many times.
    """
    import dask

    if any(math.isnan(length) for length in array.shape):
        raise ValueError("snapshots must have a known shape. Call .compute_chunk_sizes() first.")
    dtype = np.dtype(np.float32 if array.dtype == np.float32 else float)
    size = array.size * dtype.itemsize
    copy: np.ndarray
    if size <= RESIDENT_BYTES:
        copy = np.empty(array.shape, dtype)
    else:
        with tempfile.TemporaryFile() as file:
            if hasattr(os, "posix_fallocate"):
                _reserve(file.fileno(), size)
            copy = np.memmap(file, dtype, "w+", shape=array.shape)
    for batch in progress_bar(list(_batches(array)), show=progress, label="Reading"):
        chunks = dask.compute(*(chunk for _, chunk in batch))
        for (where, _), chunk in zip(batch, chunks, strict=True):
            if isinstance(chunk, np.ma.MaskedArray):
                chunk = real_array(chunk, "snapshots")
            target = copy[where]
            for part in cuts(len(chunk), RESIDENT_BYTES // max(copy.strides[0], 1)):
                target[part] = chunk[part]
                release(copy)
            release(chunk)
        del chunks, chunk
    return copy


def _reserve(descriptor: int, size: int) -> None:
    """Claim the space now: a write to a map of a full disk would kill the process."""
    try:
        os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        raise OSError(
            f"The snapshots need {size / 1e9:.1f} GB in {tempfile.gettempdir()} ({error}). "
            "Set TMPDIR to a disk with room."
        ) from error


def _batches(array: Any) -> Iterator[list[tuple[tuple[slice, ...], Any]]]:
    """The chunks with their places, in groups that fit in memory together."""
    edges = [itertools.pairwise(np.cumsum((0, *sizes))) for sizes in array.chunks]
    places = itertools.product(*([slice(*pair) for pair in axis] for axis in edges))
    chunks = zip(places, array.to_delayed().ravel(), strict=True)
    count = max(RESIDENT_BYTES // (8 * math.prod(array.chunksize)), 1)
    while batch := list(itertools.islice(chunks, count)):
        yield batch
