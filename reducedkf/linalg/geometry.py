"""Points on flat, periodic and spherical domains, laid out so that distance is Euclidean.

A periodic axis becomes a circle and the globe a sphere, and distances run along chords. Unlike
arcs, chords keep every kernel and taper positive definite, and for near points the two agree.
"""

from typing import Any

import numpy as np

from reducedkf.linalg.checks import positive_number, real_array, require_finite


def locations(value: Any, name: str) -> np.ndarray:
    """Checked (n, k) points from an (n,) or (n, k) array."""
    array = require_finite(real_array(value, name), name)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} must have shape (n,) or (n, k), got {array.shape}.")
    return array.reshape(len(array), -1)


def rolled_up(points: np.ndarray, period: Any) -> np.ndarray:
    """(n, k) points with each periodic axis replaced by the two coordinates of a circle."""
    axes = points.shape[1]
    periods = list(period) if np.iterable(period) else [period] * axes
    if len(periods) != axes:
        raise ValueError(
            f"period must be one value, or one for each of the {axes} axes of the points, got "
            f"{period!r}. Use None for an axis that is not periodic."
        )
    columns = []
    for values, length in zip(points.T, periods, strict=True):
        if length is None:
            columns.append(values)
        else:
            radius = positive_number(length, "period") / (2 * np.pi)
            columns += [radius * np.cos(values / radius), radius * np.sin(values / radius)]
    return np.stack(columns, axis=1)


def on_sphere(points: np.ndarray) -> np.ndarray:
    """(latitude, longitude) rows in degrees, on a sphere where a degree of arc has length 1."""
    if points.shape[1] != 2 or np.abs(points[:, 0]).max() > 90.001:
        raise ValueError(
            "On the sphere, points must be (latitude, longitude) rows in degrees, got shape "
            f"{points.shape} with {np.abs(points[:, 0]).max():g} in the first column. Are the "
            "columns swapped?"
        )
    north, east = np.radians(points.T)
    unit = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return np.degrees(np.stack(unit, axis=1))


def laid_out(points: np.ndarray, period: Any, sphere: bool) -> np.ndarray:
    """(n, k) points `on_sphere`, or else `rolled_up`."""
    if sphere and period is not None:
        raise ValueError("Give either period= or sphere=True, got both. The sphere wraps around.")
    return on_sphere(points) if sphere else rolled_up(points, period)


def require_degrees(length: float, name: str) -> None:
    """Refuse a distance on the sphere that can only be in other units, such as kilometres."""
    if 360 < length < np.inf:
        raise ValueError(
            f"On the sphere, {name} is in degrees of arc (111 km each on Earth), got {length:g}. "
            "For the points' own units, pass sphere=False."
        )


def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The (..., a, b) distances between (..., a, k) and (..., b, k) points."""
    squares: Any = 0.0
    for axis in range(first.shape[-1]):
        gaps = first[..., :, None, axis] - second[..., None, :, axis]
        gaps *= gaps
        gaps += squares
        squares = gaps
    return np.sqrt(squares, out=squares)
