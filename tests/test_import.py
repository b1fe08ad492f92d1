"""What `import reducedkf` loads, seen from a fresh interpreter."""

import subprocess
import sys

SLOW = {"dask", "filterpy", "matplotlib", "numba", "pandas", "polars", "tqdm", "xarray"}
SLOW |= {"reducedkf.models"}
SLOW |= {f"scipy.{part}" for part in ("fft", "interpolate", "ndimage", "optimize", "signal")}
SLOW |= {f"scipy.{part}" for part in ("sparse.csgraph", "spatial", "special", "stats")}

IMPORT_EVERYTHING = """
import importlib, pkgutil, reducedkf
for module in pkgutil.walk_packages(reducedkf.__path__, "reducedkf."):
    if not module.name.startswith("reducedkf.models"):
        importlib.import_module(module.name)
"""


def names_after(statements, collection):
    program = f"import sys\n{statements}\nprint(*{collection})"
    return set(subprocess.check_output([sys.executable, "-c", program], text=True).split())


def test_slow_modules_wait_for_the_functions_that_use_them():
    # Some versions of SciPy load more of themselves for the parts that every filter needs.
    needed = names_after("import scipy.linalg, scipy.sparse.linalg", "sys.modules")
    assert (names_after("import reducedkf", "sys.modules") - needed) & SLOW == set()


def test_every_kind_that_a_pickle_can_name_is_registered():
    kinds = "reducedkf.pickles._KINDS"
    registered = names_after("import reducedkf", kinds)
    assert {"KernelFit", "GMRFFit"} <= registered == names_after(IMPORT_EVERYTHING, kinds)
