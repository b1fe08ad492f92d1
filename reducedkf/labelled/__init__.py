"""Data with labels: grids, their coordinates, and sensors placed on them."""
