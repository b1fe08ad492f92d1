"""Maximises a costly function on the unit cube, with no derivatives, a batch of points at a time.

The function may be noisy, and minus infinity in places. A coarse scan finds the best region. Then
a stencil moves and shrinks around the best point so far, and a quadratic through the stencil
proposes one more point. A proposal counts only if its value is better, so a cliff cannot mislead.
"""

import itertools
from collections.abc import Generator

import numpy as np

# Yields (n, dim) points and is sent their (n,) values, so the caller decides where they are run.
Search = Generator[np.ndarray, np.ndarray, None]

_MOST_ROUNDS = 60
_SHRINK = 3.0
# How far the quadratic is trusted, in stencil widths.
_REACH = 2.0


def search(widths: np.ndarray, resolution: float, flat: float) -> Search:
    """The points to try, for parameters whose logarithms span the (dim,) `widths`.

    It ends when the stencil is finer than `resolution` in every logarithm, or when no value on
    it differs from the best by `flat`.
    """
    points, step = _scan(widths)
    values = yield points
    best, top = points[values.argmax()], values.max()
    if not len(widths) or top == -np.inf:
        return
    best, top = yield from _climb(best, top, step, widths, resolution, flat)
    if len(widths) > 1:
        # A parameter that has become negligible leaves a plateau. Look across each axis once more.
        axes, levels = np.eye(len(widths), dtype=bool), np.linspace(0, 1, 9)
        points = np.array([np.where(axis, level, best) for axis in axes for level in levels])
        values = yield points
        if values.max() > top + flat:
            yield from _climb(points[values.argmax()], values.max(), step, widths, resolution, flat)


def _climb(
    best: np.ndarray, top: float, step: float, widths: np.ndarray, resolution: float, flat: float
) -> Generator[np.ndarray, np.ndarray, tuple[np.ndarray, float]]:
    """From the point `best` with the value `top`, to the nearest peak and its value."""
    stencil = _stencil(len(widths))
    for _ in range(_MOST_ROUNDS):
        centre = np.clip(best, step, 1 - step)
        points = np.clip(centre + step * stencil, 0, 1)
        values = yield points
        settled = values.max() <= top and values.min() > top - flat
        if np.isfinite(values).all() and np.ptp(values) > 0:
            low, high = np.maximum(-centre / step, -_REACH), np.minimum((1 - centre) / step, _REACH)
            proposal = np.clip(centre + step * _peak(stencil, values, low, high), 0, 1)[None]
            points, values = np.vstack([points, proposal]), np.append(values, (yield proposal))
        moved, gain = 0.0, values.max() - top
        if gain > 0:
            moved = np.abs(points[values.argmax()] - best).max()
            best, top = points[values.argmax()], values.max()
        if moved < 0.99 * step:
            step /= _SHRINK
        elif moved > 0.99 * _REACH * step:
            step = min(2 * step, 0.25)
        if (settled and gain < flat) or step * widths.max() < resolution:
            break
    return best, top


def _scan(widths: np.ndarray) -> tuple[np.ndarray, float]:
    """Points all over the cube, and half their spacing."""
    dim = len(widths)
    if dim > 3:
        from scipy.stats import qmc  # late, to keep `import reducedkf` quick

        return np.vstack([np.full(dim, 0.5), qmc.Halton(dim, seed=0).random(12 * dim)]), 0.2
    count = 5 if dim < 3 else 4
    if dim == 1:  # about two points a decade
        count = int(np.clip(np.ceil(widths[0] / 1.15) + 1, 5, 25))
    levels = np.linspace(0, 1, count)
    return np.array(list(itertools.product(levels, repeat=dim))), 0.5 / (count - 1)


def _stencil(dim: int) -> np.ndarray:
    """The origin, and steps both ways along each axis and along each pair of axes."""
    axes = np.eye(dim)
    steps = np.array([*axes, *(a + b for a, b in itertools.combinations(axes, 2))])
    return np.vstack([np.zeros(dim), steps, -steps])


def _peak(points: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where the least-squares quadratic through `values` is highest, between `low` and `high`."""
    from scipy.optimize import minimize  # late, to keep `import reducedkf` quick

    count, dim = points.shape
    products = (points[:, :, None] * points[:, None, :]).reshape(count, -1)
    design = np.column_stack([np.ones(count), points, products])
    fit = np.linalg.lstsq(design, (values.max() - values) / np.ptp(values), rcond=1e-10)[0]
    slope, curvature = fit[1 : dim + 1], fit[dim + 1 :].reshape(dim, dim)

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        return x.dot(slope + curvature.dot(x)), slope + 2 * curvature.dot(x)

    box = list(zip(low, high, strict=True))
    return minimize(loss, points[values.argmax()], jac=True, bounds=box, tol=1e-12).x
