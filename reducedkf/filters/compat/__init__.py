"""What filterpy's programs rely on, kept apart from the filters' own logic."""
