"""QG: the reduced EnKF against N and r, beside the plain and the tapered EnKF."""

from figures import finish_errors, main, new_figure, plot_scores
from lorenz_enkf import BASELINES
from runs import Method


def draw(study):
    figure, ax = new_figure()
    counts = study.sizes(0, 5, 10, 20, 50, 200)
    for r in study.sizes(20, 50, 100, 200):
        methods = [Method(rank=r, members=N) for N in counts]
        plot_scores(ax, counts, study.scores(f"r = {r}", methods, "qg"), label=f"r = {r}")
    for label, (tune, linestyle) in BASELINES.items():
        methods = [Method(members=N) for N in counts[1:]]  # these cannot do without members
        scores = study.scores(label, methods, "qg", tune=tune)
        plot_scores(ax, counts[1:], scores, color="black", linestyle=linestyle, label=label)
    finish_errors(ax, counts, "members N")
    return figure


if __name__ == "__main__":
    main(draw)
