"""QG, beyond the paper: members along the leading directions against random ones."""

from itertools import product

import numpy as np
from figures import main, new_figure
from runs import Method

VARIANTS = list(product(("random", "leading"), ("precision", "covariance")))


def draw(study):
    figure, ax = new_figure()
    sizes = list(product(study.sizes(20, 50, 100), (5, 10)))
    places = np.arange(len(sizes))
    for k, (sampling, projection) in enumerate(VARIANTS):
        label = f"{sampling}, {projection}"
        methods = [
            Method(rank=r, members=N, sampling=sampling, projection=projection) for r, N in sizes
        ]
        errors = [score.mean for score in study.scores(label, methods, "qg")]
        ax.bar(places + 0.2 * (k - 1.5), errors, width=0.2, label=label)
    ax.set_xticks(places, labels=[f"r = {r}\nN = {N}" for r, N in sizes])
    ax.set_ylabel("mean RMS error")
    figure.legend(loc="outside right upper", title="sampling, projection", frameon=False)
    return figure


if __name__ == "__main__":
    main(draw)
