"""Lorenz II: a solution for each K."""

from figures import main, new_figure
from runs import twin_of

WIDTHS = (5, 9, 17, 33, 65)


def draw(study):
    figure, axes = new_figure(len(WIDTHS), size=(7.5, 6), sharex=True)
    for ax, K in zip(axes, WIDTHS, strict=True):
        ax.plot(twin_of(study.cases("lorenz", K)[0]).truth[-1])
        ax.set_ylabel(f"K = {K}")
    axes[-1].set_xlabel("variable")
    return figure


if __name__ == "__main__":
    main(draw)
