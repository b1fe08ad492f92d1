"""Lorenz II, K = 33: the reduced EnKF against N and r, beside the plain and the tapered EnKF."""

from figures import finish_errors, main, new_figure, plot_scores
from runs import Method

BASELINES = {
    "plain EnKF": (("q", "inflation"), ":"),
    "tapered EnKF": (("q", "inflation", "cutoff"), "--"),
}


def draw(study):
    figure, ax = new_figure()
    counts = study.sizes(5, 10, 20, 50, 100, 200)
    for r in study.sizes(4, 8, 12, 20, 40):
        methods = [Method(rank=r, members=N) for N in counts]
        plot_scores(ax, counts, study.scores(f"r = {r}", methods, "lorenz", K=33), label=f"r = {r}")
    for label, (tune, linestyle) in BASELINES.items():
        methods = [Method(members=N) for N in counts]
        scores = study.scores(label, methods, "lorenz", K=33, tune=tune)
        plot_scores(ax, counts, scores, color="black", linestyle=linestyle, label=label)
    finish_errors(ax, counts, "members N")
    return figure


if __name__ == "__main__":
    main(draw)
