"""The optional compiled kernels. Without them, `kernels` is None and NumPy does their work.

A kernel takes the common case and declines any other, by returning None. The NumPy route then
handles that input, or explains what is wrong with it.
"""

import importlib
import os
from typing import Any


def _load() -> Any:
    if os.environ.get("REDUCEDKF_NO_COMPILED", "") not in ("", "0"):
        return None
    try:
        return importlib.import_module("reducedkf.compiled.kernels")
    except (ImportError, TypeError):  # a TypeError, if it was built for another SciPy's BLAS
        return None


kernels = _load()


def is_compiled() -> bool:
    """Whether the compiled kernels are in use. They make steps and whole runs quicker.

    They are built on installing, if there is a C compiler. The environment variable
    ``REDUCEDKF_NO_COMPILED=1`` switches them off. Results are the same either way, up to rounding.

    Returns
    -------
    bool
        False if NumPy does their work.
    """
    return kernels is not None
