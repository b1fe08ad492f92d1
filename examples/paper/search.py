"""The search that tunes every filter, ours and the baselines alike."""

from itertools import product

WORTHWHILE = 0.99  # a step must gain 1%, or a flat error would be followed for ever


def minimise(error, grids, ladders):
    """The settings with the least `error(**settings)`.

    Every combination of `grids` is tried. From the best, one setting at a time moves a rung up or
    down its ladder while that pays. So a grid whose best value lies on its edge is widened.
    """
    starts = [dict(zip(grids, values, strict=True)) for values in product(*grids.values())]
    least, best = _best_of(starts, error)
    while candidates := list(_neighbours(best, ladders)):
        value, settings = _best_of(candidates, error)
        if not value < WORTHWHILE * least:
            break
        least, best = value, settings
    return best


def _best_of(candidates, error):
    return min(((error(**each), each) for each in candidates), key=lambda pair: pair[0])


def _neighbours(settings, ladders):
    for name in sorted(settings.keys() & ladders.keys()):
        rung = ladders[name].index(settings[name])
        for value in ladders[name][max(rung - 1, 0) : rung + 2]:
            if value != settings[name]:
                yield settings | {name: value}
