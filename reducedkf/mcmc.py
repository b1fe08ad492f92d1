"""Draws from the exact posterior of the coordinates, by Markov chain Monte Carlo.

Many chains advance together, so that the observation operator sees batches. The main move is a
Crank-Nicolson step that leaves a Student t distribution unchanged. That distribution starts as the
Laplace approximation and is refitted during the warm-up; its heavy tails cover a skewed posterior.
Some moves propose a fresh draw, from it or from the prior, which lets chains jump between modes.
"""

import math
from dataclasses import dataclass

import numpy as np

from reducedkf.core.posterior import Posterior, find_mode
from reducedkf.linalg.checks import whole_number
from reducedkf.linalg.factor import invert_lower, lower_root, row_squares
from reducedkf.pickles import Versioned
from reducedkf.progress import progress_bar

_CHAINS = 16
_ITERATIONS_TO_START = 50
_WARM_UP_ROUNDS, _MOVES_A_ROUND = 6, 50
_CYCLE = ("step", "fresh", "step", "step", "fresh", "step", "prior")
_TARGET_ACCEPTANCE = 0.35


@dataclass(frozen=True, repr=False)
class Chain(Versioned):
    """What `sample_posterior` returns: draws of the state, and how far to trust them.

    Sixteen chains run together, so an observation operator gets batches. A warm-up of 4,800
    evaluations comes before the draws.

    Attributes
    ----------
    coordinates : (n, r) array
        The draws, as offsets from the prior's mean along the columns of the subspace's basis.
    acceptance_rate : float
        The share of proposals that were accepted after the warm-up. Near 0, it says that the
        posterior is far from any Gaussian.
    effective_sample_size : float
        How many independent draws the chain is worth, for its worst direction.
    parameters : dict or None
        For a filter with `parameters=`, the n draws of each. `coordinates` then has a further
        column for each of their entries, and only `states` tells what a row stands for.
    """

    coordinates: np.ndarray
    acceptance_rate: float
    effective_sample_size: float
    _center: np.ndarray
    _basis: np.ndarray | None  # None stands for the identity
    parameters: dict[str, np.ndarray] | None = None

    @property
    def states(self) -> np.ndarray:
        """The draws as (n, d) states, built on each access."""
        basis = self._basis
        return self._center + (self.coordinates if basis is None else self.coordinates.dot(basis.T))

    def __repr__(self) -> str:
        return (
            f"<Chain of {len(self.coordinates)} draws: acceptance rate {self.acceptance_rate:.2f}, "
            f"effective sample size {self.effective_sample_size:.0f}>"
        )


class _Chains:
    """The current weights of every chain, and the t distribution that steers them."""

    def __init__(
        self, posterior: Posterior, mode: np.ndarray, root: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.posterior, self.rng = posterior, rng
        self.center, self.root, self.whitener = mode, root, invert_lower(root)
        self.freedom = 4.0 + len(mode)
        self.stride = 1.0
        self.weights = np.tile(mode, (_CHAINS, 1))
        self.misfit = posterior.misfit(self.weights)

    def move(self, kind: str) -> float:
        """Advance every chain once; return the share that moved."""
        noise = self.rng.standard_normal(self.weights.shape)
        if kind == "prior":
            return self._accept(noise, 0.0)
        stride = self.stride if kind == "step" else 1.0
        here = (self.weights - self.center).dot(self.whitener.T)
        power = self.freedom + len(self.center)
        scale = np.sqrt((self.freedom + row_squares(here)) / self.rng.chisquare(power, _CHAINS))
        there = math.sqrt(1 - stride**2) * here + stride * scale[:, None] * noise
        proposal = self.center + there.dot(self.root.T)
        tails = np.log((self.freedom + row_squares(there)) / (self.freedom + row_squares(here)))
        prior = row_squares(self.weights) - row_squares(proposal)
        return self._accept(proposal, prior + power * tails)

    def _accept(self, proposal: np.ndarray, correction: np.ndarray | float) -> float:
        misfit = self.posterior.misfit(proposal)
        moved = -2 * self.rng.standard_exponential(_CHAINS) < self.misfit - misfit + correction
        self.weights = np.where(moved[:, None], proposal, self.weights)
        self.misfit = np.where(moved, misfit, self.misfit)
        return float(moved.mean())

    def refit(self, draws: np.ndarray) -> None:
        """Move the t distribution towards (moves, chains, r) draws, as far as they can tell."""
        count = effective_sample_size(draws)
        trust = count / (count + 2 * len(self.center) ** 2)
        flat = draws.reshape(-1, len(self.center))
        self.center = self.center + trust * (flat.mean(axis=0) - self.center)
        spread = (flat - self.center).T * math.sqrt(trust / len(flat))
        self.root = lower_root(math.sqrt(1 - trust) * self.root, spread)
        self.whitener = invert_lower(self.root)


def sample_chain(
    posterior: Posterior,
    columns: np.ndarray | None,
    n: int,
    rng: np.random.Generator,
    progress: bool,
) -> Chain:
    """`n` draws. `columns` are those that the prior's basis was made from; None without one."""
    prior, mode = posterior.prior, find_mode(posterior, _ITERATIONS_TO_START)
    weights, rate, size = _draw_weights(posterior, mode.weights, n, rng, progress)
    coordinates = posterior.root.dot(weights.T)
    if columns is not None:
        coordinates = prior.basis.in_given_block(coordinates)
    return Chain(coordinates.T, rate, size, prior.mean.copy(), columns)


def _draw_weights(
    posterior: Posterior, mode: np.ndarray, n: int, rng: np.random.Generator, progress: bool
) -> tuple[np.ndarray, float, float]:
    """`n` draws of the weights, the acceptance rate and the effective sample size."""
    moves = max(math.ceil(whole_number(n, "n", 1) / _CHAINS), 4)
    chains = _Chains(posterior, mode, posterior.laplace_root(mode), rng)
    total = _WARM_UP_ROUNDS * _MOVES_A_ROUND + moves
    with progress_bar(show=progress, label="Sampling", total=total) as bar:

        def run(count: int, adapt: bool) -> tuple[np.ndarray, float]:
            draws, rates = np.empty((count, *chains.weights.shape)), np.empty(count)
            for index in range(count):
                kind = _CYCLE[index % len(_CYCLE)]
                rates[index], draws[index] = chains.move(kind), chains.weights
                if adapt and kind == "step":
                    change = math.exp((rates[index] - _TARGET_ACCEPTANCE) / 2)
                    chains.stride = min(chains.stride * change, 1.0)
                bar.update()
            return draws, float(rates.mean())

        for _ in range(_WARM_UP_ROUNDS - 1):
            chains.refit(run(_MOVES_A_ROUND, adapt=True)[0])
        run(_MOVES_A_ROUND, adapt=True)
        draws, rate = run(moves, adapt=False)
    flat = draws.reshape(-1, len(mode))
    return flat[:n], rate, effective_sample_size(draws) * n / len(flat)


def effective_sample_size(draws: np.ndarray) -> float:
    """The lowest effective sample size over the r entries of (moves, chains, r) draws.

    Autocorrelations are taken about the mean of all chains, so that chains which disagree count
    as correlated, and are summed in pairs until a pair turns negative (Geyer's rule).
    """
    moves, chains, _ = draws.shape
    spectrum = np.abs(np.fft.rfft(draws - draws.mean(axis=(0, 1)), 2 * moves, axis=0)) ** 2
    covariances = np.fft.irfft(spectrum.mean(axis=1), axis=0)[: moves - moves % 2]
    if not covariances[0].all():
        return 1.0
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    time = 2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1
    return float(moves * chains / max(time.max(), 1.0))
