"""Gaussian Markov random fields, with the numerics that only they use."""

from reducedkf.subspace.gmrf.fit import GMRFFit, fit_gmrf
from reducedkf.subspace.gmrf.mesh import Mesh

__all__ = ["GMRFFit", "Mesh", "fit_gmrf"]
