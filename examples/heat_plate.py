"""A heated plate of three materials, by scikit-fem: its temperature and its unknown conductivities.

Nine thermocouples are placed where they tell most, between the mesh's nodes. An unscented filter
then runs the solver 17 times a step, to estimate 441 temperatures and four parameters.

    python examples/heat_plate.py [--output FOLDER]
"""

import argparse
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import splu
from skfem import Basis, BilinearForm, ElementTriP1, LinearForm, MeshTri
from skfem.helpers import dot, grad

from reducedkf import LowRankPlusDiagonal, Parameter, ReducedUKF, Subspace
from reducedkf.plotting import plot_parameters

STEPS, DT, NOISE, RANK = 60, 0.02, 0.05, 4
# What is known beforehand: each value to within about 50%.
GUESSES = {
    "conductivity": Parameter([0.3, 0.3, 0.3], 0.5, positive=True),
    "power": Parameter(150.0, 0.5, positive=True),
}


def material(x, y):
    """0 on the left, 1 at the lower right and 2 at the upper right."""
    return np.where(x < 0.35, 0, np.where(y < 0.5, 1, 2))


class Plate:
    """The unit square, cooled at its edge, with a heater that is on for ten steps in twenty."""

    def __init__(self):
        self.mesh = MeshTri.init_tensor(np.linspace(0, 1, 21), np.linspace(0, 1, 21))
        self.elements = elements = Basis(self.mesh, ElementTriP1())
        product = BilinearForm(lambda u, v, w: u * v)
        flux = BilinearForm(lambda u, v, w: (material(*w.x) == w.part) * dot(grad(u), grad(v)))
        spot = LinearForm(
            lambda v, w: np.exp(-50 * ((w.x[0] - 0.4) ** 2 + (w.x[1] - 0.5) ** 2)) * v
        )
        self.mass, self.cooling = (
            product.assemble(elements),
            3 * product.assemble(elements.boundary()),
        )
        self.conduction = [flux.assemble(elements, part=part) for part in range(3)]
        self.heater = spot.assemble(elements)
        self.factorised = lru_cache(maxsize=8)(self._factorise)
        # What the solver misses at each step: draughts on the largest scales, and a little else.
        x, y = np.cos(np.pi * self.mesh.p)
        self.Q = LowRankPlusDiagonal(0.004 * np.column_stack([x**0, x, y, x * y]), 1e-6)

    def _factorise(self, *conductivity):
        losses = self.cooling + sum(
            k * part for k, part in zip(conductivity, self.conduction, strict=True)
        )
        return splu((self.mass + DT * losses).tocsc())

    def advance(self, temperature, dt, conductivity, power, u):
        """One implicit Euler step, the u-th. The filter passes the parameters by name."""
        is_on = u // 10 % 2 == 0
        heat = self.mass @ temperature + dt * is_on * power * self.heater
        return self.factorised(*conductivity).solve(heat)

    def run(self, rng):
        """Parameters drawn from the guesses, and the (steps, nodes) temperatures that they give."""
        drawn = {name: rng.lognormal(np.log(p.value), p.spread) for name, p in GUESSES.items()}
        temperatures = [np.zeros(self.mesh.nvertices)]
        for step, error in enumerate(self.Q.sample(rng, STEPS)):
            temperatures.append(self.advance(temperatures[-1], DT, **drawn, u=step) + error)
        return drawn, np.array(temperatures[1:])

    def snapshots(self, rng):
        """Twelve runs, each with its own parameters."""
        return np.vstack([self.run(rng)[1] for _ in range(12)])


def unscented_filter(plate, subspace, H):
    """A filter for the cold plate."""
    options = {"hx": H, "fx": plate.advance, "subspace": subspace, "parameters": GUESSES}
    kf = ReducedUKF(subspace.dim, H.shape[0], DT, **options)
    kf.x, kf.P, kf.Q, kf.R = np.zeros(subspace.dim), 0.0, plate.Q, NOISE**2
    return kf


def place_thermocouples(plate, snapshots, count):
    """The best of the triangles' centres, as (2, count) positions."""
    centres = plate.mesh.p[:, plate.mesh.t].mean(axis=1)
    at_centres = Subspace.from_snapshots(snapshots @ plate.elements.probes(centres).T, rank=20)
    return centres[:, at_centres.place_sensors(count, noise=NOISE)]


def draw(plate, kf, truth, parameters, sites, path):
    import matplotlib.pyplot as plt
    from matplotlib.tri import Triangulation

    figure = plt.figure(figsize=(11, 7), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=[3, 4])
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    triangles = Triangulation(plate.mesh.p[0], plate.mesh.p[1], plate.mesh.t.T)
    panels = [
        ("Estimated temperature", kf.x, "inferno"),
        ("Its standard deviation", kf.std(), "viridis"),
        ("Its actual error", abs(kf.x - truth), "viridis"),
    ]
    for ax, (title, values, colours) in zip(top.subplots(1, 3), panels, strict=True):
        top.colorbar(ax.tripcolor(triangles, values, shading="gouraud", cmap=colours), ax=ax)
        ax.plot(*sites, "wo", markeredgecolor="k")
        ax.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
    plot_parameters(kf.parameter_history, parameters, axes=bottom.subplots(1, 2))
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(folder):
    plate, rng = Plate(), np.random.default_rng(0)
    snapshots = plate.snapshots(rng)
    sites = place_thermocouples(plate, snapshots, 9)
    H = plate.elements.probes(sites)

    parameters, truth = plate.run(rng)
    readings = rng.normal(truth @ H.T, NOISE)

    kf = unscented_filter(plate, Subspace.from_snapshots(snapshots, rank=RANK), H)
    kf.batch_filter(readings, us=range(STEPS))

    for name, estimate in kf.parameters.items():
        low, high = np.round(estimate.interval(0.95), 3)
        print(
            f"{name}: {np.round(parameters[name], 3)} in truth, estimated between {low} and {high}"
        )
    print(f"RMS error of the temperature: {np.sqrt(np.mean((kf.x - truth[-1]) ** 2)):.4f}")
    folder.mkdir(parents=True, exist_ok=True)
    draw(plate, kf, truth[-1], parameters, sites, folder / "heat_plate.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    main(parser.parse_args().output)
