"""What a release saves for `test_released`, and how each saved thing is used afterwards.

Only the public API appears here, because the release and the present code both run it.
`released/make.py` has to run again after any change to what a case builds or returns.
"""

import copy
import itertools
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from saved_models import B, D, Drift, F, Gauges, H, Hooked, M, Stateful, fx, hx, jacobian
from scipy import sparse

import reducedkf as rk
from reducedkf.models import Lorenz2, PointSensors, TwinExperiment

KINDS = ("kf", "ekf", "enkf")
RANKS = {"none": 0, "low": 2, "full": D}
BASIS = np.array([[4, 1, 0, 1], [3, -2, 1, 0], [2, 3, 4, 1], [1, 1, -1, 3]]) / 4
POINTS = np.arange(float(D))
VARIANCES = np.array([0.5, 0.75, 1.0, 1.25])
ZS = 0.5 + 0.3 * np.sin(np.arange(30.0)[:, None] + np.arange(M))
SHARP = np.array([1e-12, 0.5, 0.5])
US = [0.3, -0.2, 0.1]
MASK = np.array([[True, False, True], [True, True, False]])
ESTIMATE = "x P x_prior P_prior x_post P_post K S SI y z log_likelihood mahalanobis"


class Case(NamedTuple):
    """`build()` is the object to save. `carry_on(load)` gives named numbers from fresh loads."""

    build: Callable
    carry_on: Callable
    needs: str = "numpy"


def numbers(value):
    """A float copy of anything array-like. None becomes NaN, and text its character codes."""
    if isinstance(value, str):
        return np.array([ord(letter) for letter in value], dtype=float)
    if np.ma.isMaskedArray(value):
        value = value.filled(np.nan)
    return np.array(value.toarray() if sparse.issparse(value) else value, dtype=float)


def read(thing, names, prefix=""):
    return {prefix + name: numbers(getattr(thing, name)) for name in names.split()}


def numbered(values, prefix=""):
    return {f"{prefix}{index}": numbers(value) for index, value in enumerate(values)}


# Filters.


def subspace(rank=2):
    return rk.Subspace(BASIS[:, :rank], np.full(D, 0.25)) if rank else None


def new(kind, rank, cls=None, **options):
    options["subspace"] = subspace(rank)
    if kind == "kf":
        kf = (cls or rk.ReducedKalmanFilter)(D, M, 1, **options)
        kf.F, kf.H, kf.B = F.copy(), H.copy(), B.copy()
    elif kind == "ekf":
        options = {"model": Drift(), "observation": Gauges()} | options
        kf = (cls or rk.ReducedEKF)(D, M, 1, **options)
    else:
        options = {"N": 3 if rank else 6, "hx": Gauges(), "fx": Drift(), "rng": 1} | options
        kf = rk.ReducedEnKF(np.full(D, 0.3), VARIANCES.copy(), M, 0.5, **options)
    if kind != "enkf":
        kf.x, kf.P = np.full(D, 0.3), np.diag(VARIANCES)
    kf.Q, kf.R = 0.1 * np.eye(D), 0.5 * np.eye(M)
    return kf


def advance(kf, zs=ZS[:2], **options):
    for z in zs:
        kf.predict()
        kf.update(z, **options)
    return kf


def view(kf, prefix):
    ensemble = " sigmas N inflation" if isinstance(kf, rk.ReducedEnKF) else ""
    reduced = " coordinates coordinate_covariance" if kf.subspace is not None else ""
    return read(kf, ESTIMATE + ensemble + reduced, prefix)


def go_on(load, **options):
    """The filter as loaded, after an update, and after more steps.

    Each starts from its own load, since reading an attribute may settle a pending edit.
    """
    np.random.seed(0)
    seen = view(load(), "loaded ") | read(load(), "Q R dim_x dim_z projection center")
    kf = load()
    kf.update(ZS[5], **options)
    seen |= read(kf, "x log_likelihood", "updated ")
    return seen | view(advance(load(), ZS[5:8], **options), "later ")


# Each state takes a new filter, and returns what is saved.


def fresh(kf):
    return kf


def predicted(kf):
    advance(kf).predict()
    return kf


def gap(kf):
    return advance(kf, [ZS[0], [0.4, np.nan, 0.6]])


def skipped(kf):
    return advance(kf, [ZS[0], None])


def sharp(kf):
    return advance(kf, R=SHARP)


def sharp_again(load):
    """The likelihood of a repeated sharp reading needs digits that only P's root holds."""
    kf = load()
    kf.update(ZS[1], R=SHARP)
    return go_on(load) | read(kf, "log_likelihood", "repeated ")


def column(kf):
    kf.x = kf.x[:, None]
    return advance(kf)


def x_edited(kf):
    advance(kf).x[1] += 0.25
    return kf


def P_edited(kf):
    P = advance(kf).P
    P *= 1.5
    return kf


def P_entry_edited(kf):
    advance(kf).P[1, 1] += 0.5
    return kf


def sigmas_read(kf):
    assert len(advance(kf).sigmas) == kf.N
    return kf


def sigmas_edited(kf):
    sigmas = advance(kf).sigmas
    sigmas[0] += 0.25 * (sigmas[0] - sigmas[1])  # inside the subspace, if there is one
    return kf


def records_read(kf):
    view(gap(kf), "")
    return kf


def records_assigned(kf):
    advance(kf)
    kf.K, kf.S, kf.y = 0.25 * H.T, 2 * np.eye(M), np.full(M, 0.5)
    return kf


def sequential(kf):
    predicted(kf).update_sequential(1, ZS[2, 1:])
    return kf


def correlated(kf):
    kf.M = 0.02 * H.T
    predicted(kf).update_correlated(ZS[2])
    return kf


def steady(kf):
    advance(kf).predict_steadystate()
    kf.update_steadystate(ZS[2])
    return kf


def iterated(kf):
    return advance(kf, iterations=20)


def long_run(kf):
    return advance(kf, ZS[:14])


def with_executor(kf):
    with ThreadPoolExecutor(1) as kf.executor:
        return advance(kf)


def setting(**attributes):
    def state(kf):
        for name, value in attributes.items():
            setattr(kf, name, value() if name == "Q" else value)
        return advance(kf)

    return state


def P_vector(kf):
    variances = advance(kf).P = VARIANCES.copy()
    variances[0] = 2.0
    return kf, variances


def edit_the_vector(load):
    def edited():
        kf, variances = load()
        variances[1] = 3.0
        return kf

    return go_on(lambda: load()[0]) | read(advance(edited()), "x P", "edited again ")


def controlled(kf):
    return kf, *kf.batch_filter(ZS[:3], us=US)[:2]


def smooth(load):
    kf, means, covariances = load()
    return numbered(kf.rts_smoother(means, covariances), "smoothed ") | go_on(lambda: load()[0])


def frozen(kf):
    advance(kf).attr_saved = copy.deepcopy(kf.__dict__)
    return advance(kf, [None, None])


def thaw(load):
    def thawed():
        kf = load()
        kf.__dict__ = kf.attr_saved
        return kf

    return go_on(thawed) | read(advance(load()), "x P", "still frozen ")


def with_saver(kf):
    from filterpy.common import Saver

    saver = Saver(kf)
    kf.batch_filter(ZS[:2], saver=saver)
    saver.properties = []  # no pickle can hold these; their records stay
    return kf, saver


def save_more(load):
    kf, saver = load()
    kf.batch_filter(ZS[2:4], saver=saver)
    names = "x", "P", "P_prior", "K", "S", "log_likelihood"
    return {name: numbers([numbers(entry) for entry in saver[name]]) for name in names}


def defaults_edited(rank):
    kf = rk.ReducedKalmanFilter(D, M, subspace=subspace(rank))
    kf.F[0, 1] = 0.1
    kf.H[0, 0] = kf.H[1, 1] = kf.H[2, 3] = 1.0
    kf.Q[2, 2] = 0.5
    kf.Q *= 0.2
    kf.R *= 0.5
    kf.P *= 2.0
    return kf


def with_callbacks():
    kf = new("ekf", 0, model=None, observation=None)
    kf.F = F.copy()
    return advance(kf, HJacobian=jacobian, Hx=hx)


def logged(load):
    return go_on(load) | {"log": numbers(repr(load().log))}


def also(names):
    return lambda load: go_on(load) | read(load(), names)


# Everything else.


def snapshots():
    draws = np.random.default_rng(0).standard_normal((40, D))
    return 0.25 + 0.3 * draws.cumsum(axis=1)


def gridded(labelled=False):
    fields = np.full((40, *MASK.shape), np.nan)
    fields[:, MASK] = snapshots()
    if not labelled:
        return np.ma.masked_invalid(fields)
    import xarray

    coords = {"lat": ("lat", [10.0, 20.0], {"units": "degrees"}), "lon": [0.0, 5.0, 10.0]}
    return xarray.DataArray(fields, coords, ("time", "lat", "lon"), "sst", {"units": "K"})


def learned(labelled=False):
    return rk.Subspace.from_snapshots(gridded(labelled), 2, folds=4)


def kernel_fit():
    return rk.fit_kernel(gridded())


def gmrf_fit():
    return rk.fit_gmrf(snapshots(), rk.Mesh.grid(D))


def use_grid(grid):
    field = grid.to_field(POINTS)
    seen = read(grid, "mask shape dim points") | {"field": numbers(field)}
    seen |= {"state": grid.to_state(field), "sensors": numbers(grid.sensors(grid.points[:2]))}
    labels = type(field).__name__, grid.dims
    if grid.dims:
        labels += field.name, field.attrs, field["lat"].attrs
    return seen | {"labels": numbers(repr(labels))}


def use_subspace(space):
    kf = rk.ReducedKalmanFilter(D, M, subspace=space, center="fixed")
    kf.F, kf.H = F, H
    seen = read(space, "basis mean dim rank covariance") | read(advance(kf), "x P")
    seen["truncated"] = space.truncate(1).basis
    if space.grid is not None:
        seen |= read(space, "spectrum energy outside_variance") | use_grid(space.grid)
    return seen


def use_covariance(covariance, names=""):
    seen = read(covariance, names) | use_matrix(covariance)
    for rank in (0, 2):
        seen |= read(setting(Q=lambda: covariance)(new("kf", rank)), "x P", f"rank {rank} ")
    space = rk.Subspace.from_covariance(covariance, 2)
    return seen | read(space, "covariance mean", "subspace ") | {"grid": numbers(bool(space.grid))}


def use_matrix(matrix):
    product = matrix @ np.arange(1.0, matrix.shape[1] + 1)
    return numbered([matrix, product, matrix.T, 2 * matrix, matrix[1, 0], matrix.diagonal()])


def use_P(P):
    kf = new("kf", 2)
    kf.P = P
    return use_matrix(P) | read(advance(kf), "x P")


def use_run(run):
    smoothed = new("kf", 2).rts_smoother(*run[:2])
    return (
        numbered(run) | numbered([run[1][-1], run[3][1:]], "part ") | numbered(smoothed, "again ")
    )


def use_mesh(mesh):
    return read(mesh, "points cells period")


def use_taper(taper):
    return read(advance(new("enkf", 0, taper=taper)), "x P")


def use_chain(chain):
    return read(chain, "coordinates states acceptance_rate effective_sample_size", "chain ")


def use_solution(solution):
    names = "mean covariance coordinates coordinate_covariance log_likelihood converged"
    chain = solution.sample_posterior(20, rng=0)
    return read(solution, names) | {"std": solution.std()} | use_chain(chain)


def noisy():
    return ZS + 0.7 * np.random.default_rng(0).standard_normal(ZS.shape)


def tuning():
    def build(r):
        kf = new("kf", 2)
        kf.R = r
        return kf

    return rk.tune(build, noisy(), {"r": (0.05, 5.0)})


def use_tuning(found):
    trials = [(t.params["r"], t.log_likelihood, t.failure is None) for t in found.trials]
    return numbered([found.params["r"], found.log_likelihood, len(found.on_bound), trials])


def use_diagnosis(found):
    seen = read(found, "advice reason unexplained expected_unexplained burn_in")
    names = "surprise freedom ratio coverage autocorrelation autocorrelation_error band"
    for part in ("whole", "inside", "outside"):
        seen |= read(getattr(found, part), names, f"{part} ")
    return seen


def lorenz():
    return Lorenz2(8, 1, np.linspace(7.0, 8.0, 8), backend="numpy")


def use_lorenz(model):
    x = np.sin(np.arange(8.0))
    steps = model.step(x[None].copy()), model.tangent(x, np.eye(2, 8))
    return read(model, "K forcing points period") | numbered(steps)


def use_sensors(sensors):
    return numbered([sensors.H, sensors.observe(BASIS.copy()), sensors.tangent(POINTS, BASIS)])


def twin():
    start = np.sin(np.arange(8.0))
    return TwinExperiment(lorenz(), start, [0, 2, 5], noise=0.5, steps=4, x0=start, rng=0)


def run_twin(experiment):
    kf = rk.ReducedEKF(8, 3, model=experiment.model, observation=experiment.sensors)
    kf.x, kf.Q, kf.R = experiment.x0.copy(), 0.1, experiment.R
    return experiment.run(kf)


def use_twin(experiment):
    seen = read(experiment, "truth observations x0 noise") | {"free run": experiment.snapshots(2)}
    return seen | read(run_twin(experiment), "error spread")


# The tables.

CASES: dict[str, Case] = {}
EVERY = tuple(itertools.product(KINDS, RANKS))
SOME = (("kf", "none"), ("kf", "low"), ("ekf", "full"), ("enkf", "none"), ("enkf", "low"))
LINEAR, EXTENDED, ENSEMBLE = EVERY[:3], EVERY[3:6], EVERY[6:]
NOISES = {
    "number": lambda: 0.1,
    "vector": lambda: 0.1 * VARIANCES,
    "low_rank": lambda: rk.LowRankPlusDiagonal(0.2 * BASIS[:, :2], 0.1),
    "scaled": lambda: 0.2 * rk.LowRankPlusDiagonal(BASIS[:, :2], VARIANCES),
    "kernel": kernel_fit,
    "scaled_gmrf": lambda: 0.5 * gmrf_fit(),
    "sparse": lambda: sparse.csr_matrix(0.1 * F @ F.T),
}


def filters(name, state, where, carry_on=go_on, needs="numpy", **options):
    def build(kind, space):
        return state(new(kind, RANKS[space], **copy.deepcopy(options)))

    for kind, space in where:
        CASES[f"{kind}-{space}-{name}"] = Case(partial(build, kind, space), carry_on, needs)


def thing(name, build, use, needs="numpy"):
    CASES[name] = Case(build, lambda load: use(load()), needs)


# With no subspace, the second of the linear filter's steps takes the quick path.
filters("running", advance, EVERY)
filters("fresh", fresh, EVERY)
filters("predicted", predicted, EVERY, projection="covariance")
filters("gap", gap, EVERY)
filters("skipped", skipped, SOME)
filters("sharp", sharp, LINEAR, sharp_again)
filters("sharp", sharp, [EXTENDED[0]], sharp_again, observation=H)
filters("sharp", sharp, [ENSEMBLE[1]], sharp_again, hx=H)
filters("fixed", advance, [EVERY[1], EVERY[2], EVERY[4], EVERY[7]], center="fixed")
filters("fixed_marginal", predicted, EVERY[1::3], center="fixed", projection="covariance")
filters("column", column, SOME[:3])
filters("long_run", long_run, [LINEAR[1]])
filters("x_edited", x_edited, SOME)
filters("P_edited", P_edited, SOME)
filters("P_entry_edited", P_entry_edited, [LINEAR[0], LINEAR[2]])
filters("P_vector", P_vector, SOME, edit_the_vector)
filters("records_read", records_read, SOME[:3])
filters("records_assigned", records_assigned, SOME[:2])
filters("controlled", controlled, [*SOME[:3], ENSEMBLE[1]], smooth)
filters("frozen", frozen, [*SOME[:2], ENSEMBLE[1]], thaw)
filters("saver", with_saver, [*SOME[:2], ENSEMBLE[0]], save_more, needs="filterpy")
filters("sequential", sequential, SOME[:2])
filters("correlated", correlated, [LINEAR[0], LINEAR[2]])
filters("steady", steady, SOME[:2])
filters("alpha", setting(alpha=1.05), SOME[:2], also("alpha"))
filters("inv", setting(inv=np.linalg.pinv), SOME[:2])
filters("attributes", setting(age=7, history=[1, 2], _id=3), SOME[:2], also("age history _id"))
filters("stateful", setting(log=[]), SOME[:2], logged, cls=Stateful)
filters("hooked", advance, EXTENDED[:2], cls=Hooked, model=None)
filters("iterated", iterated, EXTENDED[:2])
filters("matrix_sensors", advance, [EXTENDED[1]], observation=sparse.csr_matrix(H))
filters("executor", with_executor, [EXTENDED[1], ENSEMBLE[0]], also("executor"))
filters("sigmas_read", sigmas_read, ENSEMBLE[:2])
filters("sigmas_edited", sigmas_edited, ENSEMBLE)
filters("leading", advance, ENSEMBLE[1:], sampling="leading", N=1)
filters("no_members", advance, [ENSEMBLE[1]], N=0)
filters("taper", advance, [ENSEMBLE[0]], taper=rk.GaspariCohn(POINTS, POINTS[:M], 3), inflation=1.1)
filters("global_rng", advance, ENSEMBLE[:2], rng=None, fx=fx, hx=H)
filters("random_state", advance, [ENSEMBLE[1]], rng=np.random.RandomState(0))
for name, noise in NOISES.items():
    filters(f"Q_{name}", setting(Q=noise), [LINEAR[1]])
filters("Q_low_rank", setting(Q=NOISES["low_rank"]), [LINEAR[0]])
filters("R_dense", setting(R=0.5 * H @ H.T), LINEAR[1:])
filters("R_sparse", setting(R=sparse.csr_matrix(0.5 * H @ H.T)), [LINEAR[1]])
filters("R_low_rank", setting(R=rk.LowRankPlusDiagonal(0.5 * H[:, :1], 0.3)), [LINEAR[1]])
filters("R_singular", setting(R=np.array([0.0, 0.5, 0.5])), SOME[:2])
CASES["kf-low-defaults"] = Case(partial(defaults_edited, 2), also("F H M"))
CASES["kf-low-defaults_used"] = Case(lambda: advance(defaults_edited(2)), also("F H M"))
CASES["ekf-none-callbacks"] = Case(with_callbacks, partial(go_on, HJacobian=jacobian, Hx=hx))

FIT = "mean converged iterations"
KERNEL = f"{FIT} variance length_scale nugget kernel scale"
thing("subspace", subspace, use_subspace)
thing("subspace-masked", learned, use_subspace)
thing("subspace-xarray", partial(learned, True), use_subspace, "xarray")
thing("grid", lambda: learned().grid, use_grid)
thing("mesh", lambda: rk.Mesh.grid((2, 3), (False, True)), use_mesh)
thing("kernel_fit", kernel_fit, partial(use_covariance, names=KERNEL))
thing("gmrf_fit", gmrf_fit, partial(use_covariance, names=f"{FIT} gamma kappa alpha"))
thing("scaled_fit", lambda: 0.5 * kernel_fit(), use_covariance)
thing("low_rank", NOISES["low_rank"], use_covariance)
thing("taper", lambda: rk.GaspariCohn(POINTS, POINTS[:M], 1.9, period=D), use_taper)
thing("batch", lambda: new("kf", 2).batch_filter(ZS[:3]), use_run)
thing("smoothed", lambda: new("kf", 2).rts_smoother(*CASES["batch"].build()[:2]), use_run)
thing("P", lambda: gap(new("kf", 2)).P, use_P)
thing("P_part", lambda: gap(new("kf", 2)).P[:2, :3], use_matrix)
thing("K", lambda: gap(new("kf", 2)).K, use_matrix)
thing("S", lambda: gap(new("kf", 2)).S, use_matrix)
thing("SI", lambda: gap(new("kf", 2)).SI, use_matrix)
thing("half_S", lambda: 0.5 * advance(new("kf", 2)).S, use_matrix)
thing("K_transposed", lambda: advance(new("kf", 2)).K.T, use_matrix)
thing("static-linear", lambda: rk.solve_static(subspace(), H, [0.4, None, 0.6], 0.5), use_solution)
thing("static-nonlinear", lambda: rk.solve_static(subspace(), Gauges(), ZS[0], 0.5), use_solution)
thing("static-function", lambda: rk.solve_static(subspace(), hx, ZS[0], H @ H.T), use_solution)
thing("static-full", lambda: rk.solve_static(subspace(D), H, ZS[0], VARIANCES[:M]), use_solution)
thing("chain", lambda: predicted(new("ekf", 2)).sample_posterior(ZS[2], 20, rng=0), use_chain)
thing("tuning", tuning, use_tuning)
thing("diagnosis", lambda: rk.diagnose(new("kf", 2), noisy()), use_diagnosis)
thing("lorenz", lorenz, use_lorenz)
thing("sensors", lambda: PointSensors(D, [3, 0]), use_sensors)
thing("twin", twin, use_twin)
thing("twin_result", lambda: run_twin(twin()), partial(read, names="error spread"))


class File(NamedTuple):
    """A file in one of the library's own formats: how it is written, loaded and used."""

    write: Callable
    load: Callable
    carry_on: Callable
    needs: str = "numpy"


def checkpoint(kind, space, state, carry_on=go_on):
    def write(path):
        state(new(kind, RANKS[space])).save_checkpoint(path, extra={"step": 2})

    def load(path):
        kf = new(kind, RANKS[space])
        kf.step = kf.load_checkpoint(path)["step"]
        return kf

    return File(write, load, lambda load: carry_on(load) | read(load(), "step"))


def subspace_file(labelled):
    return File(
        lambda path: learned(labelled).save(path),
        rk.Subspace.load,
        lambda load: use_subspace(load()),
        "xarray" if labelled else "numpy",
    )


def pickled(case):
    return File(
        lambda path: path.write_bytes(pickle.dumps(case.build(), protocol=4)),
        lambda path: pickle.loads(path.read_bytes()),
        case.carry_on,
        case.needs,
    )


FILES = {f"{name}.pickle": pickled(case) for name, case in CASES.items()}
FILES |= {f"checkpoint-{kind}-{space}.npz": checkpoint(kind, space, gap) for kind, space in EVERY}
FILES["checkpoint-kf-none-sharp.npz"] = checkpoint("kf", "none", sharp, sharp_again)
FILES["checkpoint-kf-low-assigned.npz"] = checkpoint("kf", "low", records_assigned)
FILES |= {"subspace-masked.npz": subspace_file(False), "subspace-xarray.npz": subspace_file(True)}
