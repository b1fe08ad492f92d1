"""Quicker ways through a step or a run. Each takes a common case, and declines any other.

The filters give the same results without them, up to rounding.
"""
