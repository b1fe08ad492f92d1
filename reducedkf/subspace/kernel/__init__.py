"""Stationary kernels, with the numerics that only they use."""
