"""Covariance structures, operators and factorisations."""
