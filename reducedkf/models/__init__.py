"""Test models from the paper, and twin experiments to run filters on them."""

from reducedkf.models.lorenz import Lorenz2

__all__ = ["Lorenz2"]
