"""Step 5, patch by patch: each sees the sensors near it, whose R^-1 fades with distance.

A patch has the whitened and tapered images Y = W^1/2 R^-1/2 H L and residual y. It moves the mean
by L (I + Y'Y)^-1 Y'y, and multiplies L by the symmetric root (I + Y'Y)^-1/2. That root changes L
least, so the patches agree where they overlap. This is the analysis of the LETKF.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reducedkf.core.analysis import Readings
from reducedkf.core.gaussian import Gaussian
from reducedkf.core.innovation import Innovation, MarginalInnovation
from reducedkf.core.moving import Earlier, MovingBasis, MovingGaussian, as_moving
from reducedkf.core.patches import Patches
from reducedkf.core.propagate import Propagated, whole
from reducedkf.linalg.covariance import DiagonalCovariance
from reducedkf.linalg.factor import variances_of


def local_update(
    patches: Patches, prior: Gaussian, seen: Propagated, readings: Readings
) -> tuple[Gaussian, Innovation]:
    """The estimate after the readings. `patches` read all the sensors, gaps or not."""
    if not any(chunk.reads.levels.any() for chunk in patches):
        raise ValueError(
            "The taper must have a sensor within its cutoff of a point, got none, so no reading "
            "would count. Check that the points, the sensors and the cutoff share their units."
        )
    prior, images, root = as_moving(prior), whole(seen.images), prior.root
    y, noise = readings.residual(seen), _independent_variances(readings)
    innovation = MarginalInnovation(y, readings.reported(variances_of(images, root)), noise)
    # A sensor that did not report keeps its place, and gets no weight.
    residual, scale = np.zeros((2, len(images)))
    reported = slice(None) if readings.present is None else readings.present
    residual[reported], scale[reported] = y, 1 / np.sqrt(noise)

    # The earlier states get the same corrections as the present one.
    earlier = prior.experience.earlier
    bases = [prior.basis.vectors, *(each.vectors for each in earlier)]
    shifts = [np.zeros((len(each), 1)) for each in bases]
    factors = [np.zeros((len(each), root.shape[1])) for each in bases]
    for chunk in patches:
        sensors = chunk.reads.sources
        both = np.column_stack([images[sensors].dot(root), residual[sensors]])
        both = chunk.reads.weighted(scale[sensors, None] * both)
        correction = _Correction.of(both[..., :-1], both[..., -1:])
        for vectors, shift, factor in zip(bases, shifts, factors, strict=True):
            rows = vectors.take(chunk.inner, axis=0) @ root
            chunk.add(rows @ correction.weights, shift)
            chunk.add(correction.narrowed(rows), factor)

    earlier = tuple(
        Earlier(each.mean + shift[:, 0], factor, each.rest)
        for each, shift, factor in zip(earlier, shifts[1:], factors[1:], strict=True)
    )
    mean, experience = prior.mean + shifts[0][:, 0], replace(prior.experience, earlier=earlier)
    posterior = MovingGaussian(mean, MovingBasis(factors[0]), np.eye(root.shape[1]), experience)
    return posterior, innovation


class _Correction(NamedTuple):
    """For n patches: the (n, r, 1) `weights` (I + Y'Y)^-1 Y'y, and Y'Y = D D'.

    D is `directions`. Its columns are orthogonal, and have the squared lengths `values`.
    """

    weights: np.ndarray
    directions: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, Y: np.ndarray, y: np.ndarray) -> "_Correction":
        """From the eigenvectors of Y Y' or of Y'Y, whichever is smaller."""
        transposed = Y.swapaxes(1, 2)
        has_few_sensors = Y.shape[1] < Y.shape[2]
        values, vectors = np.linalg.eigh(Y @ transposed if has_few_sensors else transposed @ Y)
        values = np.maximum(values, 0.0)[:, None]
        if has_few_sensors:
            directions = transposed @ vectors
            weights = (directions / (1 + values)) @ (vectors.swapaxes(1, 2) @ y)
        else:
            directions = vectors * np.sqrt(values)
            weights = (vectors / (1 + values)) @ (vectors.swapaxes(1, 2) @ (transposed @ y))
        return cls(weights, directions, values)

    def narrowed(self, rows: np.ndarray) -> np.ndarray:
        """The (n, width, r) rows of L, times (I + Y'Y)^-1/2."""
        roots = np.sqrt(1 + self.values)
        along = rows @ self.directions / (roots * (1 + roots))
        return rows - along @ self.directions.swapaxes(1, 2)


def _independent_variances(readings: Readings) -> np.ndarray:
    """The noise variances of the sensors that reported."""
    R = readings.reported_noise()
    if not isinstance(R, DiagonalCovariance) or R.singular:
        found = "a zero variance" if isinstance(R, DiagonalCovariance) else "correlations"
        raise ValueError(
            f"With a taper and a MovingSubspace, R must be diagonal and positive, got {found}. "
            "Give each sensor a variance of its own, or leave the taper out."
        )
    return R.diagonal()
