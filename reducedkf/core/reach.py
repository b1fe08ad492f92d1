"""The reach of the regression, where the user gives none: the one that predicts the probes best.

Each candidate is cross-validated at a few sampled entries, which costs no model run.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from reducedkf.core.moving import Experience
from reducedkf.core.patches import Neighbours, count_neighbours, distinct, neighbours_of, tree_of

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_SAMPLED_ENTRIES = 64
# The first candidate, in distances between neighbouring places, and the ratio of each to the last.
_SHORTEST, _RATIO = 2.5, 2**0.5
# The candidates end where a patch would read more entries than this.
_MOST_NEIGHBOURS = 1024
# All are tried at each of the first steps, and then once in so many steps. The running means of
# their errors span this many trials.
_FIRST_STEPS, _INTERVAL, _TRIALS_REMEMBERED = 16, 8, 24
# New patches are costly, so another reach must have this share of the present one's error, or less.
_WORTH_A_CHANGE = 0.97

# The sampled entries and their neighbours, chunk by chunk; and those of each candidate reach.
Sample = list[tuple[np.ndarray, Neighbours]]
Ladder = dict[float, Sample]


def ladder_for(places: np.ndarray) -> Ladder:
    """Candidates from a few neighbours up to the whole domain, or to what is affordable."""
    entries = _sampled_entries(len(places))
    centres, tree = places[entries], tree_of(places)
    gaps = tree_of(distinct(places)).query(centres, k=[2])[0]
    reaches, extent = [_SHORTEST * float(np.median(gaps))], np.linalg.norm(np.ptp(places, axis=0))
    while reaches[-1] < math.inf:
        reach = _RATIO * reaches[-1] if reaches[-1] < 2 * extent else math.inf
        if count_neighbours(tree, centres, reach).mean() > _MOST_NEIGHBOURS:
            break
        reaches.append(reach)
    return {reach: sample_for(places, reach, tree) for reach in reaches}


def sample_for(places: np.ndarray, reach: float, tree: "KDTree") -> Sample:
    """The entries at which a reach is cross-validated. `tree` is that of the `places`."""
    entries = _sampled_entries(len(places))
    return [(entries[part], reads) for part, reads in neighbours_of(places[entries], tree, reach)]


def chosen_reach(
    experience: Experience, ladder: Ladder, errors: Callable[[np.ndarray, Neighbours], np.ndarray]
) -> Experience:
    """The experience after one more step, with the reach that has done best of late."""
    reaches = list(ladder)
    is_known = experience.reach in ladder and len(experience.reach_errors) == len(ladder)
    steps = experience.steps + 1 if is_known else 1
    if steps > _FIRST_STEPS and steps % _INTERVAL:
        return replace(experience, steps=steps)
    latest = np.array([sum(errors(*chunk).sum() for chunk in ladder[each]) for each in reaches])
    latest /= latest.min() or 1.0  # so that each step counts alike
    means = np.array(experience.reach_errors) if is_known else latest
    means += (latest - means) / min(steps, _TRIALS_REMEMBERED)
    best = int(means.argmin())
    if is_known and experience.reach is not None:
        present = reaches.index(experience.reach)
        best = best if means[best] < _WORTH_A_CHANGE * means[present] else present
    return replace(experience, reach=reaches[best], steps=steps, reach_errors=tuple(means.tolist()))


def _sampled_entries(size: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(size)[:_SAMPLED_ENTRIES])
