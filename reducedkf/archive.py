"""Versioned ``.npz`` files that are written atomically and read without pickle."""

import contextlib
import math
import os
import secrets
import shutil
import tokenize
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

_MOST_MEMBERS = 1000
_LONGEST_HEADER = 10_000
# What zipfile and NumPy's header parser raise on damaged bytes.
_DAMAGE = (
    zipfile.BadZipFile,
    tokenize.TokenError,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def write_archive(path: Any, kind: str, version: int, arrays: Mapping[str, Any]) -> None:
    """Write `arrays` to exactly `path`, which holds the old file or the new one at all times."""
    members = {"format": f"reducedkf.{kind}", "version": version, **arrays}
    path = os.path.realpath(os.fsdecode(path))
    folder, name = os.path.split(path)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot write {name}: the directory {folder} does not exist.")
    draft = os.path.join(folder, f".{name[:100]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for key, value in members.items():
                    with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                        npy.write_array(member, np.asarray(value), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)
    _sync_directory(folder)


def read_archive(path: Any, kind: str, version: int) -> dict[str, np.ndarray]:
    """The arrays in a file of this `kind`, its "version" among them, which is at most `version`.

    Any other file raises ValueError. The arrays never take more memory than the file's size.
    """
    with open(os.fspath(path), "rb") as file:
        try:
            return _read(file, kind, version)
        except _DAMAGE as error:
            raise _refusal(path, kind, error) from error


@contextlib.contextmanager
def refusing(path: Any, kind: str) -> Iterator[None]:
    """Blame the file if the block cannot make sense of its arrays."""
    try:
        yield
    except KeyError as error:
        raise _refusal(path, kind, f"it lacks {error}") from error
    except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise _refusal(path, kind, error) from error


def _refusal(path: Any, kind: str, reason: Any) -> ValueError:
    """The error for a file that cannot be loaded."""
    return ValueError(f"Cannot load {os.fsdecode(path)} as a {kind}: {str(reason).rstrip('.')}.")


def _sync_directory(folder: str) -> None:
    """Make a rename survive a power cut, on systems that can open a directory."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _read(file: BinaryIO, kind: str, newest: int) -> dict[str, np.ndarray]:
    start = file.read(2)
    if start != b"PK":
        raise ValueError("it is not an .npz file" if start else "it is empty")
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise ValueError("it is truncated or damaged. Copy or save it again") from None
    with archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if not {"format", "version"} <= members.keys() or len(members) > _MOST_MEMBERS:
            raise ValueError("it is a foreign file, without reducedkf's format and version")
        if any(info.comment for info in members.values()):  # it may have swallowed later members
            raise ValueError("its directory is damaged")
        if any(info.compress_type != zipfile.ZIP_STORED for info in members.values()):
            raise ValueError("it is compressed, which the format forbids. Use numpy.savez")
        claimed = sum(info.file_size for info in members.values())
        size = os.fstat(file.fileno()).st_size
        if claimed > size:
            raise ValueError(f"it claims a size of {claimed} bytes, but has {size}")
        found, version = (_read_member(archive, members[key]) for key in ("format", "version"))
        if found.shape or found.dtype.kind != "U" or found != f"reducedkf.{kind}":
            raise ValueError(f"its format is {str(found)[:40]!r}, not 'reducedkf.{kind}'")
        if version.shape or version.dtype.kind not in "iu" or version < 1:
            raise ValueError("its version is not a positive whole number")
        if version > newest:
            raise ValueError(
                f"its format version, {version}, is newer than {newest}, the last that this "
                "release reads. Upgrade reducedkf"
            )
        del members["format"]
        return {key: _read_member(archive, info) for key, info in members.items()}


def _read_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    """One array, allocated only once its header agrees with the bytes that follow it."""
    try:
        with archive.open(info) as member:
            old = npy.read_magic(member) == (1, 0)
            read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, _, dtype = read_header(member, max_header_size=_LONGEST_HEADER)
            if dtype.hasobject:
                raise ValueError("it holds pickled objects, which are never loaded")
            stored = info.file_size - member.tell()
            if not dtype.itemsize or math.prod(shape) * dtype.itemsize != stored:
                raise ValueError(f"its header claims shape {shape}, but its size is {stored} bytes")
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)
    except _DAMAGE as error:
        raise ValueError(f"{info.filename} is damaged: {error}") from error
