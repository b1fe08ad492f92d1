"""filterpy's objects for sigma points, and the record of the latest points."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from reducedkf.core.gaussian import Gaussian
from reducedkf.core.sigma_points import SigmaRule, cholesky_factor, scaled_points, sigma_rule
from reducedkf.linalg.checks import real_array, require_finite
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.frame import Shared
from reducedkf.pickles import Versioned
from reducedkf.typing import CovarianceLike, SigmaPoints

_FILTERPY_CLASSES = ("MerweScaledSigmaPoints", "JulierSigmaPoints", "SimplexSigmaPoints")


class DefaultPoints(Versioned):
    """The points of a filter that was given none: Merwe's, with alpha^2 = 3 / n and beta = 2."""

    beta, kappa = 2.0, 0.0

    def __init__(self, n: int) -> None:
        self.n, self.alpha = n, math.sqrt(3 / n)
        _, self.Wm, self.Wc = scaled_points(n)

    def num_sigmas(self) -> int:
        return 2 * self.n + 1

    def sigma_points(self, x: ArrayLike, P: CovarianceLike) -> np.ndarray:
        return real_array(x, "x").ravel() + scaled_points(self.n)[0].dot(_upper_root(P, self.n))


class Points(Shared, Versioned):
    """A checked points object, with its weights, for n directions in a state of d entries.

    Attributes
    ----------
    rule : SigmaRule or None
        None for weights that give no root of a covariance.
    unit : (k, n) array or None
        The rule's points, if the object would put its own just there, along a Cholesky factor.
    """

    def __init__(self, points: SigmaPoints, Wm: ArrayLike, Wc: ArrayLike, d: int, n: int) -> None:
        self._points, self._key = points, _key(points, Wm, Wc, d)
        self.Wm, self.Wc = (
            require_finite(real_array(weights, name), name).flatten()
            for weights, name in ((Wm, "Wm"), (Wc, "Wc"))
        )
        self.subtracts_plainly = getattr(points, "subtract", np.subtract) is np.subtract
        is_known = type(points) is DefaultPoints or (
            type(points).__module__.startswith("filterpy.")
            and type(points).__name__ in _FILTERPY_CLASSES
        )
        self.rule: SigmaRule | None = None
        if self.subtracts_plainly:
            self.rule = sigma_rule(self.drawn(np.zeros(n), np.eye(n)), self.Wm, self.Wc)
        is_standard = is_known and _has_usual_root(points)
        self.unit = self.rule.points if is_standard and self.rule is not None else None

    def serves(self, points: SigmaPoints, Wm: ArrayLike, Wc: ArrayLike, d: int) -> bool:
        """Whether these are still what it was made from."""
        return points is self._points and _key(points, Wm, Wc, d) == self._key

    def drawn(self, x: np.ndarray, P: np.ndarray) -> np.ndarray:
        """The (k, n) points that the object itself gives, with a root that takes a singular P."""
        points: Any = self._points
        if getattr(points, "sqrt", None) is scipy.linalg.cholesky:
            points = copy.copy(points)
            points.sqrt = _upper_root
        name = "The result of points.sigma_points"
        drawn = np.array(require_finite(real_array(points.sigma_points(x, P), name), name))
        if not drawn.shape == (len(self.Wm), len(x)) == (len(self.Wc), len(x)):
            raise ValueError(
                f"points must give one row of {len(x)} entries for each weight, got shape "
                f"{drawn.shape} beside {len(self.Wm)} weights in Wm and {len(self.Wc)} in Wc."
            )
        return drawn


class Sigmas(NamedTuple):
    """What `sigmas_f` or `sigmas_h` shows: `rows`, or else the points of `state` times `matrix`."""

    rows: np.ndarray | None = None
    state: Gaussian | None = None
    matrix: Any = None


class SigmaRecord(Versioned):
    """The latest points and their images under h, each worked out only if it is read."""

    def __init__(self, f: Sigmas, h: Sigmas) -> None:
        self.f, self.h = f, h

    def __getstate__(self) -> dict[str, tuple[object, ...]]:
        return {"f": tuple(self.f), "h": tuple(self.h)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.f, self.h = Sigmas(*state["f"]), Sigmas(*state["h"])


def require_points(points: object, n: int, meaning: str) -> None:
    """Refuse an object that gives no sigma points for n numbers. `meaning` says what n counts."""
    if lacks := [name for name in ("Wm", "Wc", "sigma_points") if not hasattr(points, name)]:
        raise TypeError(
            f"points must have Wm, Wc, num_sigmas() and sigma_points(x, P), got "
            f"{type(points).__name__}, which lacks {lacks[0]}. Leave it out for the default."
        )
    if (found := getattr(points, "n", n)) != n:
        raise ValueError(
            f"points.n must be {n}, which is {meaning}, got {found}. Build the points with n={n}, "
            "or leave them out for the default."
        )


def _has_usual_root(points: object) -> bool:
    return getattr(points, "sqrt", scipy.linalg.cholesky) is scipy.linalg.cholesky


def _upper_root(P: CovarianceLike, size: int | None = None) -> np.ndarray:
    return cholesky_factor(as_covariance(P, size or np.shape(P)[0], "P").root).T  # type: ignore[arg-type]


def _key(points: object, Wm: ArrayLike, Wc: ArrayLike, d: int) -> tuple[object, ...]:
    options = getattr(points, "__dict__", {}).get
    weights = np.asarray(Wm).tobytes(), np.asarray(Wc).tobytes()
    return d, weights, options("alpha"), options("kappa"), options("sqrt"), options("subtract")
