"""Kalman filters for large states, kept inside a fixed low-rank subspace."""

__version__ = "0.1.0"
