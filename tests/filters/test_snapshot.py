"""A call that fails, or is interrupted at any moment, leaves a whole step or none."""

import gc
import itertools
import sys

import numpy as np
import pytest
from oracles import assert_unchanged, snapshot
from resumable import advance, build

from reducedkf import ReducedKalmanFilter, Subspace, diagnose

CALLS = {
    "predict": lambda kf: kf.predict(),
    "update": lambda kf: kf.update(np.ones(3)),
    "skip": lambda kf: kf.update(None),
    "batch": lambda kf: kf.batch_filter([np.ones(3)], Qs=[0.7]),
}


def state(kf):
    values = [*snapshot(kf).values(), kf.Q, *([kf.sigmas] if hasattr(kf, "sigmas") else [])]
    random = str(kf.rng.bit_generator.state) if hasattr(kf, "rng") else ""
    return [np.array(value).tobytes() for value in values], random


def interrupted(call, kf, moment):
    """Whether `call` lasts long enough to get Ctrl-C at this line or function entry of ours."""
    moments = itertools.count()

    def trace(frame, event, argument):
        if not frame.f_globals.get("__name__", "").startswith("reducedkf.filters"):
            return None
        if event != "exception" and next(moments) == moment:
            raise KeyboardInterrupt
        return trace

    usual = sys.gettrace()
    sys.settrace(trace)
    try:
        call(kf)
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(usual)
    return False


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("kind", "rank"), [("kf", None), ("kf", 4), ("ekf", 4), ("enkf", None), ("enkf", 4)]
)
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c(kind, rank, call, tmp_path):
    kf, done = (advance(build(kind, rank), [0]) for _ in range(2))
    CALLS[call](done)
    before, after = state(kf), state(done)
    for moment in itertools.count():
        if not interrupted(CALLS[call], kf, moment):
            break
        gc.collect(0)
        if state(kf) != before:
            assert state(kf) == after
            kf = advance(build(kind, rank), [0])
    assert moment > 20
    assert state(kf) == after


@pytest.mark.parametrize("subspace", [None, Subspace(np.tri(3, 2))])
@pytest.mark.parametrize("run", [ReducedKalmanFilter.batch_filter, diagnose])
def test_a_failed_run_undoes_what_a_subclass_edited_in_place(subspace, run):
    class Restless(ReducedKalmanFilter):
        def predict(self, *args, **options):
            self.P *= 1.5
            self.x += 1
            self.F[0, 1] += 0.1
            super().predict(*args, **options)

    kf = Restless(3, 1, subspace=subspace)
    before = snapshot(kf)
    with pytest.raises(ValueError, match="finite"):
        run(kf, [1.0, np.inf])
    assert_unchanged(kf, before)
    assert np.array_equal(kf.F, np.eye(3))


@pytest.mark.parametrize("d", [2, 40])
@pytest.mark.parametrize("reduced", [False, True])
def test_an_overflow_is_refused_while_x_and_p_are_still_finite(d, reduced):
    subspace = Subspace(np.eye(d)[:, -2:]) if reduced else None
    kf = ReducedKalmanFilter(d, 1, subspace=subspace, projection="covariance")
    kf.F, kf.H = np.diag([*np.ones(d - 1), 1e30]), np.eye(1, d, d - 2)
    with pytest.raises(ValueError, match="overflow"), np.errstate(all="ignore"):
        advance_for_ever(kf)
    assert np.isfinite(kf.x).all()
    assert np.isfinite(kf.std()).all()


def advance_for_ever(kf):
    for _ in range(20):
        kf.predict()
        kf.update(1.0)
