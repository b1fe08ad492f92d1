"""The constants of the quasi-geostrophic model, and the formulas that its kernels share."""

from typing import Any, NamedTuple

import numpy as np

from reducedkf.models.base import LANES

# In units of 1,000 km and 10 m/s.
LENGTH, WIDTH = 12.0, 6.3
WINDS = np.array([4.0, 1.0])
BETA, ROSSBY = 1.5, 0.1
TIME_UNIT = 1e5  # seconds
HILL_HEIGHT = 2000.0  # metres
COUPLING_DEPTH = 1e4  # metres: (f0 L)^2 / (g dtheta / theta)

HALO = 4  # rows of wall values on each side: a whole cubic stencil fits beyond a wall
FARTHEST = 1e15  # cells: a departure point beyond this has no fraction left, and gives NaN


class Channel(NamedTuple):
    """The constants of one model, in which q = A psi + background.

    Sines in y and the two vertical modes turn A into one periodic second difference in x for
    each of 2 ny modes. The modes are padded with zeros to M, a multiple of `LANES`.
    """

    dx: float
    dy: float
    courant: float  # dt / (2 dx dy): turns a centred difference of psi into cells travelled
    substeps: int
    coupling: np.ndarray  # (2,): F_1 and F_2
    north_psi: np.ndarray  # (2,); psi is zero on the south wall
    wall_q: np.ndarray  # (2, 2, nx)
    background: np.ndarray  # (2, ny, nx)
    to_modes: np.ndarray  # (M, M)
    from_modes: np.ndarray  # (M, M)
    decay: np.ndarray  # (M,): on a mode, A = (1 - decay E) (1 - decay / E), E the shift in x


def zonal_flow(ny: int, nx: int) -> np.ndarray:
    """The (2, ny, nx) stream function of the mean winds."""
    return -WINDS[:, None, None] * np.linspace(0, WIDTH, ny + 2)[1:-1, None] * np.ones(nx)


def build_channel(
    nx: int,
    ny: int,
    depths: tuple[float, float],
    seconds: float,
    substeps: int,
    wall_q: np.ndarray | None,
) -> Channel:
    """Work out the constants for a grid and a pair of depths."""
    dx, dy = LENGTH / nx, WIDTH / (ny + 1)
    coupling, north_psi = COUPLING_DEPTH / np.array(depths), -WIDTH * WINDS
    i, j = np.arange(1, nx + 1), np.arange(1, ny + 1)[:, None]

    background = np.zeros((2, ny, nx)) + BETA * (j - (ny + 1) // 2) * dy
    hill = np.exp(-(((i - nx // 4) * dx) ** 2) - ((j - 3 * ny // 4) * dy) ** 2)
    background[1] += HILL_HEIGHT / (ROSSBY * depths[1]) * hill
    if wall_q is None:
        psi = zonal_flow(ny, nx)  # linear from wall to wall, so its Laplacian is zero
        q = background - coupling[:, None, None] * (psi - psi[::-1])
        wall_q = np.ascontiguousarray(2 * q[:, [0, -1]] - q[:, [1, -2]])
    background[:, -1] += north_psi[:, None] / dy**2  # the wall's share of the Laplacian

    courant = seconds / TIME_UNIT / (2 * dx * dy)
    modes = _modes(ny, dx, dy, coupling)
    return Channel(dx, dy, courant, substeps, coupling, north_psi, wall_q, background, *modes)


def _modes(
    ny: int, dx: float, dy: float, coupling: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    waves = np.arange(1, ny + 1)
    angles = np.pi * waves / (ny + 1)
    sines = np.sqrt(2 / (ny + 1)) * np.sin(np.outer(waves, angles))
    top, bottom = coupling / coupling.sum()
    to_modes = np.kron([[bottom, top], [1, -1]], sines)  # barotropic, then baroclinic
    from_modes = np.kron([[1, top], [1, -bottom]], sines)

    # A mode obeys psi[i - 1] - (2 + s) psi[i] + psi[i + 1] = dx^2 p[i], and decay + 1 / decay
    # = 2 + s factorises the left side. The scale that is left over goes into `to_modes`.
    s = dx**2 * np.add.outer([0, coupling.sum()], (2 * np.sin(angles / 2) / dy) ** 2).ravel()
    decay = 2 / (2 + s + np.sqrt(s * (s + 4)))
    to_modes *= -(dx**2) * decay[:, None]
    padding = (0, -2 * ny % LANES)
    return np.pad(to_modes, padding), np.pad(from_modes, padding), np.pad(decay, padding)


def cubic_weights(t: Any) -> tuple[Any, Any, Any, Any]:
    """Lagrange weights of the nodes -1, 0, 1 and 2 at the position t."""
    inner, outer = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
    return inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)


def cubic_slopes(t: Any) -> tuple[Any, Any, Any, Any]:
    """The derivatives of `cubic_weights`."""
    h = t * t * 0.5
    return t - h - 1 / 3, 3 * h - 2 * t - 0.5, 1 + t - 3 * h, h - 1 / 6
