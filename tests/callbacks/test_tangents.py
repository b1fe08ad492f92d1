"""What a tangent may do with its directions, against the Kalman filter with the same matrices."""

import ctypes
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from reducedkf import ReducedEKF, ReducedKalmanFilter, Subspace
from reducedkf.callbacks import maps

SIZE, RANK, SENSORS = 1100, 7, 5
BASIS = np.random.default_rng(0).normal(size=(SIZE, RANK))
BUFFER = np.empty((RANK, SIZE))


def plain(rows):
    return rows[:, ::-1].copy()


def by_columns(rows):
    return np.asfortranarray(rows[:, ::-1])


def as_a_view(rows):
    return rows[:, ::-1]


def in_place(rows):
    rows[:] = plain(rows)
    return rows


def into_a_buffer(rows):
    BUFFER[: len(rows)] = plain(rows)
    rows[:] = np.nan
    return BUFFER[: len(rows)]


def through_a_pointer(rows):
    memory = (ctypes.c_double * rows.size).from_address(rows.ctypes.data)
    return plain(np.array(memory).reshape(rows.shape))


def mirror(reverse):
    """A model that reverses the state, with `reverse` as its tangent."""
    return SimpleNamespace(step=plain, tangent=lambda x, rows: reverse(rows))


def sensors(reverse):
    return SimpleNamespace(
        observe=lambda states: plain(states)[:, :SENSORS],
        tangent=lambda x, rows: reverse(rows)[:, :SENSORS],
    )


def assert_follows_the_matrices(model, observation):
    subspace = Subspace(BASIS)
    ekf = ReducedEKF(SIZE, SENSORS, subspace=subspace, model=model, observation=observation)
    kf = ReducedKalmanFilter(SIZE, SENSORS, subspace=subspace)
    kf.F = np.eye(SIZE)[::-1]
    kf.H = np.eye(SIZE)[::-1][:SENSORS]
    for z in np.random.default_rng(1).normal(size=(2, SENSORS)):
        for each in (ekf, kf):
            each.predict()
            each.update(z)
    assert_allclose(ekf.x, kf.x, atol=1e-13)
    assert_allclose(ekf.std(), kf.std(), rtol=1e-11)
    assert np.array_equal(subspace.basis, BASIS)


@pytest.mark.parametrize("width", [1, 3, RANK])
@pytest.mark.parametrize(
    "reverse", [plain, by_columns, as_a_view, in_place, into_a_buffer, through_a_pointer]
)
def test_directions_are_c_ordered_rows_of_the_tangents_own(monkeypatch, reverse, width):
    monkeypatch.setattr(maps, "_BATCH_ENTRIES", width * SIZE)
    assert_follows_the_matrices(mirror(reverse), sensors(reverse))


@pytest.mark.parametrize("reverse", [plain, by_columns, as_a_view])
def test_a_tangent_that_accepts_views(reverse):
    model, observation = mirror(reverse), sensors(reverse)
    model.tangent_accepts_views = observation.tangent_accepts_views = True
    assert_follows_the_matrices(model, observation)


def test_a_view_is_the_basis_itself_and_cannot_be_written_to():
    subspace, seen = Subspace(BASIS), []
    model = mirror(lambda rows: seen.append(rows) or in_place(rows))
    model.tangent_accepts_views = True
    with pytest.raises(ValueError, match="read-only"):
        ReducedEKF(SIZE, 1, subspace=subspace, model=model).predict()
    assert np.shares_memory(seen[0], subspace.basis)
    with pytest.raises(ValueError, match="read-only"):
        ReducedEKF(3, 1, model=model).predict()


def test_the_images_are_held_once(monkeypatch):
    basis = np.random.default_rng(0).normal(size=(50_000, 48))
    monkeypatch.setattr(maps, "_BATCH_ENTRIES", basis.size // 3)
    ekf = ReducedEKF(len(basis), 1, subspace=Subspace(basis), model=mirror(by_columns))
    tracemalloc.start()
    try:
        ekf.predict()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * basis.nbytes  # the images, and the third of them that one call returns
