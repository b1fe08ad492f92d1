"""Whole runs, for any of the filters: `batch_filter` forwards, and `rts_smoother` backwards."""
