"""The gate, which tells a wild reading from a wrong forecast."""

import numpy as np

# The median of the absolute value of a standard normal number.
NORMAL_MEDIAN = 0.6745


def outliers(y: np.ndarray, variances: np.ndarray, gate: float) -> np.ndarray:
    """Which residuals y lie more than `gate` of their standard deviations out.

    When most sensors disagree with the forecast, the forecast is at fault. So the gate widens by
    as much as the median residual is too large, and always keeps half of the readings.
    """
    deviations = np.abs(y) / np.sqrt(np.maximum(variances, np.finfo(float).tiny))
    if deviations.max() <= gate:
        return np.zeros(len(y), dtype=bool)
    return deviations > gate * max(1.0, typical_deviation(deviations))


def typical_deviation(sizes: np.ndarray) -> float:
    """The standard deviation of normal numbers with these absolute values, wild ones aside."""
    return float(np.median(sizes)) / NORMAL_MEDIAN
