"""Lorenz II: the reduced EKF's error relative to the full EKF's, against the rank, for each K."""

from figures import finish_errors, main, new_figure, plot_scores
from runs import Method

RANKS = {
    65: (4, 6, 8, 12, 16, 20, 30),
    33: (4, 6, 8, 12, 16, 20, 30, 40),
    17: (8, 12, 16, 20, 30, 40, 60),
    9: (20, 30, 40, 60, 85, 120),
    5: (40, 60, 85, 120),
}


def draw(study):
    figure, ax = new_figure()
    for K in study.sizes(*RANKS):
        ranks = study.sizes(*RANKS[K])
        (full,) = study.scores(f"K = {K}, full EKF", [Method()], "lorenz", K)
        scores = study.scores(f"K = {K}", [Method(rank=r) for r in ranks], "lorenz", K)
        plot_scores(ax, ranks, scores, unit=full.mean, label=f"K = {K}")
    ax.axhline(1, color="black")
    ticks = sorted(set().union(*RANKS.values()))
    finish_errors(ax, ticks, "rank r", "error / the full EKF's error")
    return figure


if __name__ == "__main__":
    main(draw)
