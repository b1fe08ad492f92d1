"""The offline phase: subspaces, and the covariance models that they come from."""
