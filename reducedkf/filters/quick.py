"""The commonest step of a small filter with no subspace, in as few calls as it can take.

At d = 7 the cost of a step is the number of Python and NumPy calls, not the arithmetic. So this
module spells out `core.dense`'s step once more, with BLAS calls that multiply and add at once.
The cache keeps its checked matrices in Fortran order, which these calls take without a copy.
It serves plain float arrays and a P that is as the last step left it. For anything else it
declines, and the general route handles the input or explains what is wrong with it.
"""

from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np
from scipy.linalg.blas import dasum, ddot, dgemm, dgemv, dsyrk
from scipy.linalg.lapack import dposv, dpotrf
from scipy.sparse.linalg import LinearOperator

from reducedkf.callbacks.maps import one_output, require_finite_output
from reducedkf.callbacks.measurement import require_count, require_jacobian
from reducedkf.core.analysis import Readings
from reducedkf.core.dense import PLAIN_SHARPNESS
from reducedkf.core.gaussian import DenseGaussian
from reducedkf.core.innovation import WhitenedInnovation
from reducedkf.core.propagate import Product, Propagated
from reducedkf.filters.compat.display import Shown
from reducedkf.filters.compat.record import UpdateRecord
from reducedkf.filters.inputs import as_tuple
from reducedkf.linalg.checks import FLOAT
from reducedkf.linalg.factor import invert_lower
from reducedkf.linalg.frame import FULL_SPACE

# The largest d and m. Below it SciPy's BLAS starts no threads to compete with NumPy's.
_LIMIT = 24
_VECTOR_SHAPES = {shape: n for n in range(1, _LIMIT + 1) for shape in ((n,), (n, 1))}
_array, _inv = np.ndarray, np.linalg.inv
# These indices into a flattened matrix copy one triangle over the other.
_MIRRORS = [np.maximum(i, i.T) for i in (np.arange(n * n).reshape(n, n) for n in range(_LIMIT + 1))]


def ready(kf: Any) -> int:
    """d, if the filter's x and P allow a quick step, or else 0. Only a dense P lacks a root."""
    x, shown = kf.x, kf._shown
    if shown is None or shown.root is not None or type(x) is not _array or x.dtype != FLOAT:
        return 0
    P = shown.P
    d = len(P)
    if kf.P is not P or _VECTOR_SHAPES.get(x.shape) != d:
        return 0
    return d if P.tobytes() == shown.key and isfinite(dasum(x)) else 0


def readings(z: Any) -> np.ndarray | None:
    """A flat copy of z, if it is a short vector of floats with no gaps."""
    if type(z) is not _array or z.dtype != FLOAT:
        return np.array([z]) if isinstance(z, float) and isfinite(z) else None
    return z.copy().ravel() if z.shape in _VECTOR_SHAPES and isfinite(dasum(z)) else None


def predict(kf: Any, F: Any, Q: Any) -> bool:
    """Take a step with no control and no fading, or return False."""
    d = ready(kf)
    if not d:
        return False
    cache = kf._engine.cache
    F, Q = cache.F.get(F, d, "F"), cache.Q.get(Q, d, "Q").array
    root, failed = dpotrf(kf._shown.P.T, 1)
    if failed or type(F) is not _array:
        return False
    P = dsyrk(1.0, dgemm(1.0, F, root), 1.0, Q).ravel("F")[_MIRRORS[d]]
    x = F.dot(kf.x)
    if not isfinite(dasum(P) + dasum(x)):
        return False
    kf._bind(x=x, P=P, x_prior=x.copy(), P_prior=P.copy(), _shown=Shown(P, None))
    return True


def update(kf: Any, z: Any, H: Any, R: Any) -> bool:
    """Take in linear readings, or return False."""
    d = ready(kf)
    if not d or kf._built_with_gate or isinstance(H, LinearOperator) or (z := readings(z)) is None:
        return False
    H = kf._engine.cache.H.get(H, d, "H")
    return len(H) == len(z) and _correct(kf, z, dgemv(-1.0, H, kf.x, 1.0, z), H, R)


def update_extended(
    kf: Any, z: Any, HJacobian: Any, Hx: Any, R: Any, args: Any, hx_args: Any
) -> bool:
    """Take in readings through filterpy's two callbacks, or return False before calling them."""
    d = ready(kf)
    if not d or kf._built_with_gate or (z := readings(z)) is None:
        return False
    H = kf._engine.cache.H.get(HJacobian(kf.x.copy(), *as_tuple(args)), d, "HJacobian")
    predicted = one_output(Hx(kf.x.copy(), *as_tuple(hx_args)), "Hx", None)
    if not len(H) == len(z) == len(predicted) or not isfinite(dasum(predicted)):
        require_count(len(z), len(require_finite_output(predicted, "Hx")), "what Hx gives")
        require_jacobian(H.shape, len(z))
    return _correct(kf, z, z - predicted, H, R)


def _correct(kf: Any, z: np.ndarray, y: np.ndarray, H: np.ndarray, R: Any) -> bool:
    cache, x, P, m = kf._engine.cache, kf.x, kf._shown.P.T, len(z)
    noise = cache.dense_noise(cache.R.get(R, m, "R"))
    weights = noise.weights
    HP = dgemm(1.0, H, P)
    S = dgemm(1.0, HP, H, 1.0, noise.array, 0, 1)
    root, gain, failed = dposv(S, HP, 1)  # the gain's transpose
    plain = weights is not None and ddot(weights, S, m, 0, 1, 0, m + 1) < PLAIN_SHARPNESS
    if failed or not plain or kf.inv is not _inv:
        prior = DenseGaussian(x.ravel(), kf._shown.P)
        seen = Propagated(prior, np.zeros(m), Product(H, FULL_SPACE))
        posterior, innovation = kf._update_rule()(prior, seen, Readings(y, None, noise.R))
        kf._commit_update(posterior, UpdateRecord(FULL_SPACE, z, None, innovation))
        return True
    P = dgemm(-1.0, HP, gain, 1.0, P, 1).ravel("F")[_MIRRORS[len(P)]]
    x, record = dgemv(1.0, gain, y, 1.0, x, 0, 1, 0, 1, 1), QuickRecord(z, (y, S, root, HP))
    kf._bind(x=x, P=P, x_post=x.copy(), P_post=P.copy(), _shown=Shown(P, None), _record=record)
    if kf._journal is not None:
        kf._journal.append(kf._record)
    return True


class QuickRecord(UpdateRecord):
    """A record that leaves even its innovation for later."""

    basis, present = FULL_SPACE, None

    def __init__(self, z: np.ndarray, parts: tuple[np.ndarray, ...]) -> None:
        self.z, self.size, self._parts = z, len(z), parts

    @cached_property
    def innovation(self) -> WhitenedInnovation:  # type: ignore[override]
        y, S, root, HP = self._parts
        whitener = invert_lower(np.tril(root))
        return WhitenedInnovation(y, S, whitener, whitener.dot(HP))
