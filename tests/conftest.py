import gc
import os

from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

# These programs are for mypy to read, and are never run.
collect_ignore = ["typed"]

# Seeded and quick by default. HYPOTHESIS_PROFILE=explore searches longer, from a fresh seed.
common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("seeded", derandomize=True, max_examples=40, **common)
settings.register_profile("explore", max_examples=1000, **common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


def pytest_collection_finish():
    gc.freeze()  # so that the collector does not search all that has been imported, time and again
