"""How far one step's readings lie from the forecast, and the running factor that follows."""

from typing import NamedTuple

import numpy as np

from reducedkf.linalg.factor import (
    EPS,
    invert_lower,
    log_determinant,
    lower_root,
    row_blocks,
    row_squares,
    squared_norm,
)

# The running factor's memory from step to step, and the weight of its starting value.
_DISCOUNT, _PRIOR_WEIGHT = 0.9, 10.0


class CellInnovation:
    """Residuals y from the forecast, which should have the covariance S = A A' + diag(R).

    With G = R^-1/2 A and (I + G'G)^-1 = W'W, it follows that R^1/2 S^-1 R^1/2 = I - G W'W G'.
    So nothing here is m x m, and the cost is linear in the number m of readings. A whole field may
    be read at once, so G is formed in blocks of rows, and A is not kept. The core's
    `RidgeInnovation` would keep it, and lacks the diagonal of S^-1 that shows outliers.
    """

    def __init__(self, residuals: np.ndarray, root: np.ndarray, variances: np.ndarray) -> None:
        self.residuals, self.variances = residuals, variances
        #: The diagonal of S.
        self.expected_squares = row_squares(root) + variances
        # Fewer readings than columns have a smaller root that serves as well.
        A = lower_root(root) if len(root) < root.shape[1] else root
        deviations, blocks = np.sqrt(variances), list(row_blocks(*A.shape))
        information_root = np.eye(A.shape[1])
        for rows in blocks:
            information_root = lower_root(information_root, A[rows].T / deviations[rows])
        W = self._whitener = invert_lower(information_root)
        leverages = np.concatenate([row_squares(A[rows].dot(W.T)) for rows in blocks]) / variances
        #: The correction of the state, in units of the forecast's standard deviations.
        self.correction = W.T.dot(W.dot((residuals / variances).dot(A)))
        #: S^-1 y, and the diagonal of S^-1.
        self.weighted = (residuals - A.dot(self.correction)) / variances
        self.precisions = np.maximum(1 - leverages, EPS) / variances

    def deviance(self) -> float:
        """y' S^-1 y + log det S."""
        log_det_S = np.log(self.variances).sum() - log_determinant(self._whitener)
        return float(self.residuals.dot(self.weighted) + log_det_S)

    def correction_covariance(self) -> np.ndarray:
        """The covariance that `correction` should have."""
        return np.eye(len(self._whitener)) - self._whitener.T.dot(self._whitener)


class RunningFactor(NamedTuple):
    """Widens the variances by how long the recent corrections were, against their expectation."""

    excess: float = 0.0
    information: float = 0.0

    @property
    def value(self) -> float:
        # Short corrections need not mean a calm field: an overstated noise or a biased station
        # gives them too. So the factor only ever widens.
        return 1 + max(self.excess, 0.0) / (self.information + _PRIOR_WEIGHT)

    def after(self, innovation: CellInnovation | None) -> "RunningFactor":
        """The factor one step later. With no readings it fades towards 1."""
        excess, information = _DISCOUNT * self.excess, _DISCOUNT * self.information
        if innovation is not None:
            expected = innovation.correction_covariance()
            excess += squared_norm(innovation.correction) - expected.trace()
            information += squared_norm(expected)
        return RunningFactor(excess, information)
