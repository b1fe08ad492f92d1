"""QG: the reduced EKF against its rank, for both centrings, beside the full EKF."""

from figures import finish_errors, main, new_figure, plot_scores
from runs import Method

CENTRINGS = {"forecast": "centred on the forecast", "fixed": "fixed offset"}


def draw(study):
    figure, ax = new_figure()
    ranks = study.sizes(10, 20, 30, 50, 100, 200)
    for center, label in CENTRINGS.items():
        methods = [Method(rank=r, center=center) for r in ranks]
        plot_scores(ax, ranks, study.scores(label, methods, "qg"), label=label)
    (full,) = study.scores("full EKF", [Method()], "qg")
    ax.axhline(full.mean, color="black", label="full EKF")
    finish_errors(ax, ranks, "rank r")
    return figure


if __name__ == "__main__":
    main(draw)
