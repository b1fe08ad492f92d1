"""Lorenz II, K = 33: the first 16 vectors of the PCA, GP and GMRF bases."""

from figures import main, new_figure
from runs import BASES, subspace_of

from reducedkf.plotting import plot_basis


def draw(study):
    figure, axes = new_figure(1, len(BASES), size=(9, 6), sharey=True)
    for ax, basis in zip(axes, BASES, strict=True):
        plot_basis(subspace_of(study.cases("lorenz", 33)[0], basis), 16, ax=ax)
        ax.set_title(basis)
        ax.label_outer()
    return figure


if __name__ == "__main__":
    main(draw)
