"""Gaussian Markov random fields, with the numerics that only they use."""
