"""Pure functions on arrays: forecast, analysis and smoothing."""
