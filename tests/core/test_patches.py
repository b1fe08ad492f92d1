"""Patches against distances worked out directly."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from oracles import seeds

from reducedkf.core.patches import cover
from reducedkf.core.taper import fade
from reducedkf.linalg.geometry import distances


@given(seeds, st.integers(1, 5), st.integers(1, 400), st.sampled_from([0.01, 1.0, 4.0, np.inf]))
def test_each_entry_is_written_once_in_all_from_sources_near_it(seed, axes, count, cutoff):
    rng = np.random.default_rng(seed)
    places, sources = rng.normal(size=(count, axes)).round(1), rng.normal(size=(50, axes))
    shares, weights = np.zeros((count, 1)), np.zeros((count, 50))
    for chunk in cover(places, sources, cutoff, rank=rng.choice([2, 100])):
        read = np.sum(chunk.reads.weighted(np.eye(50)[chunk.reads.sources]) ** 2, axis=1)
        chunk.add(np.ones((*chunk.inner.shape, 1)), shares)
        chunk.add(np.repeat(read[:, None], chunk.inner.shape[1], axis=1), weights)
    np.testing.assert_allclose(shares, 1.0, rtol=1e-12)
    # Each patch that writes an entry has its centre within a third of the cutoff.
    gaps = distances(places, sources) / cutoff
    assert (weights >= fade(gaps + 1 / 3) - 1e-3).all()
    assert (weights <= fade(np.maximum(gaps - 1 / 3, 0)) + 1e-3).all()
