"""The fixed subspace that a reduced filter works in."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import read_only, real_array, whole_number
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.factor import lower_root, row_squares
from reducedkf.linalg.low_rank import LowRankPlusDiagonal
from reducedkf.linalg.operators import as_operator
from reducedkf.linalg.projected import SubspaceCovariance, SubspaceMap
from reducedkf.linalg.structured import StructuredMatrix
from reducedkf.pickles import Versioned
from reducedkf.subspace.candidates import allowed_entries
from reducedkf.subspace.components import Components, Wanted
from reducedkf.subspace.contents import SubspaceContents
from reducedkf.subspace.eigen import leading_components
from reducedkf.subspace.lower_ranks import LowerRanks, ranks_to_record
from reducedkf.subspace.pca import Sample, outside_variances, principal_components
from reducedkf.subspace.siting import (
    NOMINAL_NOISE,
    best_entries,
    noise_level,
    sensor_matrix,
    site_table,
)
from reducedkf.subspace.snapshots import Snapshots
from reducedkf.typing import CovarianceLike, FieldsLike, FilePath, MatrixLike, SensorsLike, TimeAxis


class Subspace(SubspaceContents, Versioned):
    """A few fixed patterns that hold most of a state's variation, about a mean.

    Give it to a filter as `subspace=`. Most come from `from_snapshots` or `from_covariance`. It is
    immutable, so filters may share it.

    The filters depend on the span of the basis alone. The columns' lengths matter where the
    subspace serves as a covariance: in `covariance`, and as the prior of `solve_static`.

    Parameters
    ----------
    basis : (d, r) array
        Linearly independent vectors, one a column. It is copied.
    mean : (d,) array, optional
        The state about which the patterns vary; zero by default.

    Attributes
    ----------
    basis : (d, r) array
        The patterns, one a column. From snapshots or a covariance, each is an eigenvector times
        its standard deviation.
    mean : (d,) array
        The state about which they vary.
    dim : int
        The size d of the state.
    rank : int
        The number r of patterns.
    grid : Grid or None
        The layout of gridded snapshots: it turns states into fields, and places sensors. None
        if the subspace did not come from gridded data.
    filled : float
        The fraction of the snapshots' values that were gaps, and were filled.
    skipped : int
        The number of snapshots that were left out for being empty.

    Examples
    --------
    >>> snapshots = np.outer([-1.0, 0.0, 1.0], [3.0, 4.0]) + 10
    >>> subspace = Subspace.from_snapshots(snapshots, rank=1)
    >>> subspace.basis.ravel().round(6), subspace.mean
    (array([3., 4.]), array([10., 10.]))
    """

    def __init__(self, basis: ArrayLike, mean: ArrayLike | None = None) -> None:
        self._own(np.array(real_array(basis, "basis"), order="C"), mean)

    @classmethod
    def from_snapshots(
        cls,
        snapshots: FieldsLike,
        rank: int | None = None,
        *,
        energy: float | None = None,
        weights: FieldsLike | None = None,
        balance: bool = False,
        time: TimeAxis = None,
        folds: int | None = None,
        progress: bool = False,
    ) -> Subspace:
        """The leading principal components of snapshots of the state.

        Parameters
        ----------
        snapshots : (n, d) array, or gridded data
            One state a row. Gridded data is an (n, ny, nx) array, a masked array, a DataArray or
            a Dataset. Empty snapshots are skipped, and gaps that move are filled from the values
            that are there. A memory map or a Dask array is read in pieces.
        rank : int, optional
            The number of components. Give either this or `energy`. A generous one is a good start:
            `truncate` lowers it, and `tune` compares ranks on your readings.
        energy : float, optional
            Take the fewest components that hold this fraction of the variance. That can be too few
            for a filter if one pattern dominates, and is nearly all of them for noisy data.
        weights : (d,) array, field, or dict of a field or a number for each variable, optional
            How much each entry's square counts, such as a cell's area. The basis comes back in
            the state's own units, and the `spectrum` in the weighted ones.
        balance : bool
            Whether to weigh the variables alike, giving each the same share of the variance.
        time : str, sequence of str or int, optional
            The dimension that counts the snapshots, or several to stack. By default it is found
            from the labels, with any ensemble members; with no labels it is the first axis.
        folds : int, optional
            Estimate `outside_variance` too, leaving out each of this many blocks of time in turn.
            That costs as many more PCAs. A block should outlast the field's memory.
        progress : bool
            Whether to show each pass over the data.

        Returns
        -------
        Subspace
            Its `mean` is that of the snapshots. Gridded data gives it a `grid`.

        Notes
        -----
        A memory map, as from `np.load(path, mmap_mode="r")`, or a Dask array may be larger than
        memory. It is read in tiles of 64 MB. A Dask array is computed once, into a temporary file
        if it exceeds 128 MB, so `TMPDIR` needs room for a copy. The basis must fit in memory.

        One pass checks the snapshots. The rest depends on their size:

        - With n d min(n, d) up to 2e8, an exact SVD takes two passes.
        - With min(n, d) up to 2,500, the Gram matrix of the shorter side takes two passes.
        - Beyond that, block Krylov runs from a fixed random start to a residual of 1e-6. It takes
          up to 9 passes on disk and 21 in memory, and keeps only the eigenvalues that it computed.
          Where the spectrum is nearly flat at r, it stops at its last pass, with directions that
          hold almost as much variance as the best.

        The last two square the data. So they repeat their work on the remainder for each factor of
        1e8 by which the wanted eigenvalues fall.

        Examples
        --------
        >>> walks = np.random.default_rng(0).normal(size=(60, 200)).cumsum(axis=1)
        >>> subspace = Subspace.from_snapshots(walks, rank=10, folds=5)
        >>> subspace.basis.shape, subspace.outside_variance.shape
        ((200, 10), (200,))
        """
        wanted, source = Wanted.checked(rank, energy), Snapshots(snapshots, progress, time)
        count, size = source.shape
        if folds is not None and count < max(whole_number(folds, "folds", 2), 4):
            raise ValueError(
                f"Too few snapshots for folds={folds}: got {count}. "
                "It takes 4 or more, and one for each fold."
            )
        if (wanted.rank or 1) > min(count - 1, size):
            raise ValueError(
                f"rank must be at most {min(count - 1, size)}, all that {count} snapshots of "
                f"{size} entries can hold once their mean is removed, got {rank}. Lower it, or "
                "fill in for too few snapshots with fit_kernel or fit_gmrf."
            )
        sample = Sample(source, source.scale(weights, balance), progress)
        found = _enough(principal_components(sample, wanted), wanted, "the snapshots hold")
        # What the filled values lack is variance of the field, and none of it is in the basis.
        lost = source.lost_variance
        weighted = lost if sample.scale is None else lost * sample.scale**2
        total = found.total + float(np.sum(weighted))
        outside = lower = None
        if folds is not None:
            ranks = ranks_to_record(found.basis.shape[1])
            variances = outside_variances(sample, ranks, folds) + lost
            outside, lower = variances[-1], LowerRanks(np.array(ranks), variances).below(ranks[-1])
        notes = found.spectrum, total, outside, source.grid
        gaps = source.filled, source.skipped
        return cls._of(found.basis, source.mean, *notes, lower=lower, gaps=gaps)

    @classmethod
    def from_covariance(
        cls,
        covariance: CovarianceLike,
        rank: int | None = None,
        *,
        energy: float | None = None,
        mean: ArrayLike | None = None,
    ) -> Subspace:
        """The leading eigenvectors of a covariance, each scaled by its standard deviation.

        Parameters
        ----------
        covariance : array, sparse matrix, LinearOperator, structured covariance or fit
            A large one is used through its products alone.
        rank : int, optional
            The number of eigenvectors. Give either this or `energy`.
        energy : float, optional
            Take the fewest eigenvectors that hold this fraction of the variance. On a flat spectrum
            that is nearly all. Above 5,000 rows, an energy is refused if it takes more than 2,500
            of them, or 500 where the spectrum is flat. `rank` has no such bound.
        mean : (d,) array, optional
            By default that of the snapshots behind a fit, or else zero.

        Returns
        -------
        Subspace
            It has a `grid` if the covariance was fitted to gridded data.

        Notes
        -----
        Up to 1,000 rows are decomposed directly. Above that, block Krylov needs memory for about
        ten bases, and warns if it does not converge.

        A large `LowRankPlusDiagonal`, or a kernel with landmarks, takes a quicker way: the Gram
        matrix of its low-rank part, corrected for the diagonal until each residual is below 1e-8
        of its eigenvalue. Krylov takes over if the diagonal varies by more than a quarter of the
        gap in the spectrum just beyond the rank.

        Examples
        --------
        >>> Subspace.from_covariance(np.diag([1.0, 9.0, 4.0]), rank=2).outside_variance
        array([1., 0., 0.])
        """
        wanted = Wanted.checked(rank, energy)
        found, variances = leading_components(covariance, wanted)
        basis, spectrum, total = _enough(found, wanted, "the covariance has")
        outside = None if variances is None else np.maximum(variances - row_squares(basis), 0.0)
        fitted_mean = getattr(covariance, "mean", None)  # an array's is a method
        if mean is None and isinstance(fitted_mean, np.ndarray):
            mean = fitted_mean
        return cls._of(basis, mean, spectrum, total, outside, getattr(covariance, "grid", None))

    @cached_property
    def covariance(self) -> LowRankPlusDiagonal:
        """`basis @ basis.T`, without forming it. It serves as P or Q, and can be scaled."""
        return LowRankPlusDiagonal(self.basis)

    @cached_property
    def spectrum(self) -> np.ndarray:
        """The leading eigenvalues: the r of the basis, then any further ones that were found."""
        if self._spectrum is not None:
            return self._spectrum
        return read_only(np.linalg.svd(lower_root(self.basis.T), compute_uv=False) ** 2)

    @property
    def energy(self) -> np.ndarray:
        """The fraction of all variance in the first 1, 2, ... components of `spectrum`.

        NaN for a large LinearOperator, whose trace is unknown.
        """
        total = self.spectrum.sum() if self._total is None else self._total
        return read_only(np.minimum(np.cumsum(self.spectrum) / total, 1.0))

    @property
    def outside_variance(self) -> np.ndarray:
        """The (d,) variance that the basis misses.

        A filter's P covers the subspace only. So add this to R, at the entries that the sensors
        read, and to the filter's variances. How it is found depends on the subspace's source:

        - From snapshots, it needs `folds=`. Each block of consecutive snapshots is projected onto
          the PCA of the others, since those that made the basis have far too small residuals.
        - From a covariance, it is the diagonal less the basis's. A LinearOperator of over 1,000
          rows has none.
        - After `folds=`, `truncate` gives what `from_snapshots` would at the lower rank: exactly up
          to rank 8, and above that interpolated between ranks a quarter apart. Otherwise
          `truncate` adds the variance of the dropped columns.

        A subspace that has none raises AttributeError.
        """
        if self._outside is None:
            raise AttributeError(
                "This subspace has no estimate of the variance outside it. Build it with "
                "Subspace.from_snapshots(..., folds=6), or from a covariance that has a diagonal."
            )
        return self._outside

    def truncate(self, rank: int) -> Subspace:
        """The subspace of the first `rank` columns.

        Parameters
        ----------
        rank : int
            How many columns to keep, at most this subspace's rank.

        Returns
        -------
        Subspace
            A new subspace, with the same mean and grid. What it drops counts in `outside_variance`.
        """
        if whole_number(rank, "rank", 1) > self.rank:
            raise ValueError(f"rank must be at most this subspace's {self.rank}, got {rank}.")
        outside = lower = None
        if self._lower is not None:
            outside = self._lower.outside(rank, self.rank, self.outside_variance)
            lower = self._lower.below(rank)
        elif self._outside is not None:
            outside = self._outside + row_squares(self.basis[:, rank:])
        notes = self._spectrum, self._total, outside, self.grid
        basis = self.basis[:, :rank].copy()
        return self._of(basis, self.mean, *notes, lower=lower, gaps=self._gaps)

    def lift_dynamics(self, matrix: MatrixLike) -> StructuredMatrix:
        """The F that moves the basis's coordinates as an r x r matrix does.

        It takes ``basis @ a`` to ``basis @ matrix @ a``, and anything orthogonal to the basis to
        zero. It is linear and knows nothing of `mean`, so let the state be the departure from that.

        Parameters
        ----------
        matrix : number, (r, r) array or sparse matrix
            The dynamics of the coordinates. It is copied.

        Returns
        -------
        (d, d) matrix
            ``basis @ matrix @ pinv(basis)``, held as r x r numbers beside the basis.

        Examples
        --------
        >>> subspace = Subspace([[1.0, 0.0], [1.0, 0.0], [0.0, 2.0]])
        >>> swap = subspace.lift_dynamics([[0.0, 1.0], [1.0, 0.0]])
        >>> (swap @ np.array([1.0, 1.0, 0.0])).round(6)
        array([0., 0., 2.])
        """
        frame, given = self._frame, as_operator(matrix, self.rank, self.rank, "matrix").toarray()
        core = frame.change.dot(given).dot(frame.in_given_block(np.eye(self.rank)))
        return SubspaceMap(frame, read_only(core))

    def lift_covariance(self, covariance: CovarianceLike) -> Covariance:
        """The Q or P of states whose coordinates in the basis have an r x r covariance.

        Parameters
        ----------
        covariance : number, (r,) variances, (r, r) array or sparse matrix
            It may be singular. It is copied.

        Returns
        -------
        (d, d) covariance
            ``basis @ covariance @ basis.T``, held as r x r numbers beside the basis.

        Examples
        --------
        >>> Subspace([[1.0], [2.0]]).lift_covariance(4.0).diagonal()
        array([ 4., 16.])
        """
        root = as_covariance(covariance, self.rank, "covariance").root
        return SubspaceCovariance(self._frame, read_only(self._frame.change.dot(root)))

    def place_sensors(
        self,
        count: int,
        *,
        existing: SensorsLike | None = None,
        candidates: SensorsLike | FieldsLike | None = None,
        noise: float | None = None,
    ) -> np.ndarray:
        """Choose where to measure: each sensor in turn removes the most variance that is left.

        The variance is that of `covariance`, summed in the state's own units, so a variable with
        large numbers draws the sensors. Any `outside_variance` counts as noise in the readings. The
        cost is O(d r^2) once, and O(d r) for each sensor.

        Parameters
        ----------
        count : int
            How many sensors to add.
        existing : table, (m, k) array or (m, d) matrix, optional
            Sensors that are there already: positions as `Grid.sensors` takes them, a table of their
            readings, or their H. With no grid, entries of the state or H. A sensor that is listed
            twice counts once.
        candidates : boolean mask, or sites as for `existing`, optional
            Where the new sensors may go: by default, anywhere. They still serve the whole field. A
            mask is a field or a (d,) array. A site stands for its nearest valid cell, and a table's
            rows that are far off the grid are left out.
        noise : float, optional
            The standard deviation of a reading's error; by default 0.15 of the typical spread.

        Returns
        -------
        (count,) array
            The best sensor first, so the first k are the choice for k sensors. With a grid it is a
            structured array of the coordinates, any `variable`, and the state's `entry`, which
            `Grid.sensors` and `pandas.DataFrame` take as it is. With no grid it holds the entries.

        Examples
        --------
        >>> Subspace([[1.0, 0.0], [3.0, 0.0], [0.0, 2.0]]).place_sensors(2, noise=1.0)
        array([1, 2])
        """
        if noise is None:
            noise = NOMINAL_NOISE * np.sqrt(row_squares(self.basis).mean())
        outside = 0.0 if self._outside is None else self._outside
        errors = np.full(self.dim, noise_level(noise) ** 2) + outside
        as_matrix = partial(sensor_matrix, grid=self.grid, size=self.dim)
        allowed = allowed_entries(candidates, self.grid, self.dim, as_matrix)
        entries = best_entries(self.basis, errors, count, as_matrix(existing), allowed)
        return entries if self.grid is None else site_table(self.grid, entries)

    def save(self, path: FilePath) -> None:
        """Write the subspace to an ``.npz`` file, atomically.

        Parameters
        ----------
        path : str or path
            Where to write. No suffix is added, and a file that is there is replaced.
        """
        self._write(path)

    @classmethod
    def load(cls, path: FilePath) -> Subspace:
        """Read what `save` wrote.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        Subspace
            The subspace that was saved, with its grid if it had one.

        Raises
        ------
        ValueError
            If the file is damaged, is of another kind, or comes from a newer release.
        """
        return cls._read(path)

    def __repr__(self) -> str:
        held = np.nan if self._total is None else self.energy[self.rank - 1]
        energy = "" if np.isnan(held) else f", {held:.1%} of the variance"
        gaps = f", {100 * self.filled:.3g}% of the values filled" if self.filled else ""
        gaps += f", empty snapshots skipped: {self.skipped}" if self.skipped else ""
        return f"<Subspace of rank {self.rank} in {self.dim} dimensions{energy}{gaps}>"


def _enough(found: Components, wanted: Wanted, holder: str) -> Components:
    rank = found.basis.shape[1]
    if rank < (wanted.rank or 1):
        raise ValueError(
            f"rank must be at most {rank}, the number of independent directions that {holder}, "
            f"got {wanted.rank or 1}. "
            + ("Lower it, or give energy=." if rank else "Nothing varies.")
        )
    return found
