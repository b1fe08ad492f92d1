"""What a subspace holds: its checks, and its form in pickles and files."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from reducedkf.archive import read_archive, refusing, write_archive
from reducedkf.labelled.grid import Grid
from reducedkf.labelled.grid_files import grid_from_arrays, grid_to_arrays
from reducedkf.linalg.checks import read_only, real_array, require_finite
from reducedkf.linalg.frame import Frame, Shared
from reducedkf.subspace.lower_ranks import LowerRanks
from reducedkf.typing import FilePath, MaybeNone, Pair

# Version 2 adds the grid of a Dataset. Other files stay at 1, so that older releases read them.
_FORMAT_VERSION = 2
_NO_GAPS = (0.0, 0)
_LOWER_MEMBERS = "lower_ranks", "lower_outside_variances"

Kind = TypeVar("Kind", bound="SubspaceContents")


class SubspaceContents(Shared):
    """The immutable arrays behind `Subspace`, which describes them."""

    basis: np.ndarray
    mean: np.ndarray
    dim: int
    rank: int
    grid: Grid | MaybeNone
    filled: float
    skipped: int
    _frame: Frame
    _spectrum: np.ndarray | None
    _total: float | None
    _outside: np.ndarray | None
    _lower: LowerRanks | None

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Subspace is immutable, so {name} cannot be set. Build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "basis": self.basis,
            "mean": self.mean,
            "spectrum": self._spectrum,
            "total": self._total,
            "outside": self._outside,
            "lower": self._lower and tuple(self._lower),
            "grid": self.grid,
            "frame": self._frame,  # a filter in the same pickle shares this object
            "gaps": self._gaps,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._own(**state)  # which locks the arrays again

    @property
    def _gaps(self) -> tuple[float, int]:
        return self.filled, self.skipped

    @cached_property
    def _digest(self) -> str:
        """Tells this subspace from any other, in another process too."""
        digest = hashlib.sha256(repr(self.basis.shape).encode())
        for array in (self.basis, self.mean):
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
        return digest.hexdigest()

    @classmethod
    def _of(cls: type[Kind], *parts: Any, **named: Any) -> Kind:
        """A subspace that takes over its basis, without a copy. Old pickles call this by name."""
        subspace = cls.__new__(cls)
        subspace._own(*parts, **named)
        return subspace

    def _own(
        self,
        basis: np.ndarray,
        mean: Any,
        spectrum: Any = None,
        total: Any = None,
        outside: Any = None,
        grid: Grid | None = None,
        frame: Frame | None = None,
        *,
        lower: Sequence[np.ndarray] | None = None,
        gaps: Pair = _NO_GAPS,
    ) -> None:
        if basis.ndim != 2 or not basis.size:
            raise ValueError(
                f"basis must have shape (d, r), got {basis.shape}. Write each vector as a column."
            )
        dim, rank = basis.shape
        if rank > dim:
            raise ValueError(
                f"basis must have independent columns, so at most {dim}, got shape {basis.shape}. "
                "Transpose it if the vectors are its rows."
            )
        frame = frame or Frame(require_finite(basis, "basis"))
        if not frame.independent:
            raise ValueError(
                f"basis must have independent columns, got {rank} that are linearly dependent. "
                "Drop the zero or redundant ones."
            )
        if grid is not None and grid.dim != dim:
            raise ValueError(f"The grid must have {dim} valid cells, got {grid.dim}.")
        if spectrum is not None:
            spectrum = _vector(spectrum, max(np.size(spectrum), rank), "spectrum")
        if any(np.min(part) < 0 for part in (spectrum, total, outside) if part is not None):
            raise ValueError("The subspace's variances must not be negative.")
        if lower and outside is None:
            raise ValueError("lower_ranks must come with outside_variance, got none.")
        filled, skipped = gaps
        vars(self).update(
            basis=read_only(basis),
            mean=_vector(np.zeros(dim) if mean is None else mean, dim, "mean"),
            dim=dim,
            rank=rank,
            grid=grid,
            filled=float(filled),
            skipped=int(skipped),
            _frame=frame,
            _spectrum=spectrum,
            _total=None if total is None else real_array(total, "total_variance").item(),
            _outside=None if outside is None else _vector(outside, dim, "outside_variance"),
            _lower=LowerRanks.checked(lower[0], lower[1], dim, rank) if lower else None,
        )

    def _write(self, path: FilePath) -> None:
        arrays = {"basis": self.basis, "mean": self.mean, "outside_variance": self._outside}
        members = arrays | {"spectrum": self._spectrum, "total_variance": self._total}
        members |= dict(zip(_LOWER_MEMBERS, self._lower or (), strict=False))
        members |= {"gaps": np.array(self._gaps)} if any(self._gaps) else {}
        members |= grid_to_arrays(self.grid) if self.grid else {}
        present = {name: value for name, value in members.items() if value is not None}
        version = 2 if self.grid and self.grid._several else 1
        write_archive(path, "subspace", version, present)

    @classmethod
    def _read(cls: type[Kind], path: FilePath) -> Kind:
        arrays = read_archive(path, "subspace", _FORMAT_VERSION)
        with refusing(path, "subspace"):
            basis = np.ascontiguousarray(real_array(arrays["basis"], "basis"))
            notes = map(arrays.get, ("spectrum", "total_variance", "outside_variance"))
            grid = grid_from_arrays(arrays) if "grid" in arrays else None
            lower = [arrays[name] for name in _LOWER_MEMBERS] if "lower_ranks" in arrays else None
            gaps = arrays.get("gaps", _NO_GAPS)
            return cls._of(basis, arrays["mean"], *notes, grid, lower=lower, gaps=gaps)


def _vector(value: Any, size: int, name: str) -> np.ndarray:
    vector = require_finite(real_array(value, name), name)
    if vector.shape not in ((size,), (size, 1)):
        raise ValueError(f"{name} must have shape ({size},), to match basis, got {vector.shape}.")
    return read_only(vector.flatten())
