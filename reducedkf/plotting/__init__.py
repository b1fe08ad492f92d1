"""Plots of subspaces, errors and fields. They need Matplotlib.

Each function draws on `ax`, or on a new figure if there is none, and returns the axes.
"""

from reducedkf.plotting.fields import plot_field
from reducedkf.plotting.parameters import plot_parameters
from reducedkf.plotting.runs import plot_diagnosis, plot_error
from reducedkf.plotting.subspaces import plot_basis, plot_energy, plot_spectrum

__all__ = [
    "plot_basis",
    "plot_diagnosis",
    "plot_energy",
    "plot_error",
    "plot_field",
    "plot_parameters",
    "plot_spectrum",
]
