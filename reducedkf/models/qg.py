"""The two-layer quasi-geostrophic model: mid-latitude weather in a channel."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from reducedkf.linalg.checks import positive_number, real_array, require_finite, whole_number
from reducedkf.models.base import BatchedModel, state_rows
from reducedkf.models.qg_channel import LENGTH, WIDTH, build_channel, zonal_flow
from reducedkf.models.qg_numpy import stretched_laplacian
from reducedkf.typing import Backend, Pair, Seed


class TwoLayerQG(BatchedModel):
    """Two layers of quasi-geostrophic flow over a hill, in a channel of 12,000 by 6,300 km.

    It is a `Model` with an exact tangent, and steps many states at once. It holds only constants,
    so it can be pickled, copied and shared between threads.

    The state is the stream function psi, of shape (2, ny, nx), flattened: the top layer first,
    rows running north from wall to wall, columns running east and wrapping round. Each layer's
    potential vorticity is carried by its winds, with semi-Lagrangian cubic interpolation::

        q_1 = Lap psi_1 - F_1 (psi_1 - psi_2) + beta y
        q_2 = Lap psi_2 - F_2 (psi_2 - psi_1) + beta y + hill

    Lengths are in 1,000 km and winds in 10 m/s.

    Parameters
    ----------
    nx, ny : int
        The number of grid points from west to east and from south to north.
    depths : (float, float)
        The depths of the top and bottom layers, in metres. Change them to give a filter a wrong
        model.
    dt : float
        The time step, in seconds.
    substeps : int
        The number of time steps in one call of `step`.
    wall_q : (2, 2, nx) array, optional
        The fixed potential vorticity by layer and wall (south, north), such as another model's
        `wall_q`. By default it is extrapolated from the initial state.
    backend : {"auto", "numpy", "numba"}
        "auto" takes the compiled kernels if Numba is installed. NUMBA_DISABLE_JIT=1 means NumPy.

    Attributes
    ----------
    dim : int
        The size d of the state.
    shape : tuple
        (2, ny, nx), the shape of a state before flattening.
    depths : (float, float)
        The depths of the layers.
    wall_q : (2, 2, nx) array
        The potential vorticity on the walls.
    x : (nx,) array
        The positions of the columns.
    y : (ny,) array
        The positions of the rows.
    points : (d, 2) array
        The entries' positions, for a taper, a kernel or a moving subspace.
    period : tuple
        (12, None), to go with `points`.
    backend : {"numpy", "numba"}
        The kernels in use.

    Notes
    -----
    The paper leaves out most constants of this model. The constants and the scheme here are those
    of the ECMWF model in `OOPS <https://github.com/JCSDA/oops>`_, whose regression norms the tests
    reproduce. The paper used another implementation, which may differ.

    The interpolation has a kink where a departure point crosses the edge of a cell. The tangent is
    exact on either side, but a finite difference that spans a kink is less accurate than usual.

    Examples
    --------
    >>> model = TwoLayerQG()
    >>> model.layers(model.step(model.initial_state())).shape
    (2, 20, 40)
    """

    _kernel_prefix = "qg"

    def __init__(
        self,
        nx: int = 40,
        ny: int = 20,
        *,
        depths: Pair = (6000, 4000),
        dt: float = 3600,
        substeps: int = 6,
        wall_q: ArrayLike | None = None,
        backend: Backend = "auto",
    ) -> None:
        nx, ny = whole_number(nx, "nx", 3), whole_number(ny, "ny", 2)
        if np.shape(depths) != (2,):
            raise ValueError(f"depths must be a pair (top, bottom) in metres, got {depths!r}.")
        top, bottom = (positive_number(depth, "Each of depths") for depth in depths)
        dt, substeps = positive_number(dt, "dt"), whole_number(substeps, "substeps", 1)
        if wall_q is not None:
            wall_q = require_finite(real_array(wall_q, "wall_q"), "wall_q").copy()
            if wall_q.shape != (2, 2, nx):
                raise ValueError(
                    f"wall_q must have shape (2, 2, {nx}): layer, wall, column; got {wall_q.shape}."
                )
        self._depths = top, bottom
        channel = build_channel(nx, ny, self._depths, dt, substeps, wall_q)
        super().__init__(2 * ny * nx, channel, backend)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape (2, ny, nx) of a state before flattening."""
        return self._setup.background.shape

    @property
    def depths(self) -> tuple[float, float]:
        """The depths of the top and bottom layers, in metres."""
        return self._depths

    @property
    def wall_q(self) -> np.ndarray:
        """The (2, 2, nx) potential vorticity by layer and wall (south, north), read-only."""
        return np.broadcast_to(self._setup.wall_q, self._setup.wall_q.shape)

    @property
    def x(self) -> np.ndarray:
        """The (nx,) eastward positions of the columns, in 1,000 km."""
        return np.linspace(0, LENGTH, self.shape[2] + 1)[1:]

    @property
    def y(self) -> np.ndarray:
        """The (ny,) distances of the rows from the south wall, in 1,000 km."""
        return np.linspace(0, WIDTH, self.shape[1] + 2)[1:-1]

    @property
    def points(self) -> np.ndarray:
        """The (d, 2) positions (x, y) of the state's entries. The layers share them."""
        _, y, x = np.meshgrid([0, 1], self.y, self.x, indexing="ij")
        return np.column_stack([x.ravel(), y.ravel()])

    @property
    def period(self) -> tuple[float, None]:
        """The period of each axis of `points`: x wraps round, y does not."""
        return LENGTH, None

    def initial_state(self, rng: Seed = None) -> np.ndarray:
        """The uniform westerly flow, which turns turbulent in about 15 days.

        Parameters
        ----------
        rng : seed or numpy.random.Generator, optional
            If given, faint noise is added, so that each run has its own weather.

        Returns
        -------
        (d,) array
            The stream function.
        """
        psi = zonal_flow(*self.shape[1:]).ravel()
        return psi if rng is None else np.random.default_rng(rng).normal(psi, 1e-3)

    def layers(self, states: ArrayLike) -> np.ndarray:
        """Lay states out as a field for each layer.

        Parameters
        ----------
        states : (n, d) or (d,) array
            One state a row, or one state.

        Returns
        -------
        (n, 2, ny, nx) or (2, ny, nx) array
            The fields, with the top layer first.
        """
        states = state_rows(states, "states", self.dim)
        return states.reshape(states.shape[:-1] + self.shape)

    def potential_vorticity(self, states: ArrayLike) -> np.ndarray:
        """The potential vorticity q of states.

        Parameters
        ----------
        states : (n, d) or (d,) array
            One state a row, or one state.

        Returns
        -------
        array of the same shape
            q, flattened as a state is. `layers` turns it into fields.
        """
        psi = self.layers(states)
        q = stretched_laplacian(self._setup, psi) + self._setup.background
        return q.reshape(*psi.shape[:-3], self.dim)

    def __repr__(self) -> str:
        (_, ny, nx), (top, bottom) = self.shape, self.depths
        return f"TwoLayerQG(nx={nx}, ny={ny}, depths=({top:g}, {bottom:g}))"
