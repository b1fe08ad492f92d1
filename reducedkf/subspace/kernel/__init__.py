"""Stationary kernels, with the numerics that only they use."""

from reducedkf.subspace.kernel.fit import KernelFit, fit_kernel

__all__ = ["KernelFit", "fit_kernel"]
