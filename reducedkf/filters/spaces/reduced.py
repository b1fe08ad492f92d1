"""The paper's space: P is V A A' V', for a subspace's (d, r) vectors V and an (r, r) root A."""

from functools import partial
from typing import Any

import numpy as np

from reducedkf.core.ensemble import sign_reference
from reducedkf.core.projection import Forecast, projection_for
from reducedkf.filters.compat.editable import EditableMatrix
from reducedkf.filters.spaces.base import Belief, Motion, Space
from reducedkf.linalg.conversion import as_covariance
from reducedkf.linalg.covariance import Covariance
from reducedkf.linalg.factor import lower_root, squared_norm
from reducedkf.linalg.memo import Memo, Same, covariance_fingerprint, random_weights
from reducedkf.linalg.operators import Operator, as_operator, blocks_of
from reducedkf.linalg.projected import ProjectedCovariance, SubspaceMap
from reducedkf.linalg.sequence import MatrixSequence
from reducedkf.subspace.subspace import Subspace


class FullRankSpace(Space):
    """The reduced steps, showing plain arrays: for r = d, where these cost no more than r x r."""

    def __init__(self, subspace: Subspace, projection: str, center: str) -> None:
        super().__init__()
        self.subspace, self.frame = subspace, subspace._frame
        self._projection, self._fixed = projection, center == "fixed"
        self._Q, self._findings, self._HV = Memo(), Memo(), Memo()
        self._probe, self._reference = Memo(), Memo()

    def _root_of(self, covariance: Covariance) -> np.ndarray:
        return covariance.project(self.frame)

    def publish(self, root: np.ndarray) -> Belief:
        factor = self.frame.expand(root)
        return Belief(factor.dot(factor.T), root)

    def lift(self, core: np.ndarray) -> Any:
        return SubspaceMap(self.frame, core).toarray()

    def root(self, belief: Belief) -> np.ndarray:
        return belief.root

    def axes(self, size: int) -> np.ndarray:
        return self.frame.vectors

    def spread(self, belief: Belief) -> float:
        return (squared_norm(self.frame.root.T.dot(belief.root)) / self.subspace.dim) ** 0.5

    def transition(self, F: Any, size: int) -> Operator:
        return as_operator(F, size, size, "F")

    def observation(self, H: Any, size: int, name: str = "H") -> Operator:
        return as_operator(H, None, size, name)

    def restrict(self, H: Operator) -> np.ndarray:
        return self._HV.get(self._action(H), H.dot, self.frame.vectors)

    def move(self, mean: np.ndarray, belief: Belief, F: Operator, fade: float) -> Motion:
        findings = self._findings.get(self._action(F), Memo)
        return Motion(mean, partial(F.blocks, self.frame.vectors), fade * belief.root, findings)

    def _action(self, operator: Operator) -> "_Equal":
        """A key for what `operator` does on the subspace: its product with one random member.

        An edit that leaves this product as it was, bit for bit, is below rounding for the whole
        subspace. So one product guards a cache that took r, for any kind of matrix.
        """
        return _Equal(operator.dot(self._probe.get(True, self._random_member)))

    def _random_member(self) -> np.ndarray:
        lengths = np.linalg.norm(self.frame.root, axis=1)
        return self.frame.expand(random_weights(len(lengths)) / lengths)

    def sign_reference(self) -> np.ndarray:
        """A fixed direction in coordinates that depends on the span alone."""
        return self._reference.get(True, sign_reference, self.frame)

    def directions(self, belief: Belief) -> tuple[np.ndarray, np.ndarray]:
        return self.frame.vectors, belief.root

    def moved(self, mean: np.ndarray, images: np.ndarray, mix: Any, *carried: np.ndarray) -> Motion:
        if images.shape[1] > len(images):  # more members than entries: d columns say as much
            images = lower_root(images)
        mix = np.eye(images.shape[1]) if mix is None else mix
        return Motion(mean, partial(blocks_of, images), mix, Memo(), carried)

    def joint(self, motion: Motion, Q: Any, center: np.ndarray) -> Forecast:
        if self._fixed:
            return self._forecast(motion, Q, center - motion.mean)
        forecast = self._forecast(motion, Q, None)
        mean = self.frame.coordinates(motion.mean - center)
        return Forecast(forecast.image, forecast.noise, mean, forecast.spread)

    def predict(self, motion: Motion, belief: Belief, Q: Any) -> tuple[np.ndarray, Belief]:
        x, forecast = self._centred(motion, Q)
        return x, self.publish(forecast.root(*motion.carried))

    def forecast_mean(self, motion: Motion, Q: Any) -> np.ndarray:
        return self._centred(motion, Q)[0] if self._fixed else motion.mean

    def _centred(self, motion: Motion, Q: Any) -> tuple[np.ndarray, Forecast]:
        if not self._fixed:
            return motion.mean, self._forecast(motion, Q, None)
        forecast = self.joint(motion, Q, self.subspace.mean)
        return self.subspace.mean + self.frame.expand(np.asarray(forecast.mean)), forecast

    def _forecast(self, motion: Motion, Q: Any, offset: np.ndarray | None) -> Forecast:
        projection = self._Q.get(covariance_fingerprint(Q), self._prepare, Q)
        findings = motion.findings.get((type(projection), Same(projection.measure)), dict)
        return projection.forecast(motion.images, motion.mix, offset, findings)

    def _prepare(self, Q: Any) -> Any:
        covariance = as_covariance(Q, self.subspace.dim, "Q")
        return projection_for(self._projection, self.frame, covariance)


class ReducedSpace(FullRankSpace):
    """The reduced steps for r < d, showing light objects in place of large arrays."""

    def default(self, shape: tuple[int, int], scale: float) -> EditableMatrix:
        return EditableMatrix(shape, scale)

    def accept(self, P: Any, size: int) -> ProjectedCovariance:
        if isinstance(P, ProjectedCovariance) and P.frame is self.frame:
            return P
        return ProjectedCovariance(self.frame, source=P)

    def read(self, P: Any, last: Belief | None, size: int) -> Belief:
        P = self.accept(P, size)
        return Belief(P, P.root)

    def history(self, steps: int, size: int) -> list[Any]:
        return [self.lift(np.zeros((self.subspace.rank,) * 2))] * steps

    def seal(self, history: list[Any], size: int) -> MatrixSequence:
        return MatrixSequence(history, (size, size))

    def publish(self, root: np.ndarray) -> Belief:
        return Belief(ProjectedCovariance(self.frame, root), root)

    def lift(self, core: np.ndarray) -> SubspaceMap:
        return SubspaceMap(self.frame, core)

    def anchor(self, x: np.ndarray) -> np.ndarray:
        if not self._fixed:
            return x
        return self.subspace.mean + self.frame.expand(
            self.frame.coordinates(x - self.subspace.mean)
        )


class _Equal:
    """An array as a key, compared in place."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Equal) and np.array_equal(self.array, other.array)
