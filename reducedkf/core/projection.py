"""The reduced forecast: from C = B B' + Q to an r x r covariance of the coordinates.

Symbols, with the paper's in brackets: V is the frame's basis [P_r]; the last analysis has the
covariance A A' in V's coordinates [Psi^a]; the forecast's factor is B = images @ mix. For the KF
and the EKF the images are M V and the mix is A. For the EnKF, B is the ensemble [X].
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from reducedkf.linalg.covariance import Covariance, DiagonalCovariance
from reducedkf.linalg.factor import (
    EPS,
    cholesky,
    invert_lower,
    lower_root,
    ridge,
    running_root,
    squared_norm,
)
from reducedkf.linalg.frame import Frame

# Each call makes one pass over the (d, k) images, as (rows, block) pieces.
Images = Callable[[], Iterable[tuple[slice, np.ndarray]]]
# What passes over the images have found. The caller keeps it for as long as they stay the same.
Findings = dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]

# The relative error that a Gram matrix may cause before a slower, stabler pass replaces it.
_GRAM_TOLERANCE = 1e-10
# The share of the forecast's variance outside the subspace that still counts as none.
_LEAK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Forecast:
    """The last analysis and the forecast as one Gaussian, in coordinates.

    For independent standard normal v and w, the new state's coordinates are
    ``mean + image v + noise w``. The last state's are A u, with ``u = weights + spread v``:
    precision projection learns about u from the forecast having stayed in the subspace.
    """

    image: np.ndarray
    noise: np.ndarray
    mean: np.ndarray | float = 0.0
    spread: np.ndarray | None = None  # None stands for the identity
    weights: np.ndarray | None = None  # and here for zero

    def root(self, *carried: np.ndarray) -> np.ndarray:
        """A root of the forecast covariance [Psi^f], plus any `carried` roots in coordinates."""
        return lower_root(self.image, self.noise, *carried)


class Marginal:
    """Covariance projection: Psi^f = V^+ C V^+'. At r = d it loses nothing."""

    def __init__(self, frame: Frame, Q: Covariance) -> None:
        # Findings stay valid for another Q with the same `measure`.
        self.frame = self.measure = frame
        self.noise = Q.project(frame)

    def forecast(
        self, images: Images, mix: np.ndarray, offset: np.ndarray | None, findings: Findings
    ) -> Forecast:
        """The forecast around a centre that lies `offset` (d,) from the forecast mean."""
        if not findings:
            cross, gram = _products(self.frame, images())
            findings["gram"] = self.frame.solve_gram(cross), gram, cross
        mean = 0.0 if offset is None else -self.frame.coordinates(offset)
        return Forecast(findings["gram"][0].dot(mix), self.noise, mean)


class Confined(Marginal):
    """Precision projection for a singular Q: exact if C lies inside the subspace, else an error."""

    def __init__(self, frame: Frame, Q: Covariance) -> None:
        super().__init__(frame, Q)
        self._noise_variance = Q.trace()

    def forecast(
        self, images: Images, mix: np.ndarray, offset: np.ndarray | None, findings: Findings
    ) -> Forecast:
        forecast = super().forecast(images, mix, offset, findings)
        total = self._noise_variance + float(np.sum(mix * findings["gram"][1].dot(mix)))
        inside = sum(squared_norm(self.frame.root.T.dot(a)) for a in (forecast.image, self.noise))
        if total - inside > _LEAK_TOLERANCE * total:
            raise ValueError(
                "Precision projection needs a nonsingular Q, or a forecast that stays inside the "
                f"subspace. Got a singular Q, and {1 - inside / total:.2g} of the forecast's "
                "variance outside. Add a diagonal to Q, as in LowRankPlusDiagonal(factor, 1e-3), "
                'or use projection="covariance".'
            )
        return forecast


class Conditional:
    """Precision projection: Psi^f = (V' C^-1 V)^-1, by a stable form of the SMW formula.

    Whiten by Q, and split B into B1, its coordinates in V, and B2, the rest. Then

        Psi^f = (V' Q^-1 V)^-1 + B1 (I + B2' B2)^-1 B1'.

    Unlike the formula as printed, this subtracts nothing, so a small Q costs no digits.
    """

    def __init__(self, frame: Frame, Q: Covariance) -> None:
        self._Q = Q
        uniform = Q.uniform if isinstance(Q, DiagonalCovariance) else None
        # Whitening by a multiple of the identity is a factor that can wait for the r x r work.
        self._deviation = math.sqrt(uniform or 1.0)
        self._white = frame if uniform else Frame(Q.whiten(frame.vectors))
        self._whitens, self.measure = not uniform, self._white
        self._to_frame = self._white.in_given_block if self._whitens else np.asarray
        self.noise = self._to_frame(self._deviation * self._white.whitener.T)

    def forecast(
        self, images: Images, mix: np.ndarray, offset: np.ndarray | None, findings: Findings
    ) -> Forecast:
        """The forecast around a centre that lies `offset` (d,) from the forecast mean."""
        if offset is None:
            inside, whitener, _ = self._split(images, mix, findings)
            image = self._to_frame(inside.dot(mix).dot(whitener.T))
            return Forecast(image, self.noise, spread=whitener.T)

        # The offset goes through as one more column. Its part outside the subspace tells of u.
        def extended() -> Iterator[tuple[slice, np.ndarray]]:
            return ((rows, np.column_stack([block, offset[rows]])) for rows, block in images())

        inside, whitener, weights = self._split(extended, mix, {})
        inside = self._to_frame(inside)
        moved = inside[:, :-1].dot(mix)
        mean = moved.dot(weights) - inside[:, -1]
        return Forecast(moved.dot(whitener.T), self.noise, mean, whitener.T, weights)

    def _split(
        self, images: Images, mix: np.ndarray, findings: Findings
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The images' coordinates; W with W'W = (I + B2'B2)^-1; and the mean of u.

        B2'B2 comes from the cheapest pass that an error bound shows to be safe. The choice does
        not depend on what `findings` already holds, so neither does any bit of the result.
        """
        count = len(mix)
        mix = mix / self._deviation
        inside = np.empty(0)
        for name in ("difference", "gram"):
            if name not in findings:
                blocks = self._whitened(images)
                if name == "gram":
                    blocks = self._outside(blocks, inside)
                findings[name] = self._gram_outside(blocks, inside if name == "gram" else 0.0)
            inside, gram, lengths = findings[name]
            normal = mix.T.dot(gram[:count, :count]).dot(mix)
            normal.ravel()[:: len(normal) + 1] += 1.0
            root = cholesky(normal)
            if root is None:
                continue
            whitener = invert_lower(root)
            if EPS * squared_norm((lengths[:count] * mix).dot(whitener.T)) < _GRAM_TOLERANCE:
                pull = gram[:count, count:].sum(axis=1).dot(mix) / self._deviation
                return inside, whitener, whitener.dot(pull).dot(whitener)
        if "qr" not in findings:
            rest = self._outside(self._whitened(images), inside)
            findings["qr"] = inside, running_root((b for _, b in rest), len(gram)), lengths
        outside = findings["qr"][1]
        target = outside[count:].sum(axis=0) / self._deviation
        weights, whitener = ridge(outside[:count].T.dot(mix), target)
        return inside, whitener, weights

    def _whitened(self, images: Images) -> Iterable[tuple[slice, np.ndarray]]:
        Q = self._Q
        if not self._whitens:
            return images()
        if isinstance(Q, DiagonalCovariance):
            return ((rows, Q.subset(rows).whiten(block)) for rows, block in images())
        return [(slice(None), Q.whiten(np.concatenate([block for _, block in images()])))]

    def _outside(
        self, blocks: Iterable[tuple[slice, np.ndarray]], inside: np.ndarray
    ) -> Iterable[tuple[slice, np.ndarray]]:
        return ((rows, block - self._white.vectors[rows].dot(inside)) for rows, block in blocks)

    def _gram_outside(
        self, blocks: Iterable[tuple[slice, np.ndarray]], removed: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coordinates, the Gram matrix of the rest, and the lengths that scale its rounding."""
        cross, gram = _products(self._white, blocks)
        along = self._white.whitener.dot(cross)
        inside = removed + self._white.whitener.T.dot(along)
        return inside, gram - along.T.dot(along), np.sqrt(gram.diagonal())[:, None]


def projection_for(kind: str, frame: Frame, Q: Covariance) -> Marginal | Conditional:
    """The projection of the given kind, prepared for Q."""
    # With nothing outside the subspace, conditioning and marginalising are the same.
    if kind == "covariance" or frame.complete:
        return Marginal(frame, Q)
    return Confined(frame, Q) if Q.singular else Conditional(frame, Q)


def _products(
    frame: Frame, blocks: Iterable[tuple[slice, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """V'G and G'G, in one pass over G."""
    cross = gram = np.zeros(())
    for rows, block in blocks:
        # Unlike `dot`, `@` takes a strided block without copying it.
        cross, gram = cross + frame.vectors[rows].T @ block, gram + block.T @ block
    return cross, gram
