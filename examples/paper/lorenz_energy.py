"""Lorenz II: how much of the variance the leading principal components hold, for each K."""

from figures import main, new_figure
from lorenz_solutions import WIDTHS
from runs import twin_of

from reducedkf import Subspace
from reducedkf.plotting import plot_energy


def draw(study):
    figure, ax = new_figure()
    print("\nBasis vectors that hold 99% of the variance")
    for K in WIDTHS:
        case = study.cases("lorenz", K)[0]
        subspace = Subspace.from_snapshots(twin_of(case).snapshots(case.snapshots), energy=0.99)
        print(f"K = {K}: {subspace.rank}")
        plot_energy(subspace, ax=ax, label=f"K = {K}")
    ax.set(xlim=(0, 120), title="Dots mark 99% of the variance")
    return figure


if __name__ == "__main__":
    main(draw)
