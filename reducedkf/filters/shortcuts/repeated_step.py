"""A short cut through a reduced step whose sparse F or H, and whose Q or R, are the last step's.

It hands what the cache holds straight to the core's r x r arithmetic, so it gives the same bits as
the way through `core/algorithms.py`. Each function returns False, having changed nothing, if the
step is of any other kind.
"""

from typing import TYPE_CHECKING

import numpy as np

from reducedkf import compiled
from reducedkf.core.analysis import RidgeInnovation
from reducedkf.core.gaussian import Gaussian
from reducedkf.filters.cache import ReducedCache
from reducedkf.filters.compat.record import UpdateRecord
from reducedkf.linalg.checks import FLOAT, all_finite
from reducedkf.linalg.operators import CSR

if TYPE_CHECKING:
    from reducedkf.filters.base import Filter

_INVERSE = np.linalg.inv


def predict(kf: "Filter", F: object, Q: object) -> bool:
    """Advance x and P, with no control and no fading."""
    if (cache := _cache_for(kf, F)) is None:
        return False
    x, shown = kf._checked_state()
    if (known := cache.known_forecast(F, Q, x)) is None:
        return False
    mean, projection, split = known
    if (root := projection.prior_root(split, shown.root)) is None:
        return False
    prior = Gaussian(mean, kf._engine.basis, root)
    if not prior.is_finite():
        return False
    kf._commit_estimate("prior", mean, kf._engine.display.show(prior))
    return True


def update(kf: "Filter", z: object, H: object, R: object) -> bool:
    """Correct x and P with a flat array of readings that has no gaps."""
    if (cache := _cache_for(kf, H)) is None or kf._built_with_gate or kf.inv is not _INVERSE:
        return False
    if type(z) is not np.ndarray or z.dtype != FLOAT or not all_finite(z):
        return False
    x, shown = kf._checked_state()
    if (known := cache.known_sensors(H, R, x)) is None:
        return False
    predicted, sensors = known
    if z.shape != predicted.shape or sensors.R.singular:
        return False
    basis = kf._engine.basis
    innovation = RidgeInnovation(shown.root, sensors, z - predicted)
    posterior = innovation.posterior(Gaussian(x, basis, shown.root))
    record = UpdateRecord(basis, z.copy(), None, innovation)
    kf._commit_record(record, posterior.mean, kf._engine.display.show(posterior))
    return True


def _cache_for(kf: "Filter", matrix: object) -> ReducedCache | None:
    """The filter's cache, if the short cut serves this filter and this matrix."""
    cache = kf._engine.cache
    if type(matrix) in CSR and type(cache) is ReducedCache and compiled.kernels:
        return cache if kf.center == "forecast" else None
    return None
