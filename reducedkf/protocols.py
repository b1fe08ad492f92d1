"""What the filters ask of a model and of an observation operator.

Both protocols are structural: any object with the right method will do. States are rows.
"""

from typing import Protocol, runtime_checkable

import numpy as np


@runtime_checkable
class Model(Protocol):
    """Dynamics that advance a batch of states by one filter step.

    Any object with a `step` method is one: it need not inherit from this class.

    It may also have `tangent(x, directions)`, which takes a (d,) state and (n, d) directions, and
    returns the derivative at x along each direction, one row each. Without it, the extended filter
    takes finite differences. The directions are C-ordered, and may be overwritten. An object with
    `tangent_accepts_views = True` gets them read-only and in any memory order, with no copy.
    """

    def step(self, states: np.ndarray, /) -> np.ndarray:
        """Advance each state by one filter step.

        A control arrives as the keyword ``u``, and only when the caller gave one.

        Parameters
        ----------
        states : (n, d) array
            One state a row. The method may overwrite it.

        Returns
        -------
        (n, d) array
            The states one step later.
        """


@runtime_checkable
class ObservationOperator(Protocol):
    """What the sensors would read, without noise, in each of a batch of states.

    Any object with an `observe` method is one. Like a :class:`Model`, it may also have `tangent(x,
    directions)`, which here returns (n, m) rows.
    """

    def observe(self, states: np.ndarray, /) -> np.ndarray:
        """Read the sensors in each state.

        Parameters
        ----------
        states : (n, d) array
            One state a row. The method may overwrite it.

        Returns
        -------
        (n, m) array
            A row of readings for each state.
        """
