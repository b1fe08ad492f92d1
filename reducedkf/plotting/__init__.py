"""Plots of subspaces, errors and fields. They need Matplotlib: `pip install matplotlib`.

Each function draws on the axes that it is given, or on a new figure, and returns the axes. Most
hand further keywords to Matplotlib.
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
