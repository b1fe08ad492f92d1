"""Lorenz II, K = 33: the reduced EKF against its rank, for three bases and two centrings."""

from figures import finish_errors, main, new_figure, plot_scores
from runs import BASES, Method

CENTRINGS = {"forecast": "-", "fixed": "--"}


def draw(study):
    figure, ax = new_figure()
    ranks = study.sizes(4, 6, 8, 12, 16, 20, 30, 40)
    for center, linestyle in CENTRINGS.items():
        for color, basis in enumerate(BASES):
            label = f"{basis}, {center}"
            methods = [Method(rank=r, basis=basis, center=center) for r in ranks]
            scores = study.scores(label, methods, "lorenz", K=33)
            plot_scores(ax, ranks, scores, color=f"C{color}", linestyle=linestyle, label=label)
    (full,) = study.scores("full EKF", [Method()], "lorenz", K=33)
    ax.axhline(full.mean, color="black", label="full EKF")
    finish_errors(ax, ranks, "rank r")
    return figure


if __name__ == "__main__":
    main(draw)
