"""The Kalman step with no subspace, on the covariance P itself.

That is the quick route, and accurate for well-conditioned problems. After readings far sharper than
the prior, or with a singular P, the estimate keeps a root until P is well conditioned again.
"""

import numpy as np

from reducedkf.core.analysis import Readings
from reducedkf.core.gaussian import DenseGaussian, Gaussian
from reducedkf.core.innovation import Innovation, WhitenedInnovation
from reducedkf.core.projection import Forecast
from reducedkf.core.propagate import Product, Propagated, whole
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.factor import SMALL, cholesky, invert_lower, lower_root, times_lower
from reducedkf.linalg.frame import FULL_SPACE

# An update that shrinks a variance by a factor s loses log10(s) digits to cancellation.
PLAIN_SHARPNESS = 1e4
JOSEPH_SHARPNESS = 1e9
# A root is dropped once no variable is explained by the others to within this part of its variance.
_WELL_CONDITIONED = 1e-6


class NoProjection:
    """Takes a projection's place when there is no subspace: it keeps all of B B' + Q."""

    def __init__(self, Q: Covariance) -> None:
        self.Q, self.array = Q, Q.toarray()

    def __call__(self, moved: Propagated) -> Forecast:
        images, mix = moved.images, moved.mix
        matrix = images.matrix if isinstance(images, Product) else images
        if len(moved.mean) > 2 * SMALL and isinstance(matrix, np.ndarray) and mix.ndim:
            return _DenseForecast(moved, times_lower(matrix, mix), self)
        return _DenseForecast(moved, matrix.dot(mix), self)


class _DenseForecast(Forecast):
    """A forecast whose image is B. It leaves Q unfactorised unless its root is asked for."""

    basis = FULL_SPACE

    def __init__(self, moved: Propagated, B: np.ndarray, projection: NoProjection) -> None:
        self.moved, self.mean, self.image, self._projection = moved, moved.mean, B, projection

    @property
    def noise(self) -> np.ndarray:  # type: ignore[override]
        return self._projection.Q.root

    def prior(self) -> Gaussian:
        B, source, root = self.image, self.moved.source, None
        # In this form F P F' is symmetric and semi-definite.
        P = B.dot(B.T)
        P += self._projection.array
        if isinstance(source, DenseGaussian) and source.kept_root is not None:
            root = lower_root(B, self.noise)
            if (root.diagonal() ** 2 > _WELL_CONDITIONED * P.diagonal()).all():
                root = None
        return DenseGaussian(self.mean, P, root)


class DenseNoise:
    """R as an `array`, with `weights` that turn S's diagonal into the mean ratio of S to R.

    The weights are None for a singular R.
    """

    def __init__(self, R: Covariance) -> None:
        self.R, self.array = R, R.toarray()
        root = None if R.singular else cholesky(self.array)
        self.weights = None if root is None else 1 / (len(R) * root.diagonal() ** 2)


def update(
    prior: DenseGaussian, seen: Propagated, readings: Readings, noise: DenseNoise
) -> tuple[Gaussian, Innovation] | None:
    """x + K y and P - K S K', with S = H P H' + R and K = P H' S^-1, in O(d^2 m).

    Returns None when the readings are so much sharper than the prior that only the square-root
    form is accurate.
    """
    if noise.weights is None:
        return None
    P, H, R, weights = prior.covariance, whole(seen.images), noise.array, noise.weights
    if (present := readings.present) is not None:
        H, R, weights = H[present], R[present][:, present], weights[present]
    HP = H.dot(P)
    S = HP.dot(H.T) + R
    sharpness = weights.dot(S.diagonal())
    root = cholesky(S) if sharpness < JOSEPH_SHARPNESS else None
    if root is None:
        return None
    y, whitener = readings.residual(seen), invert_lower(root)
    cross = whitener.dot(HP)
    posterior = cross.T.dot(cross)
    np.subtract(P, posterior, posterior)
    innovation = WhitenedInnovation(y, S, whitener, cross)
    if sharpness > PLAIN_SHARPNESS:
        # Joseph's form, as a correction that vanishes in exact arithmetic.
        gain = innovation.gain()
        posterior -= (posterior.dot(H.T) - gain.dot(R)).dot(gain.T)
        posterior = (posterior + posterior.T) / 2
    return DenseGaussian(prior.mean + whitener.dot(y).dot(cross), posterior), innovation
